"""Sensor network design as constraints on the information matrix."""

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.estimation import weight_factor
from sosc_pyomo.formulations.sensors._block import SensorBlock
from sosc_pyomo.modeling.information import InformationCriterion


class InformationBlock(SensorBlock):
    """The compact model, for the solver "sosc_bnb": trace(K' (C' Q C)^-1 K) <= loss.

    Q is diag(use / sigma^2). K is C' R / sqrt(2) for the loss, and has K K' = C' C for the error. The
    criterion is infinite for a network that is not observable after the failures. The arguments are
    those of `sp.design_sensors`.
    """

    method = "information"

    def add_rows(self) -> None:
        goal, network = self.goal, self.goal.network
        self.criterion = pyo.Constraint(goal.criteria)
        for name in goal.criteria:
            self.add_component(name, value := pyo.Var(domain=pyo.NonNegativeReals))
            self.criterion[name] = InformationCriterion(
                rows=network.C[self.rows],
                noise=network.sigma[self.rows],
                prior=np.zeros((0, network.degrees_of_freedom)),
                K=weight_factor(network, name),
                failures=goal.failures,
                worst_failure=goal.lost(name) > 0,
            ).at_most(value, self.decisions())
