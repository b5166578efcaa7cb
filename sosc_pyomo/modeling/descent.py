"""Newton's method, descent and continuation, on a stack of `Tangents`.

Each function returns new tangents, and for each point whether it succeeded. No point depends on another.
"""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.modeling.reduced_step import Quadratic, keeps_limits, shortest_step
from sosc_pyomo.modeling.smooth import Flags, SmoothProgram
from sosc_pyomo.modeling.tangents import Tangents

Found = tuple[Tangents, Flags]
# Lengths of steps, as shares of the variables' sizes.
NEAR, _CONVERGED, _ROUNDING = 0.03, 1e-8, 1e-6
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 0.3, 10.0, 1e-9
_SHORTEST_STRIDE = 1e-4
_MOST_STEPS, _MOST_ROUNDS = 12, 200


def step_length(here: Tangents, step: Array) -> Array:
    return np.asarray((np.abs(step) / np.maximum(here.size, np.abs(here.x + step))).max(axis=1))


@np.errstate(all="ignore")
def newton(
    program: SmoothProgram,
    here: Tangents,
    *,
    minimize: bool,
    on_branch: bool = False,
    may_violate: bool = False,
) -> Found:
    """Full steps to a point that meets the optimality conditions, or else shortest steps to a feasible one.

    With `on_branch`, each step must be at most half of the last: steps that shrink more slowly may be on
    their way to another branch of solutions. With `may_violate`, only the held limits count.
    """
    found, succeeded = here[np.arange(len(here))], np.zeros(len(here), dtype=bool)
    live, previous = np.arange(len(here)), np.full(len(here), np.inf)
    taken, is_close = np.zeros(len(here), dtype=int), np.zeros(len(here), dtype=bool)
    first_size, last = here.size, np.full(len(here), np.inf)
    for _ in range(2 * _MOST_STEPS):
        if minimize:
            cost = Quadratic(program, here)
            step = cost.step()
        else:
            # Far from the equations, a limit's tangent says little: that of a trace always crosses zero.
            step = shortest_step(here, is_close & (not may_violate))
        move = here.step(step.q)
        length = step_length(here, move)
        is_same = (np.sort(step.held) == np.sort(here.held)).all(axis=1)
        is_short = (length < _CONVERGED) | ((length < _ROUNDING) & (length > previous / 2))
        is_feasible = may_violate | ~here.is_violated(step.q).any(axis=1)
        has_ended = step.exists & is_short & (is_same | (previous < _ROUNDING))
        if not minimize:
            has_ended &= may_violate | is_close | keeps_limits(here, step.q)
        if (done := has_ended & is_feasible).any():
            here.cost += np.vecdot(here.gradient, move)
            here.is_optimal = cost.is_convex if minimize else here.is_optimal & False
            found[live[done]], succeeded[live[done]] = here[done], True

        taken = np.where(is_same | minimize, taken + 1, 1)
        is_growing = (taken > 3) & (length > np.maximum(previous, _ROUNDING))
        if on_branch:
            distance = np.linalg.norm(move / first_size[live], axis=1)
            is_growing |= (distance > last[live] / 2) & (length > _ROUNDING) & (taken > 1)
            last[live] = distance
        going = step.exists & ~has_ended & ~is_growing & (taken < _MOST_STEPS) & np.isfinite(length)
        if not going.any():
            break
        live, previous, taken, is_close = live[going], length[going], taken[going], length[going] < NEAR / 10
        here = (here if going.all() else here[going]).moved(
            program, (here.x + move)[going], here.p[going], step.held[going]
        )
    return found, succeeded


def descend(program: SmoothProgram, start: Tangents, deadline: float = np.inf) -> Tangents:
    """From feasible points, through feasible points of falling cost. `is_optimal` says which ones arrive."""
    found, live = start[np.arange(len(start))], np.arange(len(start))
    radius, near = np.full(len(start), _FIRST_RADIUS), np.full(len(start), NEAR)
    largest = max(_LARGEST_RADIUS, np.sqrt(start.x.shape[1]))
    for _ in range(_MOST_ROUNDS):
        if not len(live) or perf_counter() > deadline:
            break
        here = found[live]
        cost = Quadratic(program, here)
        step = cost.step(radius[live])
        length = np.abs(step.q).max(axis=1, initial=0.0)
        ceiling = (
            here.cost + 1e-10 * np.abs(here.gradient * here.size).sum(axis=1) + 1e-15 * np.abs(here.cost)
        )

        arrived = np.zeros(len(live), dtype=bool)
        if (trying := step.exists & ~step.is_cut_short & (length <= near[live])).any():
            optima, converged = newton(program, here[trying], minimize=True)
            converged &= optima.is_optimal & (optima.cost <= (ceiling + _CONVERGED * cost.size)[trying])
            arrived[trying] = converged
            found[live[arrived]], near[live[trying]] = optima[converged], length[trying] / 4
        if (saddle := trying & ~cost.is_convex & (length < _ROUNDING)).any():
            step.q[saddle] = radius[live[saddle], None] * cost.directions[saddle, :, 0]
            length[saddle], near[live[saddle]] = radius[live[saddle]], NEAR

        improved = np.zeros(len(live), dtype=bool)
        if (moving := step.exists & ~arrived).any():
            x = (here.x + here.step(step.q))[moving]
            trial = here[moving].moved(program, x, here.p[moving], step.held[moving])
            trial, feasible = newton(program, trial, minimize=False)
            improved[moving] = feasible & (trial.cost <= ceiling[moving])
            found[live[improved]] = trial[improved[moving]]
        shorter = np.where(step.exists, np.minimum(radius[live], length), radius[live]) / 4
        radius[live] = np.where(improved, np.minimum(2 * radius[live], largest), shorter)
        live = live[~arrived & (radius[live] > _SMALLEST_RADIUS) & (length > 0)]
    return found


def approach(program: SmoothProgram, start: Tangents, deadline: float = np.inf) -> Tangents | None:
    """From one point that breaks equations or limits to a feasible one, taking its errors away in parts."""
    errors = program.first_order(start.x, start.p)[1][0]
    errors[program.n_equations :] = np.maximum(errors[program.n_equations :], 0.0)
    here, left, stride = start, 1.0, 1.0
    for _ in range(_MOST_ROUNDS):
        if not left or stride < _SHORTEST_STRIDE * left or perf_counter() > deadline:
            break
        eased = program.eased((goal := max(left - stride, 0.0)) * errors)
        trial, succeeded = newton(eased, here.moved(eased, here.x, here.p, here.held), minimize=False)
        stride = (left - goal) * (2.0 if succeeded[0] else 0.5)
        if succeeded[0]:
            here, left = trial, goal
    return None if left else here


def optimize(program: SmoothProgram, here: Tangents) -> Found:
    """From points near an optimum to feasible ones, which are optimal where that can be reached."""
    found, succeeded = newton(program, here, minimize=True, on_branch=True)
    if len(others := np.flatnonzero(~(succeeded & found.is_optimal))):
        restored, succeeded[others] = newton(program, here[others], minimize=False, on_branch=True)
        if (is_restored := succeeded[others]).any():
            found[others[is_restored]] = descend(program, restored[is_restored])
    return found, succeeded


def follow(
    program: SmoothProgram, start: Tangents, goal: Array, solve: Callable[[Tangents], Found], halvings: int
) -> Found:
    """Carry solutions to the parameters `goal`: all the way at once, or where `solve` fails, in parts."""
    found, live = start[np.arange(len(start))], np.arange(len(start))
    reached, stride = np.zeros(len(start)), np.ones(len(start))
    while len(live):
        here, share = found[live], np.minimum(reached[live] + stride[live], 1.0)
        p = goal[live] + (1 - share[:, None]) * (start.p[live] - goal[live])
        trial, succeeded = solve(here.moved(program, here.x, p, here.held))
        found[live[succeeded]] = trial[succeeded]
        stride[live] = (share - reached[live]) * np.where(succeeded, 2.0, 0.5)
        reached[live[succeeded]] = share[succeeded]
        live = live[(reached[live] < 1) & (stride[live] >= 0.5**halvings)]
    return found, reached == 1
