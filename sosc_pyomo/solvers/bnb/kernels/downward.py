"""The downward bound: no subset does better than all the rows that remain (Kariwala and Cao 2009, 2010).

So a row without which the rest would reach the cutoff must be in. The table of what each row's
removal costs comes from an ancestor's by rank-one updates, for as long as those stay accurate.
"""

import math

from sosc_pyomo.solvers.bnb.kernels.algebra import append_identity, copy_rows, orthogonalize
from sosc_pyomo.solvers.bnb.kernels.leaves import without
from sosc_pyomo.solvers.bnb.kernels.state import (
    CROSS,
    CROSS_SCORE,
    EPSILON,
    LEVERAGE,
    NAMES,
    PRUNED,
    REMOVAL,
    SCORE,
    VERDICT,
    Data,
    Node,
    Scratch,
    Tables,
    apply_verdicts,
)
from sosc_pyomo.solvers.bnb.kernels.table import (
    divide_by_headroom,
    inverse_size,
    measure,
    products,
    respond,
    spans,
    update,
)
from sosc_pyomo.solvers.kernels.marks import kernel
from sosc_pyomo.solvers.kernels.vectors import gather

_MOST_UPDATES, _LARGEST_ERROR, _DOUBTFUL = 4, 1e-6, 1e-9


@kernel
def downward(data: Data, node: Node, tables: Tables, cutoff: float, work: Scratch) -> int:
    """Fix rows in, and note in `merit` how near each of the others came to that, where 1 fixes it."""
    at, lanes, p, r = node.at[0], work.lanes, data.A.shape[1], data.r
    slot = at.end % len(tables.about)
    about, B, Y, members = tables.about[slot], tables.B[slot], tables.Y[slot], tables.members[slot]
    if not _inherit(node, tables, slot, work):
        _build(data, node, tables, slot, work)
        if not about.error < _LARGEST_ERROR and not spans(data, node.order, at.end, work):
            return PRUNED
    at.table, count = slot, about.count
    at.work += (count + p) * (p + r * (1 if data.is_trace else r))

    target = min(cutoff, 1e100) * (1 + 1e-10 + 10 * about.error)
    headroom = target
    if data.is_trace:
        for c in range(r):
            headroom -= Y[c, count + p - r + c]
        measure(B, Y, count, lanes)
    elif divide_by_headroom(Y, count, p, target, work):
        headroom = 1.0
        measure(B, work.Y, count, lanes)
    else:
        headroom = 0.0
    if headroom <= 0:
        return PRUNED

    # With this allowance for rounding in b_j, each ratio errs by less than the target's margin.
    allowance = 1e-13 + 5 * about.error
    # A direction that the criterion does not weigh can go unseen at no cost, so it needs its own check.
    checks_rank = data.failures > 0 or not data.prior_suffices or cutoff == math.inf
    for column in range(count):
        j = members[column]
        if j >= data.n_prior and (node.position[j] >= at.n_in or data.failures > 0):
            remainder = max(1 - lanes[LEVERAGE, column], 0.0)
            work.merit[REMOVAL, j] = lanes[SCORE, column] / ((remainder + allowance) * headroom)
            is_needed = is_fatal = work.merit[REMOVAL, j] >= 1
            if not data.worst_failure and (data.failures > 0 or not is_needed):
                is_fatal = (
                    checks_rank and remainder < _DOUBTFUL + allowance and _is_critical(data, node, j, j, work)
                )
            if is_fatal and data.failures > 0:
                return PRUNED
            lanes[VERDICT, node.position[j]] = is_needed or is_fatal
    if data.failures > 0 and not _survives_pairs(data, node, tables, headroom, work):
        return PRUNED
    return apply_verdicts(node, lanes[VERDICT], lanes[NAMES])


@kernel
def _survives_pairs(data: Data, node: Node, tables: Tables, headroom: float, work: Scratch) -> bool:
    """If losing two rows together is fatal, one failure needs both of them in, and two cannot be met."""
    at, lanes, slot = node.at[0], work.lanes, node.at[0].table
    count, members, allowance = (
        tables.about[slot].count,
        tables.members[slot],
        1e-13 + 20 * tables.about[slot].error,
    )
    for column in range(count):
        j = members[column]
        if j < data.n_prior or (
            data.failures == 1 and (node.position[j] < at.n_in or lanes[VERDICT, node.position[j]])
        ):
            continue
        products(tables.B[slot], column, count, lanes, CROSS)
        products(tables.Y[slot], column, count, lanes, CROSS_SCORE)
        at.work += count * (len(work.B) + data.r + 10)
        stay = 1 - lanes[LEVERAGE, column]
        for other in range(count):
            if members[other] >= data.n_prior and other != column:
                cross, other_stay = lanes[CROSS, other], 1 - lanes[LEVERAGE, other]
                determinant = max(stay * other_stay - cross * cross, 0.0)
                rise = (
                    lanes[SCORE, column] * other_stay
                    + lanes[SCORE, other] * stay
                    + 2 * cross * lanes[CROSS_SCORE, other]
                )
                if (data.worst_failure and rise >= headroom * (determinant + allowance)) or (
                    determinant < _DOUBTFUL + allowance and _is_critical(data, node, j, members[other], work)
                ):
                    if data.failures > 1:
                        return False
                    lanes[VERDICT, node.position[j]] = 1.0
                    break
    return True


@kernel
def _is_critical(data: Data, node: Node, j: int, k: int, work: Scratch) -> bool:
    """Whether the remaining rows other than j and k leave a coordinate undetermined."""
    work.failed[0], work.failed[1] = node.position[j], node.position[k]
    node.at[0].work += node.at[0].end * len(work.B) ** 2
    return not spans(data, work.rest, without(node.order, node.at[0].end, work.failed, 2, work.rest), work)


@kernel
def _build(data: Data, node: Node, tables: Tables, slot: int, work: Scratch) -> None:
    count, p, B, longest = node.at[0].end, data.A.shape[1], tables.B[slot], 0.0
    gather(data.A, node.order, count, B)
    append_identity(B, count, 1.0)
    orthogonalize(B, work.T, 0, p, count, count + p, work.alarm)
    respond(B, count, tables.Y[slot])
    for place in range(count):
        tables.members[slot, place] = node.order[place]
        longest = max(longest, data.length[node.order[place]])
    tables.about[slot].count = count
    tables.about[slot].error = p * EPSILON * inverse_size(B, count) * longest
    node.at[0].work += (count + p) * p * p


@kernel
def _inherit(node: Node, tables: Tables, slot: int, work: Scratch) -> bool:
    """Make this slot's table from the last one on the path; False if that is gone, or too far off."""
    at = node.at[0]
    source, about = tables.about[at.table], tables.about[slot]
    count, kept, removed = source.count, 0, 0
    for column in range(count):
        j = tables.members[at.table, column]
        if j >= 0:
            kept += int(node.position[j] < at.end)
            removed += int(node.position[j] >= at.end)
    if kept < at.end or removed > _MOST_UPDATES:
        return False
    B, Y, width = tables.B[slot], tables.Y[slot], count + tables.B.shape[1]
    copy_rows(tables.B[at.table], B, width)
    copy_rows(tables.Y[at.table], Y, width)
    about.count, about.error = count, source.error
    for column in range(count):
        j = tables.members[at.table, column]
        tables.members[slot, column] = j
        if j >= 0 and node.position[j] >= at.end:
            tables.members[slot, column] = -1
            about.error /= max(update(B, Y, column, -1.0, width, work.lanes), 0.0)
            at.work += 3 * width * len(B)
            if not about.error < _LARGEST_ERROR:
                return False
    return True
