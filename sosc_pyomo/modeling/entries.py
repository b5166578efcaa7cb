"""The sparse coefficients of a matrix that is affine in some scalars."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.intp]
Numbers = NDArray[Any]


class Entries(NamedTuple):
    """Each says that `value` times scalar number `term` is added at (`row`, `column`)."""

    row: Indices
    column: Indices
    term: Indices
    value: Numbers

    def where(self, keep: Any) -> "Entries":
        return Entries(*(part[keep] for part in self))

    def added_to(self, constant: Numbers, scalars: Sequence[Any]) -> Numbers:
        """The matrix for these values of the scalars."""
        weights = self.value * np.array(scalars, dtype=float)[self.term]
        added = summed(self.row * constant.shape[1] + self.column, weights, constant.size)
        return np.asarray(constant + added.reshape(constant.shape))


def summed(places: Indices, values: Numbers, size: int) -> Numbers:
    """A vector of `size` with the values, real or complex, added up at their places."""
    total = np.bincount(places, values.real, size).astype(float, copy=False)
    return total + 1j * np.bincount(places, values.imag, size) if np.iscomplexobj(values) else total
