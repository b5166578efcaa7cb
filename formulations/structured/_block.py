"""A block with scaled variables h and a structure, on given measurements or on ones that it chooses."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.combination import pivoted
from sosc_pyomo.analysis.structure import NO_INVERTIBLE_SUBSET, is_invertible, structure_mask
from sosc_pyomo.errors import InputError, SolverError
from sosc_pyomo.formulations._scaling import Scaling
from sosc_pyomo.formulations.combination import CombinationBlock
from sosc_pyomo.formulations.selection import SelectionBlock
from sosc_pyomo.formulations.selection._proof_of_m import ProofOfM, first_reach
from sosc_pyomo.formulations.selection._response_cuts import ResponseCuts
from sosc_pyomo.modeling.formulation import SolveRecord
from sosc_pyomo.plants.labelled import Array, Mask
from sosc_pyomo.plants.rules import Group
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure


class SingularCombination(SolverError):
    """Raised by a structured block's `result()` where the model was solved, but its H Gy is singular.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> issubclass(sp.formulations.structured.SingularCombination, sp.SolverError)
    True
    """


class GivenSet(CombinationBlock):
    """`mask` has a column for each of its measurements. With a piece `mixing`, h is the full combination."""

    def chosen(self) -> list[int]:
        return list(self.rows)

    def combination(self) -> Array:
        return _solved_combination(self, list(range(len(self.rows))))

    def proved_bound(self, record: SolveRecord) -> float:
        return max(self.least_loss, _proved_bound(self, record) or 0.0)

    def infeasibility(self) -> str:
        return _infeasibility(self)


class ChosenSet(SelectionBlock):
    """The same, with `use[name]` and the rows `switch` that keep the unused columns of h at zero."""

    def combination(self) -> Array:
        return _solved_combination(self, self.chosen())

    def proved_bound(self, record: SolveRecord) -> float | None:
        return _proved_bound(self, record)

    def infeasibility(self) -> str:
        return _infeasibility(self)


def structured_block(
    plant: SteadyStatePlant,
    n: int | None,
    measurements: Iterable[str] | None,
    budget: float | None,
    required: Iterable[str],
    excluded: Iterable[str],
    groups: Iterable[Group],
    structure: Structure,
    *,
    name: str = "H",
    known_loss: float | None = None,
) -> GivenSet | ChosenSet:
    """A block with `rows`, their `mask`, and h in the plant's units under this `name`. It has no loss yet."""
    b: GivenSet | ChosenSet
    if n is None and budget is None:
        if required or excluded or groups:
            raise InputError("required, excluded and groups need n or a budget.")
        b = GivenSet(plant, measurements, known_loss)
    elif measurements is not None:
        raise InputError("Give either measurements, or n or a budget to choose them.")
    else:
        b = ChosenSet(plant, n, budget=budget, required=required, excluded=excluded, groups=groups)
        b.rows, b.h = list(range(plant.ny)), pyo.Var(range(plant.nu), plant.measurements)
        b.scaling = Scaling(b.h, plant, b.rows, first_reach(b, known_loss))
    b.mask = structure_mask(plant, structure, b.rows)
    b.add_component(name, b.scaling.in_plant_units(b.h))
    if isinstance(b, ChosenSet):
        b.proof = ProofOfM(plant, b.scaling, is_loss=name != "H")
        b.switch = b.proof.switches(b.h, b.use, b.scaling)
        b.proof.cover_the_rest()
        b.cuts = ResponseCuts()
    return b


def _solved_combination(block: Any, columns: list[int]) -> Array:
    """As the model has it if the user has constrained it, and else with a coefficient of 1 in each row."""
    H, mixing, rows = block.scaling.solved(), block.component("mixing"), block.chosen()
    mask: Mask = block.mask[:, columns]
    H = np.where(mask, (H if mixing is None else mixing.applied_to(H))[:, columns], 0.0)
    if not is_invertible(block.plant, rows, H):
        raise SingularCombination(
            f"The method {block.method} ended with a singular H Gy. Use the default method."
        )
    return H if block._own.restricts(block.h.values()) else pivoted(block.plant, rows, H, mask)


def _proved_bound(block: Any, record: SolveRecord) -> float | None:
    """An approximation's objective bounds nothing."""
    mixing = block.component("mixing")
    return None if mixing is None else mixing.proved_bound(record)


def _infeasibility(block: Any) -> str:
    if block.component("mixing") is not None:
        return NO_INVERTIBLE_SUBSET
    return f"The conditions of {block.method} depend on the order of the rows. Try another, or no method."
