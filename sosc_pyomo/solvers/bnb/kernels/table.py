"""For one set of rows: its criterion, and what each row would change by joining or leaving it.

With M = T' T the set's information, a table has the columns b_j = T^-T a_j in B and y_j = K' M^-1 a_j
in Y. After those of its `count` rows come the columns for the p unit vectors, which hold T^-1 and R.
"""

import math

import numpy as np

from sosc_pyomo.solvers.bnb.kernels.algebra import append_identity, cholesky, diagonalize, orthogonalize
from sosc_pyomo.solvers.bnb.kernels.state import CROSS, LEVERAGE, SCORE, Array, Data, Indices, Scratch
from sosc_pyomo.solvers.kernels.marks import kernel
from sosc_pyomo.solvers.kernels.vectors import (
    add_multiple,
    add_squares,
    combine_rows,
    fill,
    gather,
    inner,
    set_multiple,
    stop_if,
)

# Unit-length rows whose factor has an inverse larger than this are taken to be dependent.
_SINGULAR = 1e10


@kernel
def tabulate(data: Data, order: Indices, basis: int, count: int, ridge: float, work: Scratch) -> None:
    """The table of `count` rows, for the information of the first `basis` of them plus ridge^2 I."""
    B, p = work.B, data.A.shape[1]
    gather(data.A, order, basis, B)
    append_identity(B, basis, ridge)
    orthogonalize(B, work.T, 0, p, basis + p, basis + p, work.alarm)
    gather(data.A, order, count, B)
    append_identity(B, count, 1.0)
    for i in range(p):
        stop_if(work.alarm)
        for k in range(i):
            add_multiple(B, i, -work.T[k, i], B, k, count + p)
        set_multiple(B, i, 1 / work.T[i, i], B, i, count + p)
    respond(B, count, work.Y)


@kernel
def respond(B: Array, count: int, Y: Array) -> None:
    """Y from B, while T is still triangular."""
    p, r = len(B), len(Y)
    for c in range(r):
        fill(Y, c, 0.0, count + p)
        for i in range(p - r + c, p):
            add_multiple(Y, c, B[i, count + p - r + c], B, i, count + p)


@kernel
def measure(B: Array, Y: Array, count: int, lanes: Array) -> None:
    """Fill in each row's leverage |b_j|^2 and score |y_j|^2."""
    fill(lanes, LEVERAGE, 0.0, count)
    fill(lanes, SCORE, 0.0, count)
    for i in range(len(B)):
        add_squares(lanes, LEVERAGE, 1.0, B, i, count)
    for c in range(len(Y)):
        add_squares(lanes, SCORE, 1.0, Y, c, count)


@kernel
def products(M: Array, column: int, count: int, lanes: Array, lane: int) -> None:
    """The inner product of each column of M with the given one."""
    combine_rows(lanes, lane, M, column, M, len(M), count)


@kernel
def update(B: Array, Y: Array, column: int, sign: float, width: int, lanes: Array) -> float:
    """Add (sign 1) or remove (sign -1) a row. Returns the factor by which the determinant of M grows."""
    products(B, column, width, lanes, CROSS)
    growth = 1 + sign * lanes[CROSS, column]
    for_Y, for_B = -sign / growth, -sign / (growth + np.sqrt(abs(growth)))
    for c in range(len(Y)):
        add_multiple(Y, c, for_Y * Y[c, column], lanes, CROSS, width)
    for i in range(len(B)):
        add_multiple(B, i, for_B * B[i, column], lanes, CROSS, width)
    return np.float64(growth)


@kernel
def divide_by_headroom(Y: Array, count: int, p: int, target: float, work: Scratch) -> bool:
    """Put (target I - R)^(-1/2) Y in the scratch Y; False if an eigenvalue of R reaches the target."""
    S, r = work.S, len(Y)
    for c in range(r):
        for k in range(c + 1):
            S[c, k] = (target if c == k else 0.0) - Y[c, count + p - r + k]
    if not cholesky(S):
        return False
    for c in range(r):
        factor = 1 / S[c, c]
        set_multiple(work.Y, c, factor, Y, c, count)
        for k in range(c):
            add_multiple(work.Y, c, -factor * S[c, k], work.Y, k, count)
    return True


@kernel
def criterion(data: Data, order: Indices, count: int, cutoff: float, work: Scratch) -> float:
    """The criterion of the first `count` rows, from a fresh factorization; infinite from the cutoff on."""
    B, S, p, r = work.B, work.S, data.A.shape[1], data.r
    gather(data.A, order, count, B)
    append_identity(B, count, 1.0)
    orthogonalize(B, work.T, 0, p, count, count + p, work.alarm)
    if not data.is_trace and cutoff < math.inf:
        respond(B, count, work.Y)
        if not divide_by_headroom(work.Y, count, p, cutoff * (1 + 1e-12), work):
            return math.inf
    value = 0.0
    for i in range(r):
        for c in range(r):
            S[i, c] = B[p - r + i, count + p - r + c]
        value += inner(S, i, S, i, r)
    if not data.is_trace and value < 1e100:
        diagonalize(S, r, 1e-15, work.small)
        value = work.small[0, 0]
    return value if value < cutoff else math.inf


@kernel
def spans(data: Data, order: Indices, count: int, work: Scratch) -> bool:
    """Whether the first `count` rows determine every coordinate. Their lengths play no part."""
    B, p = work.B, data.A.shape[1]
    gather(data.directions, order, count, B)
    append_identity(B, count, 1.0)
    orthogonalize(B, work.T, 0, p, count, count + p, work.alarm)
    return inverse_size(B, count) < _SINGULAR


@kernel
def inverse_size(B: Array, count: int) -> float:
    """The Frobenius norm of T^-1."""
    total = 0.0
    for i in range(len(B)):
        for k in range(len(B)):
            total += B[i, count + k] ** 2
    return np.float64(np.sqrt(total))
