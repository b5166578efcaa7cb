"""Selection as a big-M MIQP (Yelchuru and Skogestad 2012; Klemets 2019, section 4.1)."""

from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.combination import exact_local, least_loss
from sosc_pyomo.analysis.scaling import normalized_gain
from sosc_pyomo.errors import require_amount
from sosc_pyomo.formulations._combination_rows import add_unit_gain, scaled_loss
from sosc_pyomo.formulations.selection._block import SelectionBlock
from sosc_pyomo.formulations.selection._switched import SwitchedBlock
from sosc_pyomo.plants.rules import Group
from sosc_pyomo.plants.steady_state import SteadyStatePlant


def big_m(
    plant: SteadyStatePlant,
    n: int | None = None,
    *,
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    M: float | None = None,
) -> SelectionBlock:
    """The MIQP for the subset of least average loss. Minimize the block's `loss`:

        |H [F Wd, Wn]|_F^2 / 2   subject to   H Gy = Juu^(1/2),   |H_ij| <= M use_j.

    By default M is one that provably keeps the optimum. With a given `M`, in the plant's units, the
    result says when it cut off the optimum or may have.
    """
    block = _BigM(plant, n, budget=budget, required=required, excluded=excluded, groups=groups)
    block.add_switched_combination(None if M is None else require_amount("M", M, positive=True))
    add_unit_gain(block, block.gain_level)
    block.loss = pyo.Expression(expr=block.U * scaled_loss(block))
    block.declare()
    return block


class _BigM(SwitchedBlock):
    method = "big_m"

    def infeasibility(self) -> str:
        cause = (
            "" if self.given_M is None else f"M = {self.given_M:g} may be too small; leave it out. Or else: "
        )
        return cause + super().infeasibility()

    def remarks(self) -> tuple[str, ...]:
        rows = self.chosen()
        if self.given_M is None or least_loss(self.plant, rows) <= self.proved_up_to():
            return ()
        H = exact_local(self.plant, rows)
        largest = np.abs(np.linalg.solve(H @ normalized_gain(self.plant)[rows], H)).max()
        advice = "Leave M out to get one that is proved."
        if largest > self.given_M:
            return (
                f"M = {self.given_M:g} cut off the optimum: the best H on the chosen measurements alone "
                f"has an entry of {largest:.4g}. {advice}",
            )
        return (
            f"M = {self.given_M:g} is too small to be proved, so it may have cut off the optimum. {advice}",
        )
