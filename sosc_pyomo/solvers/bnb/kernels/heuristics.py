"""Good subsets, quickly: greedy additions, then swaps, then a tabu search (Glover 1989)."""

import math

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
    criterion,
    divide_by_headroom,
    measure,
    products,
    tabulate,
    update,
)
from sosc_pyomo.solvers.kernels.marks import kernel, section
from sosc_pyomo.solvers.kernels.vectors import stop_if

_MOST_PAIRS = 2_000_000


@kernel
def improve(data: Data, rows: Rows, worker: Worker, value: float, swaps: int) -> float:
    """Seek a solution below this `value`, by swaps; or complete the node if the value is infinite."""
    if value < math.inf:
        return swap(data, rows, worker.node, value, swaps, worker.scratch)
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
        stop_if(work.alarm)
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
def swap(data: Data, rows: Rows, node: Node, record: float, swaps: int, work: Scratch) -> float:
    """Make the best allowed swap, up to `swaps` times and even uphill, until the value is below `record`.

    With no `swaps`, one is made only if it helps. Returns the value if it is below `record`, and else that.
    """
    at, lanes, count, p = node.at[0], work.lanes, len(node.order), len(work.B)
    value, is_tabulated = record, False
    for _ in range(max(swaps, 1)):
        if not is_tabulated:
            if swaps > 0:
                value = criterion(data, node.order, at.n_in, math.inf, work)
            tabulate(data, node.order, at.n_in, count, 1e-7 * data.scale, work)
            at.work += 3 * count * p * p
            headroom = 1.3 if swaps > 0 else 1 + 1e-4
            if not (data.is_trace or divide_by_headroom(work.Y, count, p, value * headroom, work)):
                break
        measure(work.B, work.Y, count, lanes)
        _sum_rows(rows, node, work.totals)
        least = (-math.inf if swaps > 0 else 1e-9 * value) if data.is_trace else (0.0 if swaps > 0 else 1.0)
        leaving, joining, gain = _best_swap(data, rows, node, least, value - record * (1 - 1e-9), work)
        if leaving < 0:
            break
        _exchange(node, leaving, joining)
        if swaps == 0:
            trial = value_of(data, node, record * (1 - 1e-10), work)
            if trial == math.inf:
                _exchange(node, leaving, joining)
            return min(trial, record)

        # Tenures that vary keep the search out of cycles.
        at.swaps, at.idle = at.swaps + 1, at.idle + 1
        draw = at.swaps * at.swaps % 1009
        work.barred[node.order[joining]] = at.swaps + min(5 + draw % 8, (count - at.n_in) // 2)
        work.barred[node.order[leaving]] = at.swaps + min(draw // 8 % 4, (at.n_in - data.n_prior) // 2)
        is_tabulated = data.is_trace and _swap_columns(work, leaving, joining, count)
        at.work += 6 * count * p
        value = value - gain if is_tabulated else criterion(data, node.order, at.n_in, math.inf, work)
        if value < record * (1 - 1e-9):
            trial, is_tabulated = value_of(data, node, record * (1 - 1e-10), work), False
            if trial < math.inf:
                at.idle = 0
                return trial
    else:
        return record
    at.idle += swaps
    return record


@section
def _best_swap(
    data: Data, rows: Rows, node: Node, least: float, excess: float, work: Scratch
) -> tuple[int, int, float]:
    """The places of the pair that gains most, and over `least`. A barred row must gain over `excess`.

    The gain in the trace has a closed form. For the largest eigenvalue, it is the growth of
    det(c I - R) with c above that, which is positive only for swaps that keep all below c.
    """
    at, lanes, count = node.at[0], work.lanes, len(node.order)
    leaving, joining, best = -1, -1, least
    for out in range(data.n_prior, at.n_in, 1 + at.n_in * count // _MOST_PAIRS):
        stop_if(work.alarm)
        products(work.B, out, count, lanes, CROSS)
        products(work.Y, out, count, lanes, CROSS_SCORE)
        at.work += count * (2 * len(work.B) + 10)
        stay, loss = 1 - lanes[LEVERAGE, out], lanes[SCORE, out]
        for place in range(at.n_in, count):
            cross, mixed, growth = lanes[CROSS, place], lanes[CROSS_SCORE, place], 1 + lanes[LEVERAGE, place]
            determinant = growth * stay + cross * cross
            gain = lanes[SCORE, place] * stay - loss * growth + 2 * cross * mixed
            if not data.is_trace:
                gain += determinant + mixed * mixed - lanes[SCORE, place] * loss
            if gain > best * determinant and determinant > 1e-10:
                is_barred = max(work.barred[node.order[out]], work.barred[node.order[place]]) > at.swaps
                if is_barred and not (data.is_trace and gain > excess * determinant):
                    continue
                if _allows(rows, node, out, place, work.totals):
                    leaving, joining, best = out, place, gain / determinant
    return leaving, joining, best


@section
def _swap_columns(work: Scratch, leaving: int, joining: int, count: int) -> bool:
    """Bring the table up to date with a swap. False if that loses too many digits."""
    B, Y = work.B, work.Y
    rise = update(B, Y, joining, 1.0, count, work.lanes)
    fall = update(B, Y, leaving, -1.0, count, work.lanes)
    for i in range(len(B)):
        B[i, leaving], B[i, joining] = B[i, joining], B[i, leaving]
    for c in range(len(Y)):
        Y[c, leaving], Y[c, joining] = Y[c, joining], Y[c, leaving]
    return bool(rise < 1e6 and fall > 1e-6)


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
            total += rows.value[entry] * (int(where == place) - int(where == out))
        if total > rows.limit[i] + TOLERANCE:
            return False
    return True


@kernel
def _exchange(node: Node, first: int, second: int) -> None:
    node.order[first], node.order[second] = node.order[second], node.order[first]
    node.position[node.order[first]], node.position[node.order[second]] = first, second
