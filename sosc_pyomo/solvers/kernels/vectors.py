"""The operations on rows of matrices that kernels are made of."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sosc_pyomo._clock import checkpoint
from sosc_pyomo.solvers.kernels.marks import primitive

Array = NDArray[np.float64]
Indices = NDArray[np.int64]


@primitive
def stop_if(alarm: Indices) -> None:
    """Leave the kernel half way if time is up. Compiled code cannot read the clock, and reads `alarm`."""
    checkpoint()


@primitive
def inner(M: Array, i: int, N: Array, k: int, count: int) -> Any:
    """Row i of M times row k of N, over their first `count` entries."""
    return M[i, :count].dot(N[k, :count])


@primitive
def set_multiple(M: Array, i: int, factor: float, N: Array, k: int, count: int) -> None:
    M[i, :count] = factor * N[k, :count]


@primitive
def add_multiple(M: Array, i: int, factor: float, N: Array, k: int, count: int) -> None:
    M[i, :count] += factor * N[k, :count]


@primitive
def add_squares(M: Array, i: int, factor: float, N: Array, k: int, count: int) -> None:
    M[i, :count] += factor * np.square(N[k, :count])


@primitive
def rotate(M: Array, i: int, cosine: float, N: Array, k: int, count: int, sine: float) -> None:
    """A plane rotation of row i of M with row k of N."""
    x, y = M[i, :count], N[k, :count]
    x[:], y[:] = cosine * x - sine * y, sine * x + cosine * y


@primitive
def fill(M: Array, i: int, value: float, count: int) -> None:
    M[i, :count] = value


@primitive
def gather(A: Array, order: Indices, count: int, B: Array) -> None:
    """Make the first `count` rows of A, in `order`, the columns of B."""
    B[: A.shape[1], :count] = A[order[:count]].T


@primitive
def combine_rows(M: Array, i: int, weights: Array, k: int, N: Array, rows: int, count: int) -> None:
    """Row i of M becomes the sum of the first `rows` of N, each times its entry in column k of `weights`."""
    M[i, :count] = weights[:rows, k].dot(N[:rows, :count])
