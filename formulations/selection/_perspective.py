"""Selection as a perspective MISOCP."""

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo

from sosc_pyomo.formulations._combination_rows import add_unit_gain, disturbance_loss, noise_terms
from sosc_pyomo.formulations.selection._block import SelectionBlock, require_independent_noise
from sosc_pyomo.formulations.selection._switched import SwitchedBlock
from sosc_pyomo.plants.rules import Group
from sosc_pyomo.plants.steady_state import SteadyStatePlant


def perspective(
    plant: SteadyStatePlant,
    n: int | None = None,
    *,
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
) -> SelectionBlock:
    """The MISOCP for the subset of least average loss. Minimize the block's `loss`:

        (|H F Wd|_F^2 + sum_j t_j) / 2   subject to   H Gy = Juu^(1/2),   |Wn_j h_j|^2 <= t_j use_j,

    where h_j is column j of H. Its relaxation is far tighter than that of `big_m`. It keeps the
    big-M rows, because a cone alone lets the root of the solver's tolerance through an unused column.
    """
    block = _Perspective(plant, n, budget=budget, required=required, excluded=excluded, groups=groups)
    require_independent_noise(plant, "perspective")
    block.add_switched_combination()
    add_unit_gain(block, block.gain_level)
    noise = noise_terms(block)
    block.t = pyo.Var(list(noise), domain=pyo.NonNegativeReals)
    block.cone = pyo.Constraint(
        list(noise), rule=lambda b, j: sum(x**2 for x in noise[j]) <= b.t[j] * b.use[j]
    )
    block.loss = pyo.Expression(expr=block.U * (disturbance_loss(block) + sum(block.t.values())))
    block.declare()
    return block


class _Perspective(SwitchedBlock):
    method = "perspective"

    def completion(self, rows: list[int]) -> list[tuple[Any, float]]:
        values = super().completion(rows)
        known, noise = pyo.ComponentMap(values), noise_terms(self)
        return values + [(t, sum(known[x] ** 2 for x in noise[j])) for j, t in self.t.items()]
