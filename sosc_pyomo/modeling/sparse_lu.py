"""A sparse LU factorization that says which rows and columns are to blame when it is singular."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sosc_pyomo.modeling.conic import Array

_SINGULAR = 1e-13
# A dense row is scaled down so far that it is the last choice for a pivot, and so causes no fill.
_LAST_PIVOT = 1e-6


class Singular(Exception):
    """`rows` and `columns` are the matrix's left and right null vectors, after its rows are scaled."""

    def __init__(self, rows: Array, columns: Array) -> None:
        super().__init__("singular matrix")
        self.rows, self.columns = rows, columns


class SparseLU:
    """The factors of a square matrix whose columns are already scaled. Raises `Singular`."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = rows = sparse.csr_array(matrix)
        n = rows.shape[0]
        largest = abs(rows).max(axis=1).toarray().ravel()
        size = np.where(largest > 0, largest, 1.0)
        self._weight = np.where(np.diff(rows.indptr) > max(50, n // 2), _LAST_PIVOT, 1.0) / size
        scaled = sparse.diags_array(self._weight) @ rows
        generator = np.random.default_rng(0)
        self._factors: Any
        try:
            self._factors, is_singular = splu(sparse.csc_array(scaled)), False
        except RuntimeError:
            shift = sparse.diags_array(1e-10 * generator.uniform(1, 2, n) * self._weight * size)
            self._factors, is_singular = splu(sparse.csc_array(scaled + shift)), True

        # Inverse iteration finds the smallest singular value, and its two vectors.
        right = generator.standard_normal(n)
        for _ in range(2):
            left = size * self._weight * self._factors.solve(right, "T")
            left /= np.abs(left).max()
            right = self._factors.solve(self._weight * size * left)
            growth = np.abs(right).max()
            right /= growth
        if is_singular or not growth * _SINGULAR < 1:
            raise Singular(left, right)

    def solve(self, b: Array) -> Array:
        """M^-1 b, for a vector or a matrix b."""
        if b.size == 0:
            return np.zeros(b.shape)
        x = self._factors.solve((self._weight * b.T).T)
        return np.asarray(x + self._factors.solve((self._weight * (b - self._matrix @ x).T).T))

    def solve_transposed(self, b: Array) -> Array:
        """M^-T b, for a vector b."""
        x = self._weight * self._factors.solve(b, "T")
        return np.asarray(x + self._weight * self._factors.solve(b - self._matrix.T @ x, "T"))


def taking_part(vector: Array, names: Any) -> list[str]:
    """The names of the entries that matter in a null vector, largest first."""
    size = np.round(np.abs(vector) / np.abs(vector).max(), 9)
    return [names[position] for position in np.argsort(-size, kind="stable") if size[position] > 1e-4]
