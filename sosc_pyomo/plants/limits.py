"""Bounds that may be absent, and matrices that must be positive semidefinite."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo._tolerances import ASYMMETRY
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array, Axis

# A scaled matrix plus its transpose may have an eigenvalue down to minus this.
_INDEFINITE = 2e-9


def limit(name: str, value: Any, axis: Axis, absent: float | Array) -> Array:
    """A bound for each name. It is `absent` where None is given, or where a mapping leaves the name out."""
    bounds = np.array(np.broadcast_to(absent, len(axis)), dtype=float)
    if value is None:
        return labelled.read_only(bounds)
    if isinstance(value, pd.DataFrame):
        value = value.squeeze(axis="columns" if value.shape[1] == 1 else "index")
    labels = labelled.labels_of(value, 0)
    places = np.arange(len(axis)) if labels is None else np.array(axis.positions(labels, name), dtype=int)
    given = labelled.numbers(name, value).ravel()
    if len(given) != len(places) and (labels is not None or np.ndim(value)):
        raise InputError(
            f"{name} has {len(given)} values, but needs {len(places)}: one for each {axis.noun}."
        )
    entries = np.array(list(value.values()) if isinstance(value, Mapping) else value, dtype=object).ravel()
    left_out = np.array([entry is None for entry in entries], dtype=bool)
    if np.isnan(given[~left_out]).any():
        raise InputError(f"{name} has an entry that is NaN (missing). For no bound, give None or infinity.")
    bounds[places] = np.where(left_out, bounds[places], given)
    return labelled.read_only(bounds)


def require_ordered(name: str, lower: Array, upper: Array, axis: Axis) -> None:
    """Raise `InputError` unless some finite value lies between each pair of bounds."""
    if (wrong := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        names = listing(axis.names[position] for position in np.flatnonzero(wrong))
        raise InputError(f"No value lies between {name}_min and {name}_max for {names}. Are they swapped?")


def square(name: str, value: Any, axis: Axis) -> Array:
    """A positive semidefinite matrix. A vector is its diagonal, a number all of that, and None zero."""
    given = labelled.weights(name, 0.0 if value is None else value, axis)
    return semidefinite(name, np.diag(given) if given.ndim == 1 else given)


def semidefinite(name: str, matrix: Array) -> Array:
    """The matrix, checked to be symmetric and positive semidefinite in any units."""
    size = np.sqrt(abs(np.diag(matrix)))
    size = np.where(size > 0, size, 1e-8 * size.max(initial=0.0) or 1e-100)
    unit = matrix / np.outer(size, size)
    if abs(unit - unit.T).max(initial=0.0) > ASYMMETRY:
        raise InputError(f"{name} must be symmetric.")
    if np.linalg.eigvalsh(unit + unit.T).min(initial=0.0) < -_INDEFINITE:
        raise InputError(f"{name} has a negative eigenvalue, and must be positive semidefinite.")
    return labelled.read_only((matrix + matrix.T) / 2)
