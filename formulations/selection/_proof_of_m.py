"""The M of the rows |H[i, j]| <= M[j] use[j], and what takes their place where no M will do.

An H whose loss is at most `reach` has |H Wn|_F^2 <= 2 reach, so no entry of its column j exceeds
sqrt(2 reach) / Wn_j. That is M. The reach starts at a greedy subset's loss, and `solve` widens it until it
takes in every point that could beat the solution.
"""

from functools import partial
from math import inf, sqrt
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.combination import exact_local, least_loss
from sosc_pyomo.analysis.greedy import greedy_subset
from sosc_pyomo.analysis.loss import negligible_loss
from sosc_pyomo.analysis.scaling import loss_unit, normalized_gain
from sosc_pyomo.formulations._scaling import MARGIN, Scaling
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.modeling.cutoff import Cutoff
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant

# Beyond this M, in scaled units, the integrality tolerance would let an unused column through.
_LARGEST_M = 1e3
# The share by which a solver's loss may fall short of the recomputed one.
_LOSS_ERROR = 1e-4


def first_reach(block: Any, known_loss: float | None = None) -> float:
    """A little above the loss of a subset that keeps the block's own rules."""
    if known_loss is None:
        known_loss = least_loss(block.plant, greedy_subset(block.plant, block.count, block.requirements))
    return MARGIN * loss_unit(block.plant, known_loss)


class ProofOfM(Cutoff):
    """`M[name]`, in the plant's units, for a block with `h`, `scaling`, `use` and the rows `switch`.

    A column whose M would be too large has none. An SOS1 set then allows either its entries or `unused`.
    With `given`, that is the M of every column, and stays so.
    """

    def __init__(
        self, plant: SteadyStatePlant, scaling: Scaling, given: float | None = None, *, is_loss: bool = True
    ) -> None:
        super().__init__()
        self._given, self.is_given, self._is_loss = given, given is not None, is_loss
        limits = _coefficient_limits(plant, scaling.scaled.size)
        self._limit = dict(zip(plant.measurements, limits.tolist(), strict=True))
        self._stretch = dict(zip(plant.measurements, (limits * scaling.scaled.size).tolist(), strict=True))
        if given is None:
            M = {j: sqrt(2 * scaling.U) * self._limit[j] for j, m in self._stretch.items() if m <= _LARGEST_M}
            self.reach = scaling.U if M else inf
        else:
            M, self.reach = dict.fromkeys(plant.measurements, given), float(given / limits.max()) ** 2 / 2
        self.M = pyo.Param(list(M), initialize=M, mutable=True)
        self.unused = pyo.Var(pyo.Any, dense=False, bounds=(0, 1))
        self.without_M = pyo.Block(pyo.Any)
        self._has_M = set(M)
        self._floor: float | None = None

    @property
    def floor(self) -> float:  # type: ignore[override]
        """No subset does better than all measurements together."""
        if self._floor is None:
            plant = self.parent_block().plant
            self._floor = 0.999 * least_loss(plant, range(plant.ny)) if self._is_loss else 0.0
        return self._floor

    def switches(self, h: Any, use: Any, scaling: Scaling) -> Any:
        """The rows, for a formulation in which they only help."""
        M = self.M
        return constraints(
            {
                (i, j, sign): sign * h[i, j] <= M[j] / scaling.unit(j) * use[j]
                for i, j in h
                if j in M
                for sign in (1, -1)
            }
        )

    def cover_the_rest(self) -> None:
        """Give the columns that have no M their SOS1 sets."""
        for name in self._limit:
            if name not in self._has_M:
                self._use_sos(name)

    def widen(self, ceiling: float, *, has_solution: bool) -> bool:
        if self.is_given:
            return False
        block = self.parent_block()
        loss = min(ceiling, pyo.value(block.loss)) if has_solution else ceiling
        if block.scaling.U < MARGIN * loss < inf:
            block.scaling.move_to(MARGIN * loss)
        self._set_reach(MARGIN * ceiling)
        return True

    def narrow(self) -> None:
        """Go back to the M of the present unit."""
        if not self.is_given:
            self._set_reach(self.parent_block().scaling.U)

    def is_exact(self) -> bool:
        """Also False where the solver's tolerances have let the loss fall below that of its subset."""
        block = self.parent_block()
        if not super().is_exact() or not (self._is_loss and block._has_answer()):
            return super().is_exact()
        least = least_loss(block.plant, block.chosen())
        return bool(least * (1 - _LOSS_ERROR) <= pyo.value(block.loss) + 1e9 * negligible_loss(block.plant))

    def infeasibility(self) -> str | None:
        return None if self._given is None else f"M = {self._given:g} may be too small; leave it out."

    def remarks(self) -> tuple[str, ...]:
        """Whether a given M cut off the optimum, or may have."""
        block = self.parent_block()
        plant, rows = block.plant, block.chosen()
        if self._given is None or least_loss(plant, rows) <= self.reach:
            return ()
        H = exact_local(plant, rows)
        largest = np.abs(np.linalg.solve(H @ normalized_gain(plant)[rows], H)).max()
        fault = (
            f"cut off the optimum: the best H on the chosen measurements alone has an entry of {largest:.4g}"
            if largest > self._given
            else "is too small to be proved, so it may have cut off the optimum"
        )
        return (f"M = {self._given:g} {fault}. Leave M out to get one that is proved.",)

    def values_at(self, rows: list[int]) -> list[tuple[Any, float]]:
        chosen = {self.parent_block().plant.measurements[row] for row in rows}
        return [(variable, float(name not in chosen)) for name, variable in self.unused.items()]

    def _adapt(self) -> bool:
        """An earlier solve may have left no M at all, which this one need not suffer from."""
        if was_given_up := bool(self.reach == inf and len(self.M)):
            self.narrow()
        return was_given_up

    def _set_reach(self, reach: float) -> None:
        block, growth = self.parent_block(), sqrt(reach / self.parent_block().scaling.U)
        with block._amended():
            for name in self.M:
                if has_M := growth * self._stretch[name] <= _LARGEST_M:
                    self.M[name] = sqrt(2 * reach) * self._limit[name]
                if has_M != (name in self._has_M):
                    self._has_M ^= {name}
                    for row in block.switch[:, name, :]:
                        row.activate() if has_M else row.deactivate()
                    self.without_M[name].deactivate() if has_M else self._use_sos(name)
        self.reach = reach if self._has_M else inf

    def _use_sos(self, name: str) -> None:
        block, is_new = self.parent_block(), name not in self.without_M
        piece = self.without_M[name]
        piece.activate()
        if is_new:
            piece.complement = pyo.Constraint(expr=self.unused[name] == 1 - block.use[name])
            piece.either = pyo.SOSConstraint(
                range(block.plant.nu), rule=partial(_pair, block.h, self.unused, name), sos=1
            )


def _pair(h: Any, unused: Any, name: str, _: Any, i: int) -> list[Any]:
    return [unused[name], h[i, name]]


def _coefficient_limits(plant: SteadyStatePlant, size: Array) -> Array:
    """The largest |H_ij| in each column j that |H Wn|_F <= 1 allows."""
    Wn = plant.Wn
    if Wn.ndim == 1:
        return np.asarray(np.divide(1, Wn, out=np.full(len(Wn), np.inf), where=Wn > 0))
    if np.linalg.cond(Wn / size[:, None]) > 1e8:
        return np.full(len(Wn), np.inf)
    return np.asarray(np.linalg.norm(np.linalg.inv(Wn / size[:, None]), axis=0) / size)
