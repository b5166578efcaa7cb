"""Small dense linear algebra. Everything works on square roots of the information matrix."""

import math

import numpy as np

from sosc_pyomo.solvers.bnb.kernels.state import Array, Indices
from sosc_pyomo.solvers.kernels.marks import kernel
from sosc_pyomo.solvers.kernels.vectors import add_multiple, inner, rotate, set_multiple, stop_if

_TINY = 1e-60


@kernel
def append_identity(B: Array, first: int, value: float) -> None:
    for i in range(len(B)):
        for k in range(len(B)):
            B[i, first + k] = value if i == k else 0.0


@kernel
def orthogonalize(B: Array, T: Array, first: int, last: int, basis: int, count: int, alarm: Indices) -> None:
    """Steps `first` to `last` of modified Gram-Schmidt on the rows of B, measured on `basis` columns.

    After all steps T' T is the information matrix of those columns, and each of the first `count`
    columns a has become T^-T a. An appended identity thus becomes the transpose of T^-1.
    """
    for i in range(first, last):
        stop_if(alarm)
        pivot = np.sqrt(inner(B, i, B, i, basis)) + _TINY
        T[i, i] = pivot
        set_multiple(B, i, 1 / pivot, B, i, count)
        for k in range(i + 1, len(B)):
            T[k, i], T[i, k] = 0.0, inner(B, i, B, k, basis)
            add_multiple(B, k, -T[i, k], B, i, count)


@kernel
def diagonalize(S: Array, count: int, tolerance: float, small: Array) -> None:
    """Rotate the first `count` rows of S until they are orthogonal (Jacobi), and sort them by length.

    S' S stays the same. Its eigenvalues, the rows' squared lengths, go to the first row of `small`.
    Convergence is quadratic, so a sweep that met no squared cosine above `tolerance` is the last.
    """
    width, squares, largest = S.shape[1], small[0], 1.0
    for _ in range(30):
        for i in range(count):
            squares[i] = inner(S, i, S, i, width)
        if largest < tolerance:
            break
        largest = 0.0
        # The pairs with one sum of indices are disjoint, so the processor can overlap their square roots.
        for total in range(1, 2 * count - 2):
            first, last = max(0, total - count + 1), (total + 1) // 2
            for i in range(first, last):
                k = total - i
                cross, half = inner(S, i, S, k, width), (squares[k] - squares[i]) / 2
                largest = max(largest, cross * cross / (squares[i] * squares[k] + _TINY**4))
                tangent = cross / (
                    half + math.copysign(np.sqrt(half * half + cross * cross) + _TINY**4, half)
                )
                squares[i], squares[k] = abs(squares[i] - tangent * cross), abs(squares[k] + tangent * cross)
                small[1, i], small[2, i] = tangent, 1 / np.sqrt(1 + tangent * tangent)
            for i in range(first, last):
                rotate(S, i, small[2, i], S, total - i, width, small[1, i] * small[2, i])
    for i in range(count):
        longest = i
        for k in range(i + 1, count):
            if squares[k] > squares[longest]:
                longest = k
        squares[i], squares[longest] = squares[longest], squares[i]
        if longest != i:
            rotate(S, i, 0.0, S, longest, width, 1.0)


@kernel
def copy_rows(source: Array, target: Array, count: int) -> None:
    for i in range(len(source)):
        set_multiple(target, i, 1.0, source, i, count)


@kernel
def cholesky(S: Array) -> bool:
    """Replace the lower triangle of S by its Cholesky factor; False if S is not positive definite."""
    for i in range(len(S)):
        for k in range(i):
            S[i, k] = (S[i, k] - inner(S, i, S, k, k)) / S[k, k]
        square = S[i, i] - inner(S, i, S, i, i)
        if not square > 0:
            return False
        S[i, i] = np.sqrt(square)
    return True
