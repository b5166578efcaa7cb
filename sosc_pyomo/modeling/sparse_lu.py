"""LU factorizations: quick ones for Newton steps, and one that says what is to blame when it is singular."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from sosc_pyomo.modeling.conic import Array

_SINGULAR = 1e-13
# A dense row is scaled down so far that it is the last choice for a pivot, and so causes no fill.
_LAST_PIVOT = 1e-6
# Up to this size, LAPACK is faster than the overhead of sparse matrices.
MOST_DENSE = 120


class Singular(Exception):
    """`rows` and `columns` are the matrix's left and right null vectors, after its rows are scaled."""

    def __init__(self, rows: Array, columns: Array) -> None:
        super().__init__("singular matrix")
        self.rows, self.columns = rows, columns


class SparseLU:
    """The factors of a square matrix whose columns are already scaled. If `checked`, raises `Singular`."""

    def __init__(self, matrix: Any, *, checked: bool = True) -> None:
        self._matrix = rows = sparse.csr_array(matrix)
        n = rows.shape[0]
        largest = abs(rows).max(axis=1).toarray().ravel()
        size = np.where(largest > 0, largest, 1.0)
        self._weight = _pivot_weights(rows.indptr, n) / size
        scaled = sparse.csr_array(sparse.diags_array(self._weight) @ rows)
        generator = np.random.default_rng(0)
        self._factors: Any
        # SuperLU reads out of bounds in a matrix that is singular by its pattern alone.
        is_singular = bool(structural_rank(scaled) < n)
        try:
            self._factors = None if is_singular else splu(sparse.csc_array(scaled))
        except RuntimeError:
            is_singular = True
        if is_singular:
            shift = sparse.diags_array(1e-10 * generator.uniform(1, 2, n) * self._weight * size)
            self._factors = splu(sparse.csc_array(scaled + shift))
        if not checked:
            return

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


def factor_each(
    entries: Array,
    starts: NDArray[np.intp],
    columns: NDArray[np.intp],
    pinned: NDArray[np.intp],
    wanted: NDArray[np.bool_],
    is_regular: dict[bytes, bool],
) -> Any:
    """For each matrix of a stack, a function solve(b, transposed). It gives NaN if that is singular.

    The matrices have scaled `entries` in one pattern of compressed rows. Each is made square by a row of
    the identity for each of its `pinned` columns. Only those `wanted` are factored. `is_regular`
    remembers which pinned columns leave a pattern that can be factored.
    """
    (count, k), m = pinned.shape, len(starts) - 1
    n, rows = m + k, np.repeat(np.arange(m), starts[1:] - starts[:-1])
    solvers = np.full(count, _no_solution, dtype=object)
    if n <= MOST_DENSE:
        transposes = np.zeros((count, n, n))
        transposes[:, columns, rows] = entries
        transposes[np.arange(count)[:, None], pinned, np.arange(m, n)] = 1.0
        matrices = transposes.mT
        for point in np.flatnonzero(wanted).tolist():
            lu, pivots, zero_pivot = dgetrf(matrices[point], True)
            if not zero_pivot:
                solvers[point] = partial(_solve_dense, lu, pivots)
        return solvers
    starts = np.append(starts, starts[-1] + np.arange(1, k + 1))
    weights = _pivot_weights(starts, n)
    entries = np.hstack([entries * weights[rows], np.ones((count, k))])
    for point in np.flatnonzero(wanted).tolist():
        matrix = sparse.csr_array((entries[point], np.append(columns, pinned[point]), starts), (n, n))
        if (pattern := pinned[point].tobytes()) not in is_regular:
            is_regular[pattern] = structural_rank(matrix) == n
        if is_regular[pattern]:
            with suppress(RuntimeError):
                solvers[point] = partial(_solve_sparse, splu(matrix.tocsc()).solve, weights)
    return solvers


def _solve_dense(lu: Array, pivots: Any, b: Array, transposed: bool) -> Any:
    return dgetrs(lu, pivots, b, transposed)[0]


def _solve_sparse(solve: Callable[..., Array], weights: Array, b: Array, transposed: bool) -> Array:
    return (weights * solve(b, "T").T).T if transposed else solve((weights * b.T).T)


def _no_solution(b: Array, transposed: bool) -> Array:
    return np.full(b.shape, np.nan)


def _pivot_weights(starts: Any, n: int) -> Array:
    return np.where(np.diff(starts) > max(50, n // 2), _LAST_PIVOT, 1.0)


def taking_part(vector: Array, names: Any, least: float = 1e-4) -> list[str]:
    """The names of the entries that matter in a null vector, largest first."""
    size = np.round(np.abs(vector) / np.abs(vector).max(), 9)
    return [names[position] for position in np.argsort(-size, kind="stable") if size[position] > least]
