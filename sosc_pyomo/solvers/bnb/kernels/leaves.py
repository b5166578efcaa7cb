"""The exact value of a solution, under whatever failures it has to survive."""

import math

from sosc_pyomo.solvers.bnb.kernels.algebra import append_identity, orthogonalize
from sosc_pyomo.solvers.bnb.kernels.state import LEVERAGE, SCORE, Data, Indices, Node, Scratch
from sosc_pyomo.solvers.bnb.kernels.table import criterion, inverse_size, measure, respond, spans
from sosc_pyomo.solvers.kernels.marks import kernel
from sosc_pyomo.solvers.kernels.vectors import gather


@kernel
def value_of(data: Data, node: Node, cutoff: float, work: Scratch) -> float:
    """The criterion of the rows that are in, if they are a solution that beats the cutoff; else infinity."""
    count, failed = node.at[0].n_in, work.failed
    node.at[0].work += count * len(work.B) ** 2
    value = criterion(data, node.order, count, cutoff, work)
    if value == math.inf or not spans(data, node.order, count, work):
        return math.inf
    # All failures but the last are enumerated, as rising places in `failed`.
    earlier = min(data.failures, count - data.n_prior) - 1
    for k in range(earlier):
        failed[k] = data.n_prior + k
    while earlier >= 0:
        node.at[0].work += count * len(work.B) ** 2
        left = without(node.order, count, failed, earlier, work.rest)
        value = max(value, _after_one_more(data, left, cutoff, work))
        k = earlier - 1
        while k >= 0 and failed[k] == count - earlier + k:
            k -= 1
        if k < 0 or value >= cutoff:
            break
        failed[k] += 1
        for later in range(k + 1, earlier):
            failed[later] = failed[later - 1] + 1
    return value if value < cutoff else math.inf


@kernel
def without(order: Indices, count: int, places: Indices, n_places: int, rest: Indices) -> int:
    """Copy the first `count` of `order` to `rest`, but for those at the first `n_places` of `places`."""
    left = 0
    for place in range(count):
        is_kept = True
        for k in range(n_places):
            is_kept = is_kept and places[k] != place
        if is_kept:
            rest[left] = order[place]
            left += 1
    return left


@kernel
def _after_one_more(data: Data, count: int, cutoff: float, work: Scratch) -> float:
    """The worst trace after one of `rest` fails, or zero if only survival counts; infinite if fatal."""
    B, lanes, rest, p, r = work.B, work.lanes, work.rest, len(work.B), data.r
    if not spans(data, rest, count, work):
        return math.inf
    if data.worst_failure:
        gather(data.A, rest, count, B)
        append_identity(B, count, 1.0)
        orthogonalize(B, work.T, 0, p, count, count + p, work.alarm)
    respond(B, count, work.Y)
    measure(B, work.Y, count, lanes)
    trace = worst = 0.0
    for c in range(r):
        trace += work.Y[c, count + p - r + c]
    doubtful = 1e-4 if data.worst_failure else 1e-8 + 1e-13 * inverse_size(B, count)
    for place in range(data.n_prior, count):
        remainder = 1 - lanes[LEVERAGE, place]
        if remainder > doubtful:
            worst = max(worst, trace + lanes[SCORE, place] / remainder)
            continue
        rest[place], rest[count - 1] = rest[count - 1], rest[place]
        if not spans(data, rest, count - 1, work):
            return math.inf
        if data.worst_failure:
            worst = max(worst, criterion(data, rest, count - 1, cutoff, work))
        rest[place], rest[count - 1] = rest[count - 1], rest[place]
    return worst if data.worst_failure else 0.0
