"""The exact local method as a QP."""

from collections.abc import Iterable

import pyomo.environ as pyo

from sosc_pyomo.formulations._combination_rows import add_unit_gain, scaled_loss
from sosc_pyomo.formulations.combination._block import CombinationBlock
from sosc_pyomo.plants.steady_state import SteadyStatePlant


def exact_local(plant: SteadyStatePlant, *, measurements: Iterable[str] | None = None) -> CombinationBlock:
    """The combination of least loss (Klemets 2019, Theorem 3.2). Minimize the block's `loss`:

    |H [F Wd, Wn]|_F^2 / 2   subject to   H Gy = Juu^(1/2).
    """
    block = CombinationBlock(plant, measurements)
    block.method = "exact_local"
    add_unit_gain(block)
    block.loss = pyo.Expression(expr=block.scaled.unit * scaled_loss(block))
    return block
