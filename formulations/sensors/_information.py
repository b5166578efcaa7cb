"""Sensor network design as constraints on the information matrix."""

from __future__ import annotations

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

    Parameters
    ----------
    network
        The balances, and the sensors that could be bought.
    n, budget, objective, failures, worst_case, installed, required, excluded, groups
        As for `design_sensors`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> network = sp.SensorNetwork(A=[[1, -1, -1]], variables=["in", "out", "purge"], sigma=[1, 2, 0.5], W=1)
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.sensors.information(network, 2)
    >>> m.objective = pyo.Objective(expr=m.block.loss)
    >>> round(sp.solve(m).objective, 3)
    1.25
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
