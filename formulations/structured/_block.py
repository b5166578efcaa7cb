"""A block with a combination h and a structure, on given measurements or on ones that it chooses."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.combination import pivoted
from sosc_pyomo.analysis.structure import NO_INVERTIBLE_SUBSET, is_invertible, structure_mask
from sosc_pyomo.errors import InputError, SolverError
from sosc_pyomo.formulations._combination_rows import scaled_loss, solved_combination, values_for
from sosc_pyomo.formulations.combination import CombinationBlock
from sosc_pyomo.formulations.selection._switched import SwitchedBlock
from sosc_pyomo.modeling.formulation import SolveRecord
from sosc_pyomo.plants.labelled import Array, Mask
from sosc_pyomo.plants.rules import Group
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure


class SingularCombination(SolverError):
    """The model was solved, but its H cannot be used."""


class _Structured:
    """`mask` has a column for each of `scaled.names`. `restrict` gives the solved h that pattern."""

    plant: SteadyStatePlant
    method: str
    mask: Mask
    restrict: Callable[[Any, Array], Array]
    is_relaxation: bool

    def infeasibility(self) -> str:
        if self.is_relaxation:
            return NO_INVERTIBLE_SUBSET
        return f"The conditions of {self.method} depend on the order of the rows. Try another, or no method."

    def _structured(self, rows: list[int], h: Array, columns: list[int]) -> Array:
        mask = self.mask[:, columns]
        H = np.where(mask, self.restrict(self, h)[:, columns], 0.0)
        if not is_invertible(self.plant, rows, H):
            raise SingularCombination(
                f"The method {self.method} ended with a singular H Gy. Use the default method."
            )
        return pivoted(self.plant, rows, H, mask)


class GivenSet(_Structured, CombinationBlock):
    bounded_up_to = np.inf

    def refine(self) -> bool:
        """An approximation's objective can be so far below the loss that it drowns in solver tolerances."""
        record = self.last_solve
        if self.is_relaxation or record is None or record.infeasible or self.gain_level.value != 1:
            return False
        share = pyo.value(self.loss) / self.scaled.unit
        if not 1e-12 < share < 0.05:
            return False
        self.gain_level.set_value(share**-0.5)
        return True

    def chosen(self) -> list[int]:
        return list(self.rows)

    def values_at(self, rows: list[int], H: Array) -> list[tuple[Any, float]]:
        h = H * self.scaled.size
        return values_for(self, np.asarray(np.linalg.solve(h @ self.scaled.G, h)))

    def combination(self) -> Array:
        return self._structured(self.rows, self.raw_combination(), list(range(len(self.rows))))

    def proved_bound(self, record: SolveRecord) -> float:
        bound = record.lower_bound_on(self.loss) if self.is_relaxation else None
        return max(self.least_loss, min(bound or 0.0, self.bounded_up_to))

    def is_exact(self) -> bool:
        return bool(pyo.value(self.loss) <= self.bounded_up_to)


class ChosenSet(_Structured, SwitchedBlock):
    def attained(self) -> float:
        return float(pyo.value(self.loss))

    def combination(self) -> Array:
        return self._structured(self.chosen(), solved_combination(self), self.chosen())

    def proved_bound(self, record: SolveRecord) -> float | None:
        return super().proved_bound(record) if self.is_relaxation else None


def structured_block(
    plant: SteadyStatePlant,
    n: int | None,
    measurements: Iterable[str] | None,
    budget: float | None,
    required: Iterable[str],
    excluded: Iterable[str],
    groups: Iterable[Group],
    structure: Structure,
    known_loss: float | None = None,
) -> GivenSet | ChosenSet:
    """A block with `h`, `mask` and `loss` = |H [F Wd, Wn]|_F^2 / 2, and no condition on H Gy yet."""
    block: GivenSet | ChosenSet
    if n is None and budget is None:
        if required or excluded or groups:
            raise InputError("required, excluded and groups need n or a budget.")
        block = GivenSet(plant, measurements, known_loss)
        block.mask = structure_mask(plant, structure, block.rows)
        block.gain_level = pyo.Param(initialize=1.0, mutable=True)
        unit = block.scaled.unit / block.gain_level**2
    else:
        if measurements is not None:
            raise InputError("Give either measurements, or n or a budget to choose them.")
        block = ChosenSet(plant, n, budget=budget, required=required, excluded=excluded, groups=groups)
        block.mask = structure_mask(plant, structure, range(plant.ny))
        block.add_switched_combination(known_loss=known_loss)
        unit = block.U
    block.loss = pyo.Expression(expr=unit * scaled_loss(block))
    return block
