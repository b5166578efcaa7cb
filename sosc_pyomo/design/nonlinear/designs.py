"""The controlled variables that a user gives to `validate` or `refine`, in one form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sosc_pyomo.analysis.loss import read_combination
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.plants.labelled import Array, Axis
from sosc_pyomo.plants.pi_controller import PIController
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.base import Result
from sosc_pyomo.results.control_structure import ControlStructure, structure_in
from sosc_pyomo.results.controlled_variables import SweepResult


class Override(NamedTuple):
    """A selector on a `loop`, which keeps the limit g of this `row` of the program at g + `back_off` <= 0.

    `gain` is dg/du, so it is a min selector if that is positive. The `sensor` makes g read too high by
    `error` times its own standard normal noise.
    """

    row: int
    loop: int
    gain: float
    back_off: float
    error: float
    sensor: str


@dataclass(frozen=True)
class HeldCombination:
    """Hold H (y - nominal y) at `offset`, where y are the measurements `rows`.

    With `overrides`, row i of H is the loop of input i, and has the gain `gains[i]` from it. A design that
    `holds_inputs` has no measurements, and leaves the inputs at their nominal values.
    """

    rows: list[int]
    H: Array
    offset: Array
    overrides: tuple[Override, ...] = ()
    gains: Array | None = None
    holds_inputs: bool = False


def design_of(structure: ControlStructure, nominal: Nominal) -> HeldCombination:
    """A control structure in the rows of a plant, which must have its measurements and limits."""
    names, measured = nominal.program.rows, Axis("measurement", tuple(nominal.plant.measurements))
    if missing := [each.limit for each in structure.selectors if each.limit not in names]:
        raise InputError(
            f"The structure has a selector for {listing(missing)}, which is no limit of this plant."
        )
    if (active := {names[row] for row in nominal.optimum.active}) != set(structure.held):
        raise InputError(
            f"The structure holds {listing(structure.held) or 'no limit'}, but this plant's optimum has "
            f"{listing(sorted(active)) or 'none'} active. Design it again for this plant."
        )
    rows, H, overrides = (
        measured.positions(structure.selected, "The structure"),
        structure.loop_H.to_numpy(),
        [],
    )
    for each in structure.selectors:
        sign, loop = -1 if each.side == ">=" else 1, structure.inputs.index(each.input)
        overrides.append(
            Override(
                names.index(each.limit), loop, sign * each.gain, each.back_off, sign * each.error, each.sensor
            )
        )
    offset = structure.loops["setpoint"].to_numpy() - H @ nominal.y[rows]
    return HeldCombination(rows, H, offset, tuple(overrides), structure.loops["gain"].abs().to_numpy())


def read_designs(nominal: Nominal, local: SteadyStatePlant, designs: Any) -> dict[str, HeldCombination]:
    """One design, a list of them, {name: design}, or every size of a sweep."""
    if isinstance(designs, SweepResult):
        designs = {f"n = {n}": result for n, result in designs.results.items()}
    if designs is None or (isinstance(designs, Mapping | list | tuple) and not designs):
        raise InputError("designs is empty. Give a result of select or combine, or an H.")
    if isinstance(designs, Mapping) and all(map(_is_whole_design, designs.values())):
        return {str(name): _read_design(nominal, local, design) for name, design in designs.items()}
    is_several = isinstance(designs, list | tuple) and all(map(_is_whole_design, designs))
    named: dict[str, HeldCombination] = {}
    for number, given in enumerate(designs if is_several else [designs], start=1):
        design = _read_design(nominal, local, given)
        name = listing((local.measurements[row] for row in design.rows), 5)
        named[f"{name} ({number})" if name in named else name] = design
    return named


def _read_design(nominal: Nominal, local: SteadyStatePlant, design: Any) -> HeldCombination:
    """A result, with its own setpoints if it has any, or a PIController, or an H as for `sp.loss`."""
    if isinstance(design, HeldCombination):
        return design
    if (structure := structure_in(design)) is not None:
        return design_of(structure, nominal)
    setpoints = None
    if isinstance(design, PIController):
        design = pd.DataFrame(design.H, columns=list(design.measurements))
    elif isinstance(design, Result):
        setpoints = getattr(design, "setpoints", None)
    rows, H = read_combination(local, design)
    assert local.nominal is not None
    offset = np.zeros(len(H)) if setpoints is None else np.asarray(setpoints) - H @ local.nominal[rows]
    return HeldCombination(rows, H, offset)


def _is_whole_design(part: Any) -> bool:
    """Whether this is a design, and not a row or an entry of one H."""
    if isinstance(part, list | tuple):
        return (bool(part) and not np.isscalar(part[0])) or all(isinstance(name, str) for name in part)
    return (
        isinstance(part, Result | PIController | pd.DataFrame | HeldCombination)
        or getattr(part, "ndim", 0) == 2
    )
