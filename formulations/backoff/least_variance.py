"""The first stage of the two-stage iteration (Nabil 2014, eq. 5.34)."""

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.backoff.problem import BackoffProblem
from sosc_pyomo.formulations.backoff._covariance import CovarianceBlock
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.plants.labelled import Array


def least_variance(problem: BackoffProblem, around: Array, active: int, ratios: Array) -> CovarianceBlock:
    """Minimize `total`, where each `Z[i]` fits between its bounds and is at least ratios[i]^2 Z[active].

    The source divides that last term by alpha^2, with which the iteration stalls.
    """
    block = CovarianceBlock(problem, around, np.ones(len(ratios)), 1e-8)
    widest = ((problem.upper - problem.lower) / (2 * problem.alpha)) ** 2
    outputs = list(block.variance)
    Z = block.Z = pyo.Var(outputs, bounds={i: (0, widest[i]) for i in outputs})
    block.covers = constraints({i: Z[i] >= block.variance[i] for i in outputs})
    block.in_proportion = constraints({i: Z[i] >= ratios[i] ** 2 * Z[active] for i in outputs if i != active})
    # The trace is in the plant's own units, as in the source, so the outcome depends on them.
    block.total = pyo.Expression(expr=sum(float(problem.units.z[i]) ** 2 * block.Z[i] for i in outputs))
    return block
