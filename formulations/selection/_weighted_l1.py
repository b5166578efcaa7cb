"""One step of the reweighted l1 method, as a QP (Klemets 2019, section 4.3)."""

from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.combination import least_loss, measurement_rows
from sosc_pyomo.analysis.scaling import scale
from sosc_pyomo.formulations._combination_rows import add_combination, add_unit_gain, scaled_loss
from sosc_pyomo.modeling.formulation import Formulation
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant


class WeightedL1Block(Formulation):
    """`weight[name]` is lambda W_j, in the cost's unit for each unit of the scaled `h`."""

    def column_sizes(self) -> Array:
        """sum_i |h_ij| for each measurement j of the solution."""
        h = [[entry.value or 0.0 for entry in self.h[:, name]] for name in self.scaled.names]
        return np.asarray(np.abs(h).sum(axis=1))


def weighted_l1(plant: SteadyStatePlant, *, measurements: Iterable[str] | None = None) -> WeightedL1Block:
    """The QP that trades loss against sparse columns. Minimize the block's `loss + penalty`:

    |H [F Wd, Wn]|_F^2 / 2 + sum_ij weight_j |h_ij|   subject to   H Gy = Juu^(1/2).
    """
    rows = measurement_rows(plant, measurements)
    block = WeightedL1Block()
    scaled = scale(plant, rows, least_loss(plant, rows), input_units=False)
    add_combination(block, scaled)
    add_unit_gain(block)
    block.weight = pyo.Param(scaled.names, initialize=0.0, mutable=True)
    block.magnitude = pyo.Var(block.h.index_set(), domain=pyo.NonNegativeReals)
    block.absolute = pyo.Constraint(
        block.h.index_set(), (1, -1), rule=lambda b, i, j, sign: sign * b.h[i, j] <= b.magnitude[i, j]
    )
    block.loss = pyo.Expression(expr=scaled.unit * scaled_loss(block))
    block.penalty = pyo.Expression(
        expr=sum(block.weight[j] * size for (_, j), size in block.magnitude.items())
    )
    return block
