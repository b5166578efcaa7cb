"""Turn what a user passes (lists, arrays, tables, mappings) into checked arrays aligned by label."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from sosc_pyomo.errors import InputError, listing, suggestion

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Data = ArrayLike | pd.DataFrame | Mapping[str, float]


@dataclass(frozen=True)
class Axis:
    """The names along one dimension; `noun` is what one of them is called in a message."""

    noun: str
    names: tuple[str, ...]

    def __post_init__(self) -> None:
        if len(set(self.names)) < len(self.names):
            repeated = [name for name, count in Counter(self.names).items() if count > 1]
            raise InputError(f"Each {self.noun} needs its own name; repeated: {listing(repeated)}.")
        if not all(name.strip() for name in self.names):
            raise InputError(f"One {self.noun} has an empty name. Name every one.")

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _position(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def positions(self, names: Iterable[str] | str, where: str) -> list[int]:
        """Where each of `names` stands; `where` is the argument that they came from."""
        wanted = as_names(names, where)
        for name in wanted:
            if name not in self._position:
                raise InputError(f"{where}: unknown {self.noun} {name!r}. {suggestion(name, self.names)}")
        return [self._position[name] for name in Axis(f"{self.noun} in {where}", wanted).names]

    def picked(self, chosen: Iterable[str | int] | str | int, where: str) -> list[int]:
        """As `positions`, where a whole number is a position already."""
        entries = list(chosen) if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
        is_place = [isinstance(k, int | np.integer) and -len(self) <= k < len(self) for k in entries]
        return self.positions(
            [self.names[int(k)] if place else str(k) for k, place in zip(entries, is_place, strict=True)],
            where,
        )

    def order_of(self, labels: Sequence[str], where: str) -> list[int]:
        """The permutation that brings data labelled `labels` into this axis's order."""
        found = self.positions(labels, where)
        if len(found) < len(self):
            present = set(labels)
            missing = [name for name in self.names if name not in present]
            raise InputError(f"{where}: nothing is given for {self.noun} {listing(missing)}.")
        return [int(position) for position in np.argsort(found)]


def as_names(names: Iterable[object] | str, where: str) -> tuple[str, ...]:
    """Names as a tuple of text. A single string is one name."""
    if isinstance(names, str):
        return (names,)
    if not isinstance(names, Iterable):
        raise InputError(f"{where} must be a list of names, not {names!r}.")
    return tuple(str(name) for name in names)


def cv_names(count: int) -> list[str]:
    """The names of so many controlled variables: c1, c2, ..."""
    return [f"c{number + 1}" for number in range(count)]


def labels_of(value: object, dimension: int) -> tuple[str, ...] | None:
    """The labels that `value` carries along a dimension; pandas' default numbering is no label."""
    if isinstance(value, Mapping) and dimension == 0:
        return tuple(str(key) for key in value)
    if isinstance(value, pd.DataFrame | pd.Series) and dimension < value.ndim:
        index = value.axes[dimension]
        if not index.equals(pd.RangeIndex(len(index))):
            return tuple(str(label) for label in index)
    return None


def make_axis(
    noun: str, given: Iterable[str] | None, carried: Iterable[tuple[str, ...] | None], size: int, prefix: str
) -> Axis:
    """An axis named by `given`, else by the first labels that the data carry, else prefix1, prefix2, ..."""
    if given is not None:
        return Axis(noun, as_names(given, f"The {noun} names"))
    for labels in carried:
        if labels is not None:
            return Axis(noun, labels)
    return Axis(noun, tuple(f"{prefix}{number + 1}" for number in range(size)))


def numbers(name: str, value: Any) -> Array:
    """A fresh real array holding `value`."""
    if value is None:
        raise InputError(f"{name} is missing.")
    try:
        raw = np.asarray(list(value.values()) if isinstance(value, Mapping) else value)
        if np.iscomplexobj(raw):
            raise TypeError("it has complex entries")
        return np.array(raw, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError) as cause:
        raise InputError(f"{name} must hold real numbers in rows of equal length ({cause}).") from None


def matrix(name: str, value: Any, rows: Axis, columns: Axis) -> Array:
    """A read-only, finite rows-by-columns array. A vector serves where there is one row or one column."""
    array = numbers(name, value)
    shape = (len(rows), len(columns))
    row_labels, column_labels = labels_of(value, 0), labels_of(value, 1)
    if array.ndim < 2 and min(shape) <= 1 and array.size == shape[0] * shape[1]:
        array = array.reshape(shape)
        if shape[1] != 1:
            row_labels, column_labels = None, row_labels
    elif rows is columns and array.shape == shape:
        # A square matrix over one axis has its rows and its columns in the same order.
        row_labels, column_labels = row_labels or column_labels, column_labels or row_labels
    if (row_labels or column_labels) and array.ndim != 2:
        row_labels = column_labels = None
    if row_labels and set(row_labels) != set(column_labels or ()) == set(rows.names):
        raise InputError(f"{name} seems to be transposed. It needs one row for each {rows.noun}.")
    if row_labels is not None:
        array = array[rows.order_of(row_labels, f"The rows of {name}")]
    if column_labels is not None:
        array = array[:, columns.order_of(column_labels, f"The columns of {name}")]
    if array.shape != shape:
        raise InputError(
            f"{name} has shape {array.shape}, but needs {shape}: "
            f"one row for each {rows.noun} and one column for each {columns.noun}."
        )
    return _finished(name, array, rows, columns)


def vector(name: str, value: Any, axis: Axis) -> Array:
    """A read-only, finite array with an entry for each name. A scalar serves for all."""
    array = numbers(name, value)
    labels = labels_of(value, 0)
    if array.ndim == 0:
        array = np.full(len(axis), array)
    elif array.ndim == 2 and 1 in array.shape:
        if array.shape[1] != 1 or labels_of(value, 1) == axis.names:
            labels = labels_of(value, 1)
        array = array.ravel()
    if labels is not None:
        array = array[axis.order_of(labels, name)]
    if array.shape != (len(axis),):
        raise InputError(
            f"{name} has shape {array.shape}, but needs {len(axis)} values: one for each {axis.noun}."
        )
    return _finished(name, array, axis)


def magnitudes(name: str, value: Any, axis: Axis) -> Array:
    """A `vector` with no negative entry."""
    array = vector(name, value, axis)
    if (array < 0).any():
        negative = [axis.names[position] for position in np.flatnonzero(array < 0)]
        raise InputError(f"{name} is negative for {listing(negative)}. It must be zero or more.")
    return array


def weights(name: str, value: Any, axis: Axis) -> Array:
    """A scaling matrix: its diagonal as a vector where it is diagonal, else the square matrix."""
    array = numbers(name, value)
    if array.ndim != 2 or 1 in array.shape:
        return magnitudes(name, value, axis)
    square = matrix(name, value, axis, axis)
    diagonal = np.diag(square)
    is_diagonal = np.count_nonzero(square) == np.count_nonzero(diagonal)
    return magnitudes(name, diagonal, axis) if is_diagonal else square


def units(given: Mapping[str, str] | None, names: Iterable[str]) -> dict[str, str]:
    """The unit of some of these names, as text."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(f"units must be {{name: text}}, not {given!r}.")
    if given:
        Axis("name", tuple(dict.fromkeys(names))).positions(given, "units")
    return {str(name): str(unit) for name, unit in given.items() if unit}


def as_table(data: Any, name: str, row: str) -> pd.DataFrame:
    """A DataFrame whose columns have text for names: y1, y2, ... if they had none."""
    try:
        table = pd.DataFrame(data)
    except (TypeError, ValueError) as cause:
        raise InputError(f"{name} must be a table with a row for each {row} ({cause}).") from None
    unnamed = table.columns.equals(pd.RangeIndex(table.shape[1]))
    return table.set_axis([f"y{k + 1}" if unnamed else str(label) for k, label in enumerate(table)], axis=1)


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def _finished(name: str, array: Array, *axes: Axis) -> Array:
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0]
        cell = ", ".join(axis.names[position] for axis, position in zip(axes, where, strict=True))
        found = "NaN (missing)" if np.isnan(array[tuple(where)]) else "infinite"
        raise InputError(f"{name}[{cell}] is {found}. Every entry must be a finite number.")
    return read_only(np.ascontiguousarray(array))
