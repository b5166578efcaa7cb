"""The controlled variables that a user gives to `validate` or `refine`, in one form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.analysis.loss import read_combination
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.pi_controller import PIController
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.base import Result
from sosc_pyomo.results.controlled_variables import SweepResult


@dataclass(frozen=True)
class Design:
    """Hold H (y - nominal y) at `offset`, where y are the measurements `rows`."""

    rows: list[int]
    H: Array
    offset: Array


def read_designs(local: SteadyStatePlant, designs: Any) -> dict[str, Design]:
    """One design, a list of them, {name: design}, or every size of a sweep."""
    if isinstance(designs, SweepResult):
        designs = {f"n = {n}": result for n, result in designs.results.items()}
    if designs is None or (isinstance(designs, Mapping | list | tuple) and not designs):
        raise InputError("designs is empty. Give a result of select or combine, or an H.")
    if isinstance(designs, Mapping) and all(map(_is_whole_design, designs.values())):
        return {str(name): _read_design(local, design) for name, design in designs.items()}
    is_several = isinstance(designs, list | tuple) and all(map(_is_whole_design, designs))
    named: dict[str, Design] = {}
    for number, given in enumerate(designs if is_several else [designs], start=1):
        design = _read_design(local, given)
        name = listing((local.measurements[row] for row in design.rows), 5)
        named[f"{name} ({number})" if name in named else name] = design
    return named


def _read_design(local: SteadyStatePlant, design: Any) -> Design:
    """A result, with its own setpoints if it has any, or a PIController, or an H as for `sp.loss`."""
    setpoints = None
    if isinstance(design, PIController):
        design = pd.DataFrame(design.H, columns=list(design.measurements))
    elif isinstance(design, Result):
        setpoints = getattr(design, "setpoints", None)
    rows, H = read_combination(local, design)
    assert local.nominal is not None
    offset = np.zeros(len(H)) if setpoints is None else np.asarray(setpoints) - H @ local.nominal[rows]
    return Design(rows, H, offset)


def _is_whole_design(part: Any) -> bool:
    """Whether this is a design, and not a row or an entry of one H."""
    if isinstance(part, list | tuple):
        return (bool(part) and not np.isscalar(part[0])) or all(isinstance(name, str) for name in part)
    return isinstance(part, Result | PIController | pd.DataFrame) or getattr(part, "ndim", 0) == 2
