"""Good subsets, quickly: greedy additions, then swaps."""

import math

from sosc_pyomo.solvers.bnb.kernels.jit import kernel, section
from sosc_pyomo.solvers.bnb.kernels.leaves import value_of
from sosc_pyomo.solvers.bnb.kernels.rows import TOLERANCE, propagate, surrogate
from sosc_pyomo.solvers.bnb.kernels.state import (
    COST,
    CROSS,
    CROSS_SCORE,
    LEVERAGE,
    NAMES,
    SCORE,
    Array,
    Data,
    Node,
    Rows,
    Scratch,
    Worker,
    fix,
    is_free,
)
from sosc_pyomo.solvers.bnb.kernels.table import (
    divide_by_headroom,
    measure,
    products,
    tabulate,
    update,
)

_MOST_PAIRS = 2_000_000


@section
def improve(data: Data, rows: Rows, worker: Worker, value: float) -> float:
    """Swap once in a solution of this `value`, or complete the node if the value is infinite."""
    if value < math.inf:
        return swap_once(data, rows, worker.node, value, worker.scratch)
    if complete_greedily(data, rows, worker.node, worker.relaxation.multiplier, worker.scratch):
        return value_of(data, worker.node, math.inf, worker.scratch)
    return math.inf


@section
def complete_greedily(data: Data, rows: Rows, node: Node, multiplier: Array, work: Scratch) -> bool:
    """Add the row that lowers the trace most for its cost, until none is free. False at a dead end."""
    at, lanes = node.at[0], work.lanes
    if not propagate(rows, node):
        return False
    count = at.end
    tabulate(data, node.order, at.n_in, count, 1e-3 * data.scale, work)
    for place in range(count):
        lanes[NAMES, place] = node.order[place]
    while at.n_in < at.end:
        measure(work.B, work.Y, count, lanes)
        surrogate(rows, node, multiplier, lanes[COST])
        # Many additions share one table, so that a large subset costs no more than a few dozen passes.
        for _ in range(1 + at.room // 64 * (count > 2000)):
            chosen, best = -1, -1.0
            for column in range(count):
                j = int(lanes[NAMES, column])
                if is_free(node, j):
                    cost = max(lanes[COST, node.position[j]], 1e-6)
                    gain = lanes[SCORE, column] / ((1 + lanes[LEVERAGE, column]) * cost)
                    if chosen < 0 or gain > best:
                        chosen, best = column, gain
            if chosen >= 0:
                fix(node, int(lanes[NAMES, chosen]), True)
                if not propagate(rows, node):
                    return False
        if chosen >= 0:
            update(work.B, work.Y, chosen, 1.0, count, lanes)
            at.work += 4 * count * len(work.B)
    return True


@section
def swap_once(data: Data, rows: Rows, node: Node, value: float, work: Scratch) -> float:
    """Make the best allowed swap if it improves on `value`, and return the value after that.

    The gain in the trace has a closed form. For the largest eigenvalue, the merit is the growth of
    det(c I - R) with c just above it, which is positive only for swaps that keep all below c.
    """
    at, lanes, count, p = node.at[0], work.lanes, len(node.order), len(work.B)
    tabulate(data, node.order, at.n_in, count, 1e-7 * data.scale, work)
    if not data.is_trace and not divide_by_headroom(work.Y, count, p, value * (1 + 1e-4), work):
        return value
    measure(work.B, work.Y, count, lanes)
    _sum_rows(rows, node, work.totals)
    leaving, joining, best = -1, -1, 1e-9 * value if data.is_trace else 1.0
    for out in range(data.n_prior, at.n_in, 1 + at.n_in * count // _MOST_PAIRS):
        products(work.B, out, count, lanes, CROSS)
        products(work.Y, out, count, lanes, CROSS_SCORE)
        at.work += count * (2 * p + 10)
        stay, loss = 1 - lanes[LEVERAGE, out], lanes[SCORE, out]
        for place in range(at.n_in, count):
            cross, mixed, growth = lanes[CROSS, place], lanes[CROSS_SCORE, place], 1 + lanes[LEVERAGE, place]
            determinant = growth * stay + cross * cross
            gain = lanes[SCORE, place] * stay - loss * growth + 2 * cross * mixed
            if not data.is_trace:
                gain += determinant + mixed * mixed - lanes[SCORE, place] * loss
            if (
                gain > best * determinant
                and determinant > 1e-10
                and _allows(rows, node, out, place, work.totals)
            ):
                leaving, joining, best = out, place, gain / determinant
    at.work += 3 * count * p * p
    if leaving < 0:
        return value
    _exchange(node, leaving, joining)
    trial = value_of(data, node, value * (1 - 1e-10), work)
    if trial == math.inf:
        _exchange(node, leaving, joining)
    return min(trial, value)


@kernel
def _sum_rows(rows: Rows, node: Node, totals: Array) -> None:
    for i in range(len(rows.limit)):
        totals[i] = 0.0
        for entry in range(rows.start[i], rows.start[i + 1]):
            if node.position[rows.column[entry]] < node.at[0].n_in:
                totals[i] += rows.value[entry]


@kernel
def _allows(rows: Rows, node: Node, out: int, place: int, totals: Array) -> bool:
    for i in range(len(rows.limit)):
        total = totals[i]
        for entry in range(rows.start[i], rows.start[i + 1]):
            where = node.position[rows.column[entry]]
            total += rows.value[entry] * ((where == place) - (where == out))
        if total > rows.limit[i] + TOLERANCE:
            return False
    return True


@kernel
def _exchange(node: Node, first: int, second: int) -> None:
    node.order[first], node.order[second] = node.order[second], node.order[first]
    node.position[node.order[first]], node.position[node.order[second]] = first, second
