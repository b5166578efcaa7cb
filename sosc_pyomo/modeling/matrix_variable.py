"""A Pyomo variable that is also a matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.set import SetData
from pyomo.core.base.var import IndexedVar

from sosc_pyomo.errors import InputError, require_count
from sosc_pyomo.modeling.entries import Entries, Numbers
from sosc_pyomo.modeling.matrix import MatrixAlgebra, MatrixExpression, as_matrix

# A given matrix fits the variable's pattern if it is within this share of one that does.
_SAME = 1e-9


class MatrixVar(MatrixAlgebra, IndexedVar):
    """An indexed `Var` with one scalar for each free entry (row, column) of a matrix, counted from 0.

    Parameters
    ----------
    rows, columns
        Its shape. It is square if `columns` is left out.
    symmetric
        Hold only the upper triangle.
    diagonal, pattern
        Entries off the diagonal, or where the boolean pattern is False, are zero and have no variable.
    bounds
        A pair of numbers, matrices or None. Every entry starts at the value nearest to zero within them.
    domain
        The Pyomo set of each entry.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.X = sp.MatrixVar(2, symmetric=True)
    >>> len(m.X), m.X.value.shape
    (3, (2, 2))
    """

    def __init__(
        self,
        rows: int,
        columns: int | None = None,
        *,
        symmetric: bool = False,
        diagonal: bool = False,
        pattern: ArrayLike | None = None,
        bounds: tuple[ArrayLike | None, ArrayLike | None] = (None, None),
        domain: SetData = pyo.Reals,
    ) -> None:
        shape = (require_count("rows", rows), require_count("columns", rows if columns is None else columns))
        row, column = np.nonzero(_free_entries(shape, symmetric, diagonal, pattern))
        IndexedVar.__init__(self, list(zip(row.tolist(), column.tolist(), strict=True)), domain=domain)
        self.construct()
        self.shape, self._symmetric = shape, symmetric
        scalars = list(self._data.values())
        for limit, setter in zip(bounds, ("setlb", "setub"), strict=True):
            if limit is not None:
                for scalar, number in zip(scalars, spread(limit, shape)[row, column].tolist(), strict=True):
                    getattr(scalar, setter)(number)
        unbounded = domain is pyo.Reals and all(limit is None for limit in bounds)
        for scalar in scalars:
            lower, upper = (None, None) if unbounded else scalar.bounds
            scalar.set_value(max(lower or 0.0, 0.0) + min(upper or 0.0, 0.0), skip_validation=True)

        entries = Entries(row, column, np.arange(len(row)), np.ones(len(row)))
        if symmetric:
            above = entries.where(row != column)
            mirrored = above._replace(row=above.column, column=above.row)
            entries = Entries(*map(np.concatenate, zip(entries, mirrored, strict=True)))
        self._expression = MatrixExpression(np.zeros(shape), scalars, entries)

    def _matrix(self) -> MatrixExpression:
        return self._expression

    @property
    def value(self) -> Numbers:
        """The matrix of present values. It can be assigned to."""
        return self._expression.at([scalar.value for scalar in self._expression.terms])

    @value.setter
    def value(self, matrix: Any) -> None:
        given = as_matrix(matrix, self.shape).value
        values = [float(given[index].real) for index in self._data]
        if abs(self._expression.at(values) - given).max(initial=0) > _SAME * abs(given).max(initial=0):
            raise InputError(f"A value for {self.name} must be real, and have its symmetry and its zeros.")
        for scalar, value in zip(self._data.values(), values, strict=True):
            scalar.set_value(value, skip_validation=True)

    def fix(self, value: Any = None, skip_validation: bool = False) -> None:
        """Fix every entry.

        Parameters
        ----------
        value
            A matrix or a number; by default the present values.
        skip_validation
            As for any Pyomo variable.
        """
        if value is not None and np.ndim(value) == 0:
            IndexedVar.fix(self, value, skip_validation)
            return
        if value is not None:
            self.value = value
        IndexedVar.fix(self)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple) and len(key) == 2 and all(isinstance(k, int | np.integer) for k in key):
            index = (min(key), max(key)) if self._symmetric else key
            if index in self._data:
                return self._data[index]
        return self._expression[key]


def spread(data: Any, shape: tuple[int, int]) -> Numbers:
    """A number or a matrix, as a matrix of this shape. It may hold infinities."""
    array = np.asarray(data, dtype=float)
    array = array[:, None] if array.ndim == 1 and shape[1] == 1 else array
    if array.shape not in ((), shape) or np.isnan(array).any():
        raise InputError(f"A bound must be a number or a {shape[0]}-by-{shape[1]} matrix, with no NaN.")
    return np.broadcast_to(array, shape)


def _free_entries(shape: tuple[int, int], symmetric: bool, diagonal: bool, pattern: Any) -> Numbers:
    free = np.ones(shape, bool) if pattern is None else np.asarray(pattern, dtype=bool)
    if free.shape != shape:
        raise InputError(f"The pattern has the shape {free.shape}, but the matrix has the shape {shape}.")
    if symmetric and not np.array_equal(free, free.T):
        raise InputError("A symmetric matrix must be square, and its pattern must be symmetric.")
    if diagonal:
        free = free & np.eye(*shape, dtype=bool)
    return np.triu(free) if symmetric else free
