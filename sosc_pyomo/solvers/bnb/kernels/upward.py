"""The upward bound: k more rows can raise only k eigenvalues (Kariwala and Cao 2009, 2010).

Let Q be the information on the r coordinates that count. By interlacing, the r - k largest
eigenvalues of Q for the rows that are in bound the r - k smallest of any completion. A further row
adds w w' / (1 + leverage) to Q, where w is what is left of it once the other coordinates are eliminated.
"""

import math

import numpy as np

from sosc_pyomo.solvers.bnb.kernels.algebra import diagonalize, orthogonalize
from sosc_pyomo.solvers.bnb.kernels.state import (
    ADDITION,
    CROSS,
    CROSS_SCORE,
    EPSILON,
    LEVERAGE,
    NAMES,
    PRUNED,
    SCORE,
    SPARE,
    VERDICT,
    Data,
    Node,
    Scratch,
    apply_verdicts,
)
from sosc_pyomo.solvers.kernels.marks import kernel, section
from sosc_pyomo.solvers.kernels.vectors import add_multiple, add_squares, fill, gather, inner, set_multiple

# How much larger than Q the terms of its unpivoted factorization may get before the result is discarded.
_MOST_GROWTH = 1e3


@kernel
def upward(data: Data, node: Node, cutoff: float, work: Scratch) -> int:
    """Fix rows out, and note in `merit` how near each of the others came to that, where 1 fixes it."""
    at, B, lanes, p, r = node.at[0], work.B, work.lanes, data.A.shape[1], data.r
    gather(data.A, node.order, at.end, B)
    orthogonalize(B, work.T, 0, p - r, at.n_in, at.end, work.alarm)
    fill(lanes, LEVERAGE, 0.0, at.end)
    for i in range(p - r):
        add_squares(lanes, LEVERAGE, 1.0, B, i, at.end)
    for c in range(r):
        set_multiple(work.Y, c, 1.0, B, p - r + c, at.end)
    for lane in (CROSS, CROSS_SCORE, SCORE):
        fill(lanes, lane, 0.0, at.end)
    longest = 0.0
    for place in range(at.end):
        longest = max(longest, data.length[node.order[place]])
    at.work += at.end * p * p

    error = p * EPSILON * longest
    target = cutoff * (1 + 1e-9 + 100 * error * np.sqrt(cutoff))
    is_viable = _by_trace(node, target, error, work) if data.is_trace else _by_inertia(node, target, work)
    if not is_viable:
        return PRUNED
    for place in range(at.n_in, at.end):
        work.merit[ADDITION, node.order[place]] = lanes[SPARE, place]
        lanes[VERDICT, place] = -1.0 if lanes[SPARE, place] >= 1 else 0.0
    return apply_verdicts(node, lanes[VERDICT], lanes[NAMES])


@section
def _by_trace(node: Node, cutoff: float, error: float, work: Scratch) -> bool:
    """Sum the reciprocals of the kept eigenvalues, and see what each row would add to that sum."""
    at, lanes, S, Y, p, r = node.at[0], work.lanes, work.S, work.Y, len(work.B), len(work.Y)
    orthogonalize(work.B, work.T, p - r, p, at.n_in, at.n_in, work.alarm)
    rank, kept, eigenvalues = 0, r - at.room, work.small[0]
    for i in range(p - r, p):
        for c in range(r):
            S[rank, c] = work.T[i, p - r + c]
        if inner(S, rank, S, rank, r) > error * error:
            rank += 1
    diagonalize(S, rank, 1e-9, work.small)
    at.work += 20 * rank * rank * r
    headroom = cutoff * (1 + 1e-6)
    for i in range(kept):
        headroom -= 1 / eigenvalues[i] if i < rank else math.inf
    if headroom <= 0:
        return False

    # Raising all other eigenvalues to the largest of them gives a closed form that is still a bound.
    following = eigenvalues[kept] if kept < rank else 0.0
    for i in range(kept):
        fill(lanes, SPARE, 0.0, at.end)
        for c in range(r):
            add_multiple(lanes, SPARE, S[i, c] / eigenvalues[i], Y, c, at.end)
        for c in range(r):
            add_multiple(Y, c, -S[i, c], lanes, SPARE, at.end)
        add_squares(lanes, CROSS, 1.0, lanes, SPARE, at.end)
        add_squares(lanes, CROSS_SCORE, 1 / eigenvalues[i], lanes, SPARE, at.end)
    for c in range(r):
        add_squares(lanes, SCORE, 1.0, Y, c, at.end)
    for place in range(at.n_in, at.end):
        variance = 1 + lanes[LEVERAGE, place] + lanes[CROSS, place]
        added = (variance - following * lanes[CROSS_SCORE, place]) / (
            following * variance + lanes[SCORE, place]
        )
        lanes[SPARE, place] = added / headroom
    return True


@section
def _by_inertia(node: Node, cutoff: float, work: Scratch) -> bool:
    """Count the eigenvalues of Q below 1 / cutoff. If there are just k, each new row must lift one."""
    at, lanes, S, Y, r = node.at[0], work.lanes, work.S, work.Y, len(work.Y)
    size = 1 / cutoff
    for c in range(r):
        for k in range(c + 1):
            S[c, k] = inner(Y, c, Y, k, at.n_in)
        size += S[c, c]
    floor = 1 / cutoff - r * EPSILON * _MOST_GROWTH * size
    fill(lanes, SPARE, 0.0, at.end)

    # Q - floor I = L D L', row by row; Y becomes L^-1 Y on the way.
    lacking, pivots = 0, work.small[0]
    for c in range(r):
        pivot, growth = S[c, c] - floor, 0.0
        for k in range(c):
            work.small[1, k] = S[c, k] - inner(S, k, work.small, 1, k)
            S[c, k] = work.small[1, k] / pivots[k]
            pivot, growth = pivot - S[c, k] * work.small[1, k], growth + abs(S[c, k] * work.small[1, k])
            add_multiple(Y, c, -S[c, k], Y, k, at.end)
        if not (growth < _MOST_GROWTH * size and abs(pivot) > 0):
            return True
        pivots[c], lacking = pivot, lacking + (pivot < 0)
        add_squares(lanes, CROSS, -1 / pivot, Y, c, at.end)
    if lacking == at.room:
        for place in range(at.n_in, at.end):
            lanes[SPARE, place] = (1 + lanes[LEVERAGE, place]) / max(lanes[CROSS, place], 1e-100)
    return bool(lacking <= at.room)
