"""Depth-first search that can pause after any node."""

import math
from typing import Any

from sosc_pyomo.solvers.bnb.kernels.convex import HOPELESS, curvature, relax
from sosc_pyomo.solvers.bnb.kernels.downward import downward
from sosc_pyomo.solvers.bnb.kernels.leaves import value_of
from sosc_pyomo.solvers.bnb.kernels.rows import adjust_multipliers, propagate
from sosc_pyomo.solvers.bnb.kernels.state import (
    ADDITION,
    CONVEX,
    PRUNED,
    REMOVAL,
    UNCHANGED,
    UPWARD,
    Data,
    Node,
    Relaxation,
    Rows,
    Scratch,
    Side,
    Stack,
    Worker,
    fix,
)
from sosc_pyomo.solvers.bnb.kernels.upward import upward
from sosc_pyomo.solvers.kernels.marks import kernel, section

_ROUNDS, _ROOT_ROUNDS = 2, 50
# With more eigenvalues than this, the convex bound costs more than it gains over the downward one.
_MOST_EIGENVALUES = 8


@kernel
def search(data: Data, rows: Rows, worker: Worker, side: Side, cutoff: float, budget: int) -> float:
    """Search until the work done reaches `budget`, no node is left, or a leaf beats the cutoff.

    Returns that leaf's value, with its rows first in the node's order, or else infinity.
    """
    node, relaxation, stack, _, _, work = worker
    at = node.at[0]
    while at.work < budget and (at.is_open or at.depth > 0):
        if not at.is_open:
            _pop(node, relaxation, stack)
        at.nodes += 1
        at.work += 500
        at.is_open = at.bound < cutoff and _tighten(data, rows, worker, side, cutoff)
        if at.is_open and at.n_in == at.end:
            at.is_open = False
            value = value_of(data, node, cutoff, work)
            if value < cutoff:
                return value
        elif at.is_open:
            _push(node, relaxation, stack)
            fix(node, at.choice, at.include != 0)
    return math.inf


@section
def _tighten(data: Data, rows: Rows, worker: Worker, side: Side, cutoff: float) -> bool:
    """Apply the bounds until none fixes another row, then choose the branch. False if the node is pruned."""
    node, relaxation, _, tables, pauses, work = worker
    at = node.at[0]
    seen_side = seen_downward = seen_upward = -1
    has_addition, most_work = False, at.work + 400_000_000
    rounds = _ROUNDS if at.nodes > 1 else _ROOT_ROUNDS
    at.promise = 0.0
    while propagate(rows, node):
        free, level = at.end - at.n_in, min(at.room, pauses.shape[1] - 1)
        outcome = UNCHANGED
        if side.limit < math.inf and at.end != seen_side:
            seen_side = at.end
            outcome = downward(side.data, node, side.tables, side.limit, side.scratch)
        elif free == 0:
            return True
        elif at.end != seen_downward and (free <= 4 * at.room + 2 * data.r or cutoff == math.inf):
            seen_downward = at.end
            outcome = downward(data, node, tables, cutoff, work)
            if not data.is_trace and data.r > _MOST_EIGENVALUES and at.nodes > 1:
                rounds = 0
        elif at.n_in != seen_upward and at.room <= data.r and data.prior_suffices and cutoff < math.inf:
            seen_upward, has_addition = at.n_in, _is_due(pauses[UPWARD, level])
            if has_addition:
                outcome = upward(data, node, cutoff, work)
                has_addition = at.n_in < at.end and work.merit[ADDITION, node.order[at.n_in]] > 0
                _rest(pauses[UPWARD, level], outcome != UNCHANGED, 8)
        elif rounds > 0 and cutoff < math.inf and (at.promise > 0 or _is_due(pauses[CONVEX, level])):
            is_first = at.promise == 0
            outcome, unfinished = relax(data, rows, node, relaxation, cutoff, at.nodes == 1, work)
            if is_first:
                _rest(pauses[CONVEX, level], outcome == PRUNED or at.promise >= HOPELESS, 32)
            if outcome != PRUNED and adjust_multipliers(rows, node, relaxation) > 0.02:
                unfinished = True
            rounds = rounds - 1 if unfinished and at.work < most_work else 0
        else:
            merit_row = -1
            if at.promise < HOPELESS:
                if has_addition and 2 * at.room <= free:
                    merit_row = ADDITION
                elif seen_downward == at.end:
                    merit_row = REMOVAL
            _choose(data, node, relaxation, cutoff, merit_row, work)
            return True
        if outcome == PRUNED:
            return False
    return False


@kernel
def _is_due(pause: Any) -> bool:
    pause.left -= 1
    return bool(pause.left < 0)


@kernel
def _rest(pause: Any, has_helped: bool, longest: int) -> None:
    """A bound that keeps failing at some depth is tried there ever more rarely."""
    pause.length = 0 if has_helped else min(pause.length + 1, 2 * longest)
    pause.left = pause.length // 2


@kernel
def _choose(
    data: Data, node: Node, relaxation: Relaxation, cutoff: float, merit_row: int, work: Scratch
) -> None:
    """Branch on the row that the most useful bound cares most about, so that one branch dies early."""
    at, best = node.at[0], -math.inf
    at.choice, at.include = node.order[at.n_in], merit_row != ADDITION and cutoff < math.inf
    for place in range(at.n_in, at.end):
        j = node.order[place]
        z = relaxation.z[j]
        if cutoff == math.inf:
            # With nothing to beat yet, drop the least useful row: that is the likeliest way to a solution.
            merit = -work.merit[REMOVAL, j]
        elif merit_row >= 0:
            merit = work.merit[merit_row, j]
        elif 0 < z < 1:
            merit = z * (1 - z) ** 0.3 * curvature(data, j, work)
        else:
            merit = z - 2
        if merit > best:
            best, at.choice = merit, j


@kernel
def _push(node: Node, relaxation: Relaxation, stack: Stack) -> None:
    """Keep the branch that is not taken now."""
    at = node.at[0]
    frame = stack.frames[at.depth]
    frame.n_in, frame.end, frame.bound, frame.table = at.n_in, at.end, at.bound, at.table
    frame.choice, frame.include, frame.n_support = at.choice, not at.include, 0
    for place in range(at.n_in, at.end):
        j = node.order[place]
        if relaxation.z[j] > 0 and frame.n_support < stack.support.shape[1]:
            stack.support[at.depth, frame.n_support] = j
            stack.weights[at.depth, frame.n_support] = relaxation.z[j]
            frame.n_support += 1
    for c in range(len(relaxation.V)):
        for k in range(len(relaxation.V)):
            stack.V[at.depth, c, k] = relaxation.V[c, k]
    at.depth += 1


@kernel
def _pop(node: Node, relaxation: Relaxation, stack: Stack) -> None:
    at = node.at[0]
    at.depth -= 1
    frame = stack.frames[at.depth]
    at.n_in, at.end, at.bound, at.table = frame.n_in, frame.end, frame.bound, frame.table
    # Where the support was too large to store, the last point searched is the better start.
    if frame.n_support < stack.support.shape[1]:
        for place in range(at.n_in, at.end):
            relaxation.z[node.order[place]] = 0.0
    for entry in range(frame.n_support):
        relaxation.z[stack.support[at.depth, entry]] = stack.weights[at.depth, entry]
    for c in range(len(relaxation.V)):
        for k in range(len(relaxation.V)):
            relaxation.V[c, k] = stack.V[at.depth, c, k]
    fix(node, frame.choice, frame.include != 0)
