"""Which measurements each controlled variable may use."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, require_count
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Axis, Data, Mask, as_names

# A boolean inputs-by-measurements mask, or a list of names for each controlled variable.
Structure = Sequence[Sequence[str]] | Data | None


def block_diagonal(units: Iterable[Iterable[str]], *, sizes: Iterable[int] | None = None) -> list[list[str]]:
    """The structure in which each controlled variable uses one unit's measurements.

    Parameters
    ----------
    units
        The measurements' names, as a list for each unit of the plant.
    sizes
        How many controlled variables each unit has; by default one.

    Returns
    -------
    list of list of str
        A `structure` for `select` or `combine`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.block_diagonal([["T1", "T2"], ["P"]])
    [['T1', 'T2'], ['P']]
    """
    groups = [list(as_names(unit, "A unit")) for unit in units]
    counts = [1] * len(groups) if sizes is None else [require_count("sizes", size, 1) for size in sizes]
    if len(counts) != len(groups):
        raise InputError(f"There are {len(groups)} units but {len(counts)} sizes. Give one size for each.")
    return [list(group) for group, count in zip(groups, counts, strict=True) for _ in range(count)]


def triangular(units: Iterable[Iterable[str]], *, sizes: Iterable[int] | None = None) -> list[list[str]]:
    """As `block_diagonal`, but a controlled variable may also use the units before its own.

    Parameters
    ----------
    units
        The measurements' names, as a list for each unit of the plant.
    sizes
        How many controlled variables each unit has; by default one.

    Returns
    -------
    list of list of str
        A `structure` for `select` or `combine`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.triangular([["T1", "T2"], ["P"]])
    [['T1', 'T2'], ['T1', 'T2', 'P']]
    """
    seen: dict[str, None] = {}
    growing = []
    for unit in units:
        seen |= dict.fromkeys(as_names(unit, "A unit"))
        growing.append(list(seen))
    return block_diagonal(growing, sizes=sizes)


def as_mask(structure: Any, measurements: Sequence[str], nu: int) -> Mask:
    """The structure as a mask with a row for each controlled variable and a column for each measurement."""
    axis = Axis("measurement", tuple(measurements))
    if isinstance(structure, str) or not isinstance(structure, Iterable):
        raise InputError(f"structure must be a mask or a list of name lists, not {structure!r}.")
    rows = structure.to_numpy().tolist() if isinstance(structure, pd.DataFrame) else list(structure)
    rows = [list(row) if isinstance(row, Iterable) and not isinstance(row, str) else [row] for row in rows]
    if len(rows) != nu:
        raise InputError(f"structure has {len(rows)} rows, but needs {nu}: one for each controlled variable.")
    columns = labelled.labels_of(structure, 1)
    order = list(range(len(axis))) if columns is None else axis.positions(columns, "structure")

    mask = np.zeros((nu, len(axis)), dtype=bool)
    for number, row in enumerate(rows):
        where = row_name(number)
        if all(isinstance(entry, str) for entry in row):
            mask[number, axis.positions(dict.fromkeys(row), where)] = True
        elif len(row) == len(order) and all(entry in (0, 1) for entry in row):
            mask[number, order] = row
        else:
            raise InputError(
                f"{where} must list names, or hold True or False for each of {len(order)} measurements."
            )
        if not mask[number].any():
            raise InputError(f"{where} is empty. Allow it at least one measurement.")
    return mask


def row_name(number: int) -> str:
    return f"Row {number + 1} (c{number + 1}) of structure"
