"""The bound from the convex relaxation, with reduced-cost fixing.

For any matrix X, and any V with unit Frobenius norm (the identity, for the trace),

    criterion(z) >= trace(V' K' X)^2 / sum_j z_j |X' a_j|^2.

The largest denominator that the constraints allow gives a bound for the whole node. It is tight for
X = M(z)^-1 K V at the relaxation's optimum, but valid however roughly X was found.
"""

import numpy as np

from sosc_pyomo.solvers.bnb.kernels.algebra import append_identity, orthogonalize
from sosc_pyomo.solvers.bnb.kernels.rows import surrogate
from sosc_pyomo.solvers.bnb.kernels.state import (
    COST,
    CROSS,
    EPSILON,
    NAMES,
    PRUNED,
    SCORE,
    SPARE,
    VERDICT,
    Array,
    Data,
    Node,
    Relaxation,
    Rows,
    Scratch,
    apply_verdicts,
)
from sosc_pyomo.solvers.bnb.kernels.steps import move, reweigh, spread
from sosc_pyomo.solvers.kernels.marks import kernel
from sosc_pyomo.solvers.kernels.vectors import add_multiple, add_squares, fill, gather, inner, stop_if

# Stop once the bound could gain no more than this share of its distance to the cutoff,
_ENOUGH = 0.4
# or once the relaxation is known to be below this share of the cutoff.
HOPELESS = 0.8
_MOST_STEPS = 20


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
    ridge = 1e-5 * min(data.scale, 1 / np.sqrt(cutoff))
    _factor(node, z, ridge, work)
    if not data.is_trace:
        spread(relaxation.V, work.S)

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
        slack, is_accurate = move(data.A, node, z, slack, work)
        if not is_accurate:
            _factor(node, z, ridge, work)
        if not data.is_trace:
            reweigh(relaxation.V, weighted, work)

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
    return np.float64(max(capacity - used, 0.0))


@kernel
def _factor(node: Node, z: Array, ridge: float, work: Scratch) -> None:
    """Set L so that L' L = M(z)^-1."""
    at, B, p, count = node.at[0], work.B, len(work.B), 0
    for place in range(at.end):
        weight = 1.0 if place < at.n_in else z[node.order[place]]
        if weight > 0:
            for i in range(p):
                B[i, count] = np.sqrt(weight) * work.gathered[i, place]
            count += 1
    append_identity(B, count, ridge)
    append_identity(B, count + p, 1.0)
    orthogonalize(B, work.T, 0, p, count + p, count + 2 * p, work.alarm)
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
        stop_if(work.alarm)
        fill(work.Y, c, 0.0, count)
        for i in range(p):
            add_multiple(work.Y, c, X[c, i], work.gathered, i, count)
        add_squares(work.lanes, SCORE, 1.0, work.Y, c, count)
    # Round each score up by the most that cancellation can have lost.
    rounding = p * EPSILON * np.sqrt(size)
    for place in range(count):
        root = np.sqrt(work.lanes[SCORE, place]) + rounding * data.length[node.order[place]]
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
    return np.float64(inner(L[i : i + 1, len(L) - len(V) :], 0, V, c, len(V)))


@kernel
def _largest_denominator(node: Node, capacity: float, lanes: Array) -> tuple[float, float]:
    """The fractional knapsack over the scores: its price, and its value as that price bounds it."""
    at, count, room = node.at[0], 0, capacity
    for place in range(at.n_in, at.end):
        if lanes[COST, place] > 0:
            lanes[CROSS, count], lanes[SPARE, count] = (
                lanes[SCORE, place] / lanes[COST, place],
                lanes[COST, place],
            )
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
            return np.float64(pivot)
        else:
            low, room = below, room - above_weight - equal_weight
    return price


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
