"""Steps toward the relaxation's optimum: in the point z, and in the eigenvalue weights V."""

import math

import numpy as np

from sosc_pyomo.solvers.bnb.kernels.algebra import cholesky
from sosc_pyomo.solvers.bnb.kernels.state import COST, SCORE, Array, Node, Scratch
from sosc_pyomo.solvers.kernels.marks import kernel
from sosc_pyomo.solvers.kernels.vectors import add_multiple, fill, inner

_DAMPING, _SPREAD = 0.5, 0.02


@kernel
def move(A: Array, node: Node, z: Array, slack: float, work: Scratch) -> tuple[float, bool]:
    """Move weight to the best row, from the slack or from the row that gains most, by the exact step.

    Returns the slack left, and whether L is still accurate.
    """
    at, lanes, vectors, p = node.at[0], work.lanes, work.small, len(work.L)
    gainer, best = -1, 0.0
    for place in range(at.n_in, at.end):
        if (
            lanes[COST, place] > 0
            and lanes[SCORE, place] > best * lanes[COST, place]
            and z[node.order[place]] < 1
        ):
            gainer, best = place, lanes[SCORE, place] / lanes[COST, place]
    if gainer < 0:
        return slack, True
    cost = lanes[COST, gainer]
    room = (1 - z[node.order[gainer]]) * cost
    _whiten(A, node.order[gainer], 0, work)
    if slack > 1e-9:
        amount = min(slack, room)
        z[node.order[gainer]] = 1.0 if amount == room else z[node.order[gainer]] + amount / cost
        return slack - amount, _add_to_factor(work, 0, amount / cost)

    loser, amount, most = -1, 0.0, 0.0
    own = inner(vectors, 0, vectors, 0, p) / cost
    for place in range(at.n_in, at.end):
        weight, other = z[node.order[place]], lanes[COST, place]
        if weight > 0 and other > 0 and lanes[SCORE, place] < best * other:
            _whiten(A, node.order[place], 1, work)
            mixed_score = 0.0
            for c in range(len(work.Y)):
                mixed_score += work.Y[c, gainer] * work.Y[c, place]
            mixed = inner(vectors, 0, vectors, 1, p)
            step, gain = _exchange(
                own,
                inner(vectors, 1, vectors, 1, p) / other,
                mixed * mixed / (cost * other),
                best,
                lanes[SCORE, place] / other,
                mixed * mixed_score / (cost * other),
                min(room, weight * other),
            )
            if gain > most:
                loser, amount, most = place, step, gain
    if loser < 0:
        return slack, True
    weight, other = z[node.order[loser]], lanes[COST, loser]
    z[node.order[gainer]] = 1.0 if amount == room else z[node.order[gainer]] + amount / cost
    z[node.order[loser]] = 0.0 if amount == weight * other else weight - amount / other
    if not _add_to_factor(work, 0, amount / cost):
        return slack, False
    _whiten(A, node.order[loser], 1, work)
    return slack, _add_to_factor(work, 1, -amount / other)


@kernel
def _exchange(
    d_in: float, d_out: float, d_both: float, s_in: float, s_out: float, s_both: float, limit: float
) -> tuple[float, float]:
    """The best t up to `limit` for M + t (u u' - v v'), and by how much the trace falls.

    The d are u' M^-1 u, v' M^-1 v and (u' M^-1 v)^2. The s are the two scores, and their cross term
    times u' M^-1 v.
    """
    a, b = s_in - s_out, 2 * s_both - d_in * s_out - d_out * s_in
    c, e = d_in - d_out, d_in * d_out - d_both
    root = np.sqrt(max(b * b - a * (b * c + a * e), 0.0)) - b
    t = a / root if 0 < a < limit * root else limit
    determinant = 1 + t * (c - e * t)
    return t, t * (a + b * t) / determinant if determinant > 1e-12 else 0.0


@kernel
def _whiten(A: Array, j: int, slot: int, work: Scratch) -> None:
    """Put L a, for row j of A, in a row of `small`."""
    for i in range(len(work.L)):
        work.small[slot, i] = inner(work.L, i, A, j, len(work.L))


@kernel
def _add_to_factor(work: Scratch, slot: int, weight: float) -> bool:
    """Potter's update of L for M + weight a a', given L a. False if it would lose too many digits."""
    L, vectors, p = work.L, work.small, len(work.L)
    growth = 1 + weight * inner(vectors, slot, vectors, slot, p)
    if not 1e-5 < growth < 1e8:
        return False
    fill(vectors, 2, 0.0, p)
    for i in range(p):
        add_multiple(vectors, 2, vectors[slot, i], L, i, p)
    for i in range(p):
        add_multiple(L, i, -weight * vectors[slot, i] / (growth + np.sqrt(growth)), vectors, 2, p)
    return True


@kernel
def reweigh(V: Array, weighted: float, work: Scratch) -> None:
    """Turn the weights V toward the largest eigenvalues of R, by a damped power step."""
    p, r = len(work.L), len(V)
    for c in range(r):
        for k in range(r):
            V[c, k] += _DAMPING * (work.X[c, p - r + k] / weighted - V[c, k])
    _normalize(V)


@kernel
def spread(V: Array, S: Array) -> None:
    """Give every direction some weight again, since power steps cannot bring back one that has none."""
    r = len(V)
    for c in range(r):
        for k in range(c + 1):
            S[c, k] = _SPREAD / r if c == k else 0.0
            for i in range(r):
                S[c, k] += V[i, c] * V[i, k]
    cholesky(S)
    for c in range(r):
        for k in range(r):
            V[c, k] = S[k, c] if k >= c else 0.0
    _normalize(V)


@kernel
def _normalize(V: Array) -> None:
    total = 0.0
    for c in range(len(V)):
        total += inner(V, c, V, c, len(V))
    for c in range(len(V)):
        for k in range(len(V)):
            V[c, k] = V[c, k] / np.sqrt(total) if 0 < total < math.inf else (c == k) / np.sqrt(len(V))
