"""The exact local method as a QP."""

from collections.abc import Iterable

import pyomo.environ as pyo

from sosc_pyomo.formulations._scaling import add_unit_gain, disturbance_loss, noise_loss
from sosc_pyomo.formulations.combination._block import CombinationBlock
from sosc_pyomo.plants.steady_state import SteadyStatePlant


def exact_local(plant: SteadyStatePlant, *, measurements: Iterable[str] | None = None) -> CombinationBlock:
    """The combination of least loss (Klemets 2019, Theorem 3.2). Minimize the block's `loss`:

    |H [F Wd, Wn]|_F^2 / 2   subject to   H Gy = Juu^(1/2).
    """
    block = CombinationBlock(plant, measurements)
    block.method = "exact_local"
    scaled = block.scaled
    add_unit_gain(block, scaled)
    block.loss = pyo.Expression(expr=scaled.unit * (disturbance_loss(block) + noise_loss(block, scaled)))
    return block
