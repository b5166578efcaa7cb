"""The linear constraints: what they force at a node, and one knapsack row that they imply."""

import numpy as np

from sosc_pyomo.solvers.bnb.kernels.state import (
    PRUNED,
    TIGHTENED,
    UNCHANGED,
    Array,
    Node,
    Relaxation,
    Rows,
    fix,
    is_free,
)
from sosc_pyomo.solvers.kernels.marks import kernel

TOLERANCE = 1e-9


@kernel
def propagate(rows: Rows, node: Node) -> bool:
    """Fix what the constraints force, and set `room`, how many more rows fit. False if infeasible."""
    at = node.at[0]
    outcome = TIGHTENED
    while outcome == TIGHTENED:
        free, needed = at.end - at.n_in, rows.fewest - at.n_in
        at.room = min(rows.most - at.n_in, free)
        if at.room < max(needed, 0):
            return False
        if at.room == 0:
            at.end = at.n_in
        elif needed == free:
            at.n_in, at.room = at.end, 0
        outcome = UNCHANGED
        for i in range(len(rows.limit)):
            outcome = _propagate_row(rows, i, node)
            if outcome != UNCHANGED:
                break
    return outcome != PRUNED


@kernel
def _propagate_row(rows: Rows, i: int, node: Node) -> int:
    at = node.at[0]
    first, last = rows.start[i], rows.start[i + 1]
    slack, outside = rows.limit[i] + TOLERANCE, at.end - at.n_in
    for entry in range(first, last):
        if node.position[rows.column[entry]] < at.n_in:
            slack -= rows.value[entry]
        elif is_free(node, rows.column[entry]):
            outside -= 1

    # The completion that uses least of the row: every negative entry, then the smallest still needed.
    needed, taken, dearest, next_negative, cut = rows.fewest - at.n_in - outside, 0, 0.0, 0.0, last
    for entry in range(first, last):
        if is_free(node, rows.column[entry]):
            value = rows.value[entry]
            if taken >= (at.room if value < 0 else needed):
                next_negative, cut = min(value, 0.0), entry
                break
            slack, taken, dearest = slack - value, taken + 1, max(value, 0.0)
    if slack < 0:
        return PRUNED

    outcome, left = UNCHANGED, slack
    for entry in range(first, last):
        j, value = rows.column[entry], rows.value[entry]
        if is_free(node, j):
            if entry >= cut and value <= left:
                left, taken = left - value, taken + 1
            if entry >= cut and value - dearest > slack:
                fix(node, j, False)
                outcome = TIGHTENED
            elif entry < cut and next_negative - value > slack:
                fix(node, j, True)
                outcome = TIGHTENED
    at.room = min(at.room, taken + outside)
    return outcome


@kernel
def surrogate(rows: Rows, node: Node, multiplier: Array, cost: Array) -> float:
    """Add up the count and the rows times their multipliers: the capacity, and each free row's `cost`."""
    at = node.at[0]
    base = 1.0 if rows.most < len(node.order) else 0.0
    capacity = base * at.room
    for place in range(at.n_in, at.end):
        cost[place] = base
    for i in range(len(rows.limit)):
        if multiplier[i] > 0:
            capacity += multiplier[i] * (rows.limit[i] + TOLERANCE)
            for entry in range(rows.start[i], rows.start[i + 1]):
                place = node.position[rows.column[entry]]
                if place < at.n_in:
                    capacity -= multiplier[i] * rows.value[entry]
                elif place < at.end:
                    cost[place] += multiplier[i] * rows.value[entry]
    return np.float64(capacity)


@kernel
def adjust_multipliers(rows: Rows, node: Node, relaxation: Relaxation) -> float:
    """Raise the multipliers of the rows that z breaks, and lower the others. Returns the worst breach.

    A step grows while its sign holds and halves when it turns, so no step size has to be known.
    """
    at, worst = node.at[0], 0.0
    for i in range(len(rows.limit)):
        breach = -rows.limit[i]
        for entry in range(rows.start[i], rows.start[i + 1]):
            j = rows.column[entry]
            if node.position[j] < at.end:
                breach += rows.value[entry] * (1.0 if node.position[j] < at.n_in else relaxation.z[j])
        worst = max(worst, breach)
        multiplier, previous = relaxation.multiplier[i], relaxation.step[i]
        if breach > 1e-3 or (breach < -1e-3 and multiplier > 0):
            size = 0.1 if previous == 0 else abs(previous) * (1.5 if previous * breach > 0 else 0.5)
            relaxation.step[i] = min(max(size, 1e-3), 0.5) * (1 if breach > 0 else -1)
            relaxation.multiplier[i] = min(
                max(multiplier + relaxation.step[i] * (0.3 + multiplier), 0.0), 1e4
            )
    return np.float64(worst)
