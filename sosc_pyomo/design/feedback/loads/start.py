"""Stable settings to start from. They may break the limits."""

from collections.abc import Iterator
from itertools import islice, permutations

import numpy as np

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.analysis.feedback.margins import Controllers
from sosc_pyomo.analysis.feedback.sweep import log_grid
from sosc_pyomo.analysis.feedback.transients import integrator
from sosc_pyomo.design.feedback.loads.trial import Lineup, LoadGoal, Trial, in_manual
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import Complex

# The integral times that are tried, as multiples of one over the crossover frequency.
_INTEGRAL_TIMES = np.array([0.02, 0.3, 1, 2.5, 6, 20, 100])
_MOST_ORDERS, _MOST_DETUNINGS = 6, 14


def first_trials(goal: LoadGoal, H: Array, log_mixing: float = 0.0) -> Iterator[Trial]:
    """Each loop is tuned alone, and then all are detuned by one factor.

    If that fails, some loop must act against its own gain. The loops are then closed one after another, and
    each order that gives other signs is a start of its own.
    """
    scan, own, signs = _Scan(goal, H), range(goal.nu), set()
    for order in (None, *islice(permutations(own), _MOST_ORDERS * (goal.nu > 1))):
        controllers = Controllers(H, np.zeros(len(H)), np.zeros(len(H)), np.array(goal.moves))
        steps = [(k, list(order[:place] if order else ())) for place, k in enumerate(order or own)]
        steps += [(k, [i for i in own if i != goal.moves[k]]) for k in range(goal.nu, len(H))]
        if not all(scan.tune(controllers, k, closed) for k, closed in steps):
            continue
        if (pattern := tuple(controllers.ki > 0)) not in signs and (
            trial := calmed(goal, controllers, log_mixing)
        ):
            signs.add(pattern)
            yield trial
            if order is None:
                return


def calmed(goal: LoadGoal, controllers: Controllers, log_mixing: float) -> Trial | None:
    """The settings, detuned as long as that brings them nearer the limits, in all the lineups that it can."""
    if not all(goal.has_right_signs(controllers, each) for each in goal.lineups) and goal.allows_manual:
        return None
    wanted = further_lineups(goal, controllers)
    for further in (wanted, []) if wanted else ([],):
        best = None
        for factor in 0.7 ** np.arange(_MOST_DETUNINGS):
            ki = controllers.ki * factor ** (2 if goal.max_integral_time is None else 1)
            trial = Trial(goal, controllers._replace(kp=controllers.kp * factor, ki=ki), further, log_mixing)
            if best is not None and (not trial.is_stable or trial.excess > best.excess - 0.02):
                break
            if trial.is_stable and (best := trial).excess < 0.1:
                break
        if best is not None:
            return best
    return None


def further_lineups(goal: LoadGoal, controllers: Controllers) -> list[Lineup]:
    """Two overrides at once, and loops in manual, wherever the signs of the gains let them be stable."""
    found = [each for each in goal.with_overrides(2) if goal.has_right_signs(controllers, each)]
    for lineup in goal.lineups if goal.allows_manual else ():
        if all(goal.has_right_signs(controllers, part) for part in in_manual(lineup)):
            found += in_manual(lineup)
    return list(dict.fromkeys(found))


def decoupler(goal: LoadGoal, H: Array, frequency: float) -> Array | None:
    """A real Q for which Q H G is nearly diagonal at this frequency, or None if H G is singular there."""
    G = H @ goal.plant.at(np.array([frequency * (0.05 + 1j)]))[0]
    even = G / (np.linalg.norm(G, axis=1, keepdims=True) + TINY)
    if np.linalg.cond(even / (np.linalg.norm(even, axis=0) + TINY)) > 1e10:
        return None
    inverse = np.linalg.inv(G)
    # Each row is turned to the mean phase of its entries, which count by their relative gains.
    turns = (abs(inverse * G.T) * np.exp(2j * np.angle(inverse))).sum(axis=1)
    Q = np.asarray((inverse * np.exp(-0.5j * np.angle(turns))[:, None]).real)
    return Q if np.linalg.slogdet(Q)[0] else None


class _Scan:
    """Tries many settings for one loop at once, on a fixed path around the origin and up the axis."""

    def __init__(self, goal: LoadGoal, H: Array) -> None:
        plant, self.goal = goal.plant, goal
        slow, fast = plant.span
        self.crossovers = log_grid(1e-3 * slow, min(30 * fast, 0.7 * plant.nyquist), 6)
        grid = np.union1d(plant.grid, log_grid(1e-6 * slow, plant.grid[0], 8))
        self.s = np.append(grid[0] * np.exp(1j * np.linspace(0, np.pi / 2, 9)), grid * (1j + 1e-9))
        self.G = H @ plant.at(self.s)

    def tune(self, controllers: Controllers, k: int, closed: list[int]) -> bool:
        """Set controller k to the strongest integral action within the limits, with these others closed."""
        goal, dt = self.goal, self.goal.plant.dt
        g = self._effective(controllers, k, closed)
        crossover, time = (part.ravel() for part in np.meshgrid(self.crossovers, _INTEGRAL_TIMES))
        time = np.minimum(time / crossover, goal.max_integral_time or np.inf)
        size = np.interp(crossover, self.s.imag[9:], abs(g[9:])) * abs(time + integrator(1j * crossover, dt))
        if not size.all():
            return False
        ki, time = np.append(1 / size, -1 / size), np.tile(time, 2)
        L = ki[:, None] * (time[:, None] + integrator(self.s, dt)) * g
        steps = np.angle((1 + L[:, 1:]) / (1 + L[:, :-1]))
        is_followed = (
            (abs(steps).max(axis=1) < 2) & (abs(L[:, 0]) > 3) & ((abs(L[:, -1]) < 0.9) | (dt is not None))
        )
        if not is_followed.any():
            return False
        # The more the phase of 1 + L advances, the fewer poles of the closed loop are unstable.
        turns = np.where(is_followed, np.rint(steps.sum(axis=1) / np.pi), -np.inf)
        excess = np.maximum(1 / goal.limits[0], abs(L[:, 9:]) / goal.limits[1]) / abs(1 + L[:, 9:])
        best = np.lexsort((-abs(ki), np.maximum(excess.max(axis=1), 1.0), -turns))[0]
        controllers.kp[k], controllers.ki[k] = ki[best] * time[best], ki[best]
        return True

    def _effective(self, controllers: Controllers, k: int, closed: list[int]) -> Complex:
        _, kp, ki, moves = controllers
        law = (kp[closed] + ki[closed] * integrator(self.s, self.goal.plant.dt)[:, None])[:, :, None]
        others = law * self.G[:, closed]
        reaction = np.linalg.solve(
            np.eye(len(closed)) + others[:, :, moves[closed]], others[:, :, [moves[k]]]
        )
        return np.asarray(
            self.G[:, k, moves[k]] - (self.G[:, k, moves[closed]] * reaction[:, :, 0]).sum(axis=1)
        )
