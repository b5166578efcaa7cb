"""The bound from the convex relaxation, with reduced-cost fixing.

For any matrix X, and any V with unit Frobenius norm (the identity, for the trace),

    criterion(z) >= trace(V' K' X)^2 / sum_j z_j |X' a_j|^2.

The largest denominator that the constraints allow gives a bound for the whole node. It is tight for
X = M(z)^-1 K V at the relaxation's optimum, but valid however roughly X was found.
"""

import math

from sosc_pyomo.solvers.bnb.kernels.algebra import (
    append_identity,
    cholesky,
    fill,
    gather,
    orthogonalize,
)
from sosc_pyomo.solvers.bnb.kernels.jit import kernel
from sosc_pyomo.solvers.bnb.kernels.vectors import add_multiple, add_squares, inner
from sosc_pyomo.solvers.bnb.kernels.rows import surrogate
from sosc_pyomo.solvers.bnb.kernels.state import (
    EPSILON,
    PRUNED,
    Array,
    Data,
    Node,
    Relaxation,
    Rows,
    Scratch,
    apply_verdicts,
)
from sosc_pyomo.solvers.bnb.kernels.state import COST, CROSS, NAMES, SCORE, SPARE, VERDICT

# Stop once the bound could gain no more than this share of its distance to the cutoff,
_ENOUGH = 0.4
# or once the relaxation is known to be below this share of the cutoff.
HOPELESS = 0.8
_MOST_STEPS, _DAMPING, _SPREAD = 20, 0.5, 0.02


@kernel
def relax(
    data: Data, rows: Rows, node: Node, relaxation: Relaxation, cutoff: float, is_root: bool, work: Scratch
) -> tuple[int, bool]:
    """Improve z for some steps, then fix rows. Returns the outcome, and whether more steps would help.

    The root's bound is reported to the user, so there the steps go on even when they cannot prune.
    """
    at, z = node.at[0], relaxation.z
    capacity = surrogate(rows, node, relaxation.multiplier, work.lanes[COST])
    slack = _fit(node, z, work.lanes[COST], capacity)
    gather(data.A, node.order, at.end, work.gathered)
    ridge = 1e-5 * min(data.scale, 1 / math.sqrt(cutoff))
    _factor(node, z, ridge, work)
    if not data.is_trace:
        _spread(relaxation.V, work.S)

    p, r = len(work.L), data.r
    step_work = (at.end + 2 * p) * p * r + 40 * p * p + 20 * at.end + (0 if data.is_trace else 4 * p * r * r)
    steps, unfinished = min(_MOST_STEPS, 1 + 100_000_000 // step_work), True
    for step in range(steps + 1):
        weighted, value = _score(data, node, relaxation.V, work)
        at.work += step_work
        threshold, denominator = _largest_denominator(node, capacity, work.lanes)
        bound = weighted * weighted / denominator
        if bound > at.bound:
            at.bound = bound
        if bound >= cutoff:
            return PRUNED, False
        at.promise = weighted / cutoff
        if is_root and weighted < HOPELESS * cutoff:
            unfinished = value - bound > 0.05 * value
        elif weighted < HOPELESS * cutoff and (data.is_trace or step >= 2):
            unfinished = False
        else:
            unfinished = value - bound > _ENOUGH * (cutoff - bound)
        if step == steps or not unfinished:
            break
        slack, is_accurate = _move(data.A, node, z, slack, work)
        if not is_accurate:
            _factor(node, z, ridge, work)
        if not data.is_trace:
            _reweigh(relaxation.V, weighted, work)

    # Going against the knapsack's choice for a row costs its reduced cost.
    spare = denominator - weighted * weighted / cutoff
    for place in range(at.n_in, at.end):
        reduced = work.lanes[SCORE, place] - threshold * work.lanes[COST, place]
        work.lanes[VERDICT, place] = reduced if abs(reduced) >= spare else 0.0
    return apply_verdicts(node, work.lanes[VERDICT], work.lanes[NAMES]), unfinished


@kernel
def _fit(node: Node, z: Array, cost: Array, capacity: float) -> float:
    """Scale z down until it fits the knapsack, and return the capacity left."""
    at, used = node.at[0], 0.0
    for place in range(at.n_in, at.end):
        if cost[place] <= 0:
            z[node.order[place]], capacity = 1.0, capacity - cost[place]
        else:
            used += cost[place] * z[node.order[place]]
    if used > max(capacity, 0.0):
        for place in range(at.n_in, at.end):
            if cost[place] > 0:
                z[node.order[place]] *= max(capacity, 0.0) / used
    return float(max(capacity - used, 0.0))


@kernel
def _factor(node: Node, z: Array, ridge: float, work: Scratch) -> None:
    """Set L so that L' L = M(z)^-1."""
    at, B, p, count = node.at[0], work.B, len(work.B), 0
    for place in range(at.end):
        weight = 1.0 if place < at.n_in else z[node.order[place]]
        if weight > 0:
            for i in range(p):
                B[i, count] = math.sqrt(weight) * work.gathered[i, place]
            count += 1
    append_identity(B, count, ridge)
    append_identity(B, count + p, 1.0)
    orthogonalize(B, work.T, 0, p, count + p, count + 2 * p)
    at.work += (count + 2 * p) * p * p
    for i in range(p):
        for k in range(p):
            work.L[i, k] = B[i, count + p + k]


@kernel
def _score(data: Data, node: Node, V: Array, work: Scratch) -> tuple[float, float]:
    """Set X' and the scores |X' a_j|^2. Returns trace(V' K' X), and an estimate of the criterion at z."""
    X, L, p, r, count = work.X, work.L, len(work.L), data.r, node.at[0].end
    weighted = size = 0.0
    for c in range(r):
        fill(X, c, 0.0, p)
        for i in range(p):
            factor = L[i, p - r + c] if data.is_trace else _last_entries(L, i, V, c)
            add_multiple(X, c, factor, L, i, p)
        size += inner(X, c, X, c, p)
        for k in range(r):
            weighted += X[c, p - r + k] * ((c == k) if data.is_trace else V[c, k])

    fill(work.lanes, SCORE, 0.0, count)
    for c in range(r):
        fill(work.Y, c, 0.0, count)
        for i in range(p):
            add_multiple(work.Y, c, X[c, i], work.gathered, i, count)
        add_squares(work.lanes, SCORE, 1.0, work.Y, c, count)
    # Round each score up by the most that cancellation can have lost.
    rounding = p * EPSILON * math.sqrt(size)
    for place in range(count):
        root = math.sqrt(work.lanes[SCORE, place]) + rounding * data.length[node.order[place]]
        work.lanes[SCORE, place] = root * root
    return weighted, weighted if data.is_trace else _largest_eigenvalue(work, weighted)


@kernel
def _largest_eigenvalue(work: Scratch, weighted: float) -> float:
    """An estimate for R = K' M^-1 K from below: two power steps from R V, which X holds."""
    X, L, p, r = work.X, work.L, len(work.L), len(work.X)
    before = after = 0.0
    for c in range(r):
        for k in range(r):
            before += X[c, p - r + k] ** 2
            work.S[c, k] = X[c, p - r + k]
        for i in range(p):
            after += _last_entries(L, i, work.S, c) ** 2
    return max(after / before, weighted)


@kernel
def _last_entries(L: Array, i: int, V: Array, c: int) -> float:
    """The last entries of row i of L, times row c of V."""
    return float(inner(L[i : i + 1, len(L) - len(V) :], 0, V, c, len(V)))


@kernel
def _reweigh(V: Array, weighted: float, work: Scratch) -> None:
    """Turn the weights V toward the largest eigenvalues of R, by a damped power step."""
    p, r = len(work.L), len(V)
    for c in range(r):
        for k in range(r):
            V[c, k] += _DAMPING * (work.X[c, p - r + k] / weighted - V[c, k])
    _normalize(V)


@kernel
def _spread(V: Array, S: Array) -> None:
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
            V[c, k] = V[c, k] / math.sqrt(total) if 0 < total < math.inf else (c == k) / math.sqrt(len(V))


@kernel
def _largest_denominator(node: Node, capacity: float, lanes: Array) -> tuple[float, float]:
    """The fractional knapsack over the scores: its price, and its value, which any price bounds from above."""
    at, count, room = node.at[0], 0, capacity
    for place in range(at.n_in, at.end):
        if lanes[COST, place] > 0:
            lanes[CROSS, count], lanes[SPARE, count] = lanes[SCORE, place] / lanes[COST, place], lanes[COST, place]
            count += 1
        else:
            room -= lanes[COST, place]
    price = _weighted_quantile(lanes[CROSS], lanes[SPARE], count, room)
    total = price * capacity
    for place in range(at.n_in):
        total += lanes[SCORE, place]
    for place in range(at.n_in, at.end):
        total += max(lanes[SCORE, place] - price * lanes[COST, place], 0.0)
    return price, max(total, 0.0) * (1 + 1e-12)


@kernel
def _weighted_quantile(ratio: Array, weight: Array, count: int, room: float) -> float:
    """The ratio at which items taken by falling ratio fill the room, by quickselect; zero if all fit."""
    low, high, price = 0, count, 0.0
    while low < high:
        pivot = ratio[(low + high) // 2]
        above, below, above_weight, equal_weight, place = low, high, 0.0, 0.0, low
        while place < below:
            if ratio[place] < pivot:
                below -= 1
                ratio[place], ratio[below] = ratio[below], ratio[place]
                weight[place], weight[below] = weight[below], weight[place]
                continue
            if ratio[place] > pivot:
                above_weight += weight[place]
                ratio[place], ratio[above] = ratio[above], ratio[place]
                weight[place], weight[above] = weight[above], weight[place]
                above += 1
            else:
                equal_weight += weight[place]
            place += 1
        if above_weight >= room:
            high, price = above, pivot
        elif above_weight + equal_weight >= room:
            return float(pivot)
        else:
            low, room = below, room - above_weight - equal_weight
    return price


@kernel
def _move(A: Array, node: Node, z: Array, slack: float, work: Scratch) -> tuple[float, bool]:
    """Move weight to the best row, from the slack or from the row that gains most, by the exact step.

    Returns the slack left, and whether L is still accurate.
    """
    at, lanes, vectors, p = node.at[0], work.lanes, work.small, len(work.L)
    gainer, best = -1, 0.0
    for place in range(at.n_in, at.end):
        if lanes[COST, place] > 0 and lanes[SCORE, place] > best * lanes[COST, place] and z[node.order[place]] < 1:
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
            step, gain = exchange(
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
def exchange(
    d_in: float, d_out: float, d_both: float, s_in: float, s_out: float, s_both: float, limit: float
) -> tuple[float, float]:
    """The best t up to `limit` for M + t (u u' - v v'), and by how much the trace falls.

    The d are u' M^-1 u, v' M^-1 v and (u' M^-1 v)^2; the s are the scores, and their cross term times u' M^-1 v.
    """
    a, b = s_in - s_out, 2 * s_both - d_in * s_out - d_out * s_in
    c, e = d_in - d_out, d_in * d_out - d_both
    root = math.sqrt(max(b * b - a * (b * c + a * e), 0.0)) - b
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
        add_multiple(L, i, -weight * vectors[slot, i] / (growth + math.sqrt(growth)), vectors, 2, p)
    return True


@kernel
def curvature(data: Data, j: int, work: Scratch) -> float:
    """Half the second derivative of the criterion in z_j, at the last relaxation."""
    p = len(work.L)
    leverage = score = 0.0
    for i in range(p):
        leverage += inner(work.L, i, data.A, j, p) ** 2
    for c in range(data.r):
        score += inner(work.X, c, data.A, j, p) ** 2
    return leverage * score
