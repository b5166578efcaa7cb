"""Annealing over structured subsets, in which a move is an exact regression of one row of H.

Fix every row but one. Let A be their gains, v its unit null vector, N their response to the errors, and
B = A^+ N. A measurement with gains g and errors y then has b = g' v and p = y - g' B, and with the best
coefficients on a set T,

    2 loss = |B|^2 + 1 / (b_T' (P_T P_T')^-1 b_T).

So the members that stay, made orthonormal, price every candidate of the row at once.
"""

import math
from typing import NamedTuple

import numpy as np

from sosc_pyomo.solvers.kernels.marks import kernel
from sosc_pyomo.solvers.kernels.vectors import (
    Array,
    Indices,
    add_multiple,
    add_squares,
    combine_rows,
    fill,
    inner,
    set_multiple,
    stop_if,
)

# The entries of `Chain.numbers`, and the rows of `Space.lanes`.
VALUE, BEST, SEED = range(3)
GAIN, VARIANCE, PART = range(3)
# The share of moves that may pass a measurement to another row.
_PASSES = 0.1


class Plant(NamedTuple):
    """A has the rows [G, D] at unit noise. Its last row is zero, and stands for no measurement.

    Row i of H may use the `sizes[i]` candidates `members[i]`, whose rows of A are the columns of
    `columns[i]`; `allowed` says the same as a table. A subset must keep `uses`' sum within `limit`.
    """

    A: Array
    allowed: Indices
    members: Indices
    sizes: Indices
    columns: Array
    uses: Array
    limit: Array


class Chain(NamedTuple):
    """Slot k holds the measurement `slots[k]`, with the coefficients h[:, k]."""

    slots: Indices
    h: Array
    best_slots: Indices
    best_h: Array
    numbers: Array


class Space(NamedTuple):
    """Work space. A row of `Q` has p, then b, then the coefficients that make it from the members."""

    earlier_h: Array
    is_used: Indices
    totals: Array
    sources: Array
    N: Array
    B: Array
    v: Array
    Q: Array
    P: Array
    lanes: Array
    alarm: Indices


@kernel
def anneal(plant: Plant, chain: Chain, space: Space, moves: int, hot: float, cold: float) -> float:
    """Make so many moves while the temperature falls from `hot` to `cold`. Returns twice the least loss."""
    slots, h, numbers, nu, n = chain.slots, chain.h, chain.numbers, len(chain.h), len(chain.slots)
    for j in range(len(plant.A)):
        space.is_used[j] = 0
    fill(space.totals, 0, 0.0, len(plant.limit))
    for k in range(n):
        _enter(plant, chain, space, k, slots[k])
    for move in range(moves):
        stop_if(space.alarm)
        temperature = hot + (cold - hot) * move / moves
        k = int(_uniform(numbers) * n)
        old, i, users = slots[k], int(_uniform(numbers) * nu), 0
        is_passed = _uniform(numbers) < _PASSES or old == len(plant.A) - 1
        while not (is_passed or plant.allowed[old, i]):
            i = int(_uniform(numbers) * nu)
        for row in range(nu):
            set_multiple(space.earlier_h, row, 1.0, h, row, n)
            h[row, k] = 0.0
            users += plant.allowed[old, row] * int(row != i and old < len(plant.A) - 1)
        _leave(plant, chain, space, k)
        _enter(plant, chain, space, k, len(plant.A) - 1)

        value = 0.0
        for row in range(nu if users else 0):
            if row != i and plant.allowed[old, row] and value < math.inf:
                value = _regress(plant, chain, space, row, -1, 0.0)
        if value < math.inf:
            value = _regress(plant, chain, space, i, k, temperature)
        is_exact = users == 0 and not is_passed
        for row in range(nu if slots[k] < len(plant.A) - 1 else 0):
            if row != i and plant.allowed[slots[k], row] and value < math.inf:
                value = _regress(plant, chain, space, row, -1, 0.0)
        # A row's own move is drawn from the heat bath. Any other is judged by Metropolis' rule.
        if value < (math.inf if is_exact else numbers[VALUE] * (1 - temperature * np.log(_uniform(numbers)))):
            numbers[VALUE] = value
        else:
            _leave(plant, chain, space, k)
            _enter(plant, chain, space, k, old)
            for row in range(nu):
                set_multiple(h, row, 1.0, space.earlier_h, row, n)
        if numbers[VALUE] < numbers[BEST]:
            numbers[BEST] = numbers[VALUE]
            for row in range(nu):
                set_multiple(chain.best_h, row, 1.0, h, row, n)
            for slot in range(n):
                chain.best_slots[slot] = slots[slot]
    return np.float64(numbers[BEST])


@kernel
def _uniform(numbers: Array) -> float:
    """Park and Miller's generator, whose products a float holds exactly."""
    numbers[SEED] = int(numbers[SEED]) * 48271 % 2147483647
    return np.float64(numbers[SEED] / 2147483647)


@kernel
def _enter(plant: Plant, chain: Chain, space: Space, k: int, j: int) -> None:
    """Put measurement j in slot k. Its row of `sources` has its gains, disturbances and own noise."""
    p = plant.A.shape[1]
    chain.slots[k], space.is_used[j] = j, j < len(plant.A) - 1
    add_multiple(space.totals, 0, 1.0, plant.uses, j, len(plant.limit))
    set_multiple(space.sources, k, 1.0, plant.A, j, p)
    space.sources[k, p + k] = 1.0


@kernel
def _leave(plant: Plant, chain: Chain, space: Space, k: int) -> None:
    space.is_used[chain.slots[k]] = 0
    add_multiple(space.totals, 0, -1.0, plant.uses, chain.slots[k], len(plant.limit))


@kernel
def _regress(plant: Plant, chain: Chain, space: Space, i: int, empty: int, temperature: float) -> float:
    """Give row i its best coefficients, after drawing a measurement for the slot `empty` if there is one."""
    Q, n, width = space.Q, len(chain.slots), space.sources.shape[1]
    fixed = _eliminate(chain, space, i)
    if not fixed < math.inf:
        return math.inf
    kept, information = 0, 0.0
    for k in range(n):
        if plant.allowed[chain.slots[k], i] and chain.slots[k] < len(plant.A) - 1:
            information += _append(space, kept, k) ** 2
            kept += 1
    if empty >= 0:
        j = _draw(plant, chain, space, i, kept, fixed, information, temperature)
        if j < 0:
            return math.inf
        _enter(plant, chain, space, empty, j)
        if j < len(plant.A) - 1:
            information += _append(space, kept, empty) ** 2
            kept += 1
    if not information > 1e-30:
        return math.inf
    combine_rows(Q, n, Q, width, Q, kept, width + 1 + n)
    for k in range(n):
        chain.h[i, k] = Q[n, width + 1 + k] / information
    return np.float64(fixed + 1 / information)


@kernel
def _eliminate(chain: Chain, space: Space, i: int) -> float:
    """Set v and B for the rows other than i, and return |B|^2. B begins with A^+ A, which is cleared."""
    N, B, v, h = space.N, space.B, space.v, chain.h
    (nu, n), width, count = h.shape, space.sources.shape[1], 0
    for row in range(nu):
        if row != i:
            fill(N, count, 0.0, width)
            for k in range(n):
                if h[row, k] != 0:
                    add_multiple(N, count, h[row, k], space.sources, k, width)
            before = inner(N, count, N, count, nu)
            for earlier in range(count):
                add_multiple(N, count, -inner(N, count, N, earlier, nu), N, earlier, width)
            square = inner(N, count, N, count, nu)
            if not square > 1e-16 * before:
                return math.inf
            set_multiple(N, count, 1 / np.sqrt(square), N, count, width)
            count += 1
    total, least = 0.0, 0
    for c in range(nu):
        combine_rows(B, c, N, c, N, count, width)
        least = c if B[c, c] < B[least, least] else least
    for c in range(nu):
        v[c, 0] = ((1.0 if c == least else 0.0) - B[least, c]) / np.sqrt(1 - B[least, least])
    for c in range(nu):
        fill(B, c, 0.0, nu)
        total += inner(B, c, B, c, width)
    return np.float64(total)


@kernel
def _append(space: Space, kept: int, k: int) -> float:
    """Make slot k's p orthonormal to those before it, and return its b."""
    Q, sources, nu, width = space.Q, space.sources, len(space.B), space.sources.shape[1]
    whole = Q.shape[1]
    fill(Q, kept, 0.0, whole)
    set_multiple(Q, kept, 1.0, sources, k, width)
    for c in range(nu):
        add_multiple(Q, kept, -sources[k, c], space.B, c, width)
        Q[kept, width] += sources[k, c] * space.v[c, 0]
    fill(Q, kept, 0.0, nu)
    Q[kept, width + 1 + k] = 1.0
    before = inner(Q, kept, Q, kept, width)
    for earlier in range(kept):
        add_multiple(Q, kept, -inner(Q, kept, Q, earlier, width), Q, earlier, whole)
    # A combination that another row already is has neither error nor gain, and adds nothing.
    square = inner(Q, kept, Q, kept, width)
    set_multiple(Q, kept, 1 / np.sqrt(square) if square > 1e-14 * (1 + before) else 0.0, Q, kept, whole)
    return np.float64(Q[kept, width])


@kernel
def _draw(
    plant: Plant,
    chain: Chain,
    space: Space,
    i: int,
    kept: int,
    fixed: float,
    information: float,
    temperature: float,
) -> int:
    """Row i's allowed candidate whose loss, blurred by the temperature, is least; or else -1."""
    P, Q, lanes, columns, count = space.P, space.Q, space.lanes, plant.columns[i], plant.sizes[i]
    nu, p, width = len(space.B), plant.A.shape[1], space.sources.shape[1]
    combine_rows(lanes, GAIN, space.v, 0, columns, nu, count)
    fill(lanes, VARIANCE, 1.0, count)
    # The candidates' -p, entry by entry. The noise of a slot that no other row uses is not in it.
    entries = 0
    for entry in range(nu, width):
        is_needed = entry < p
        for c in range(nu):
            is_needed = is_needed or space.B[c, entry] != 0
        if is_needed:
            combine_rows(P, entries, space.B, entry, columns, nu, count)
            if entry < p:
                add_multiple(P, entries, -1.0, columns, entry, count)
            add_squares(lanes, VARIANCE, 1.0, P, entries, count)
            for member in range(kept):
                P[entries, count + member] = Q[member, entry]
            entries += 1
    for member in range(kept):
        combine_rows(lanes, PART, P, count + member, P, entries, count)
        add_multiple(lanes, GAIN, Q[member, width], lanes, PART, count)
        add_squares(lanes, VARIANCE, -1.0, lanes, PART, count)

    chosen, least = -1, math.inf
    for column in range(count):
        value = fixed + 1 / (information + lanes[GAIN, column] ** 2 / max(lanes[VARIANCE, column], 1.0))
        if value * (1 - 8 * temperature) < least and not space.is_used[plant.members[i, column]]:
            if temperature > 0:
                value *= np.exp(temperature * np.log(-np.log(_uniform(chain.numbers))))
            if value < least and _fits(plant, space, plant.members[i, column]):
                chosen, least = plant.members[i, column], value
    return chosen


@kernel
def _fits(plant: Plant, space: Space, j: int) -> bool:
    for rule in range(len(plant.limit)):
        if space.totals[0, rule] + plant.uses[j, rule] > plant.limit[rule]:
            return False
    return True
