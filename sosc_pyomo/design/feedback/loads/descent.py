"""From stable settings to a local optimum, by a short sequence of LMI models."""

from collections.abc import Iterator

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._clock import NoAnswerInTime
from sosc_pyomo.analysis.feedback.scaled_gain import scaled_gains
from sosc_pyomo.analysis.feedback.sweep import local_peaks
from sosc_pyomo.analysis.feedback.transients import integrator
from sosc_pyomo.design.feedback.loads.trial import MARGIN, Lineup, Trial
from sosc_pyomo.design.feedback.run import FeedbackRun
from sosc_pyomo.errors import InfeasibleError, SolverError
from sosc_pyomo.formulations.feedback import LimitPoint, load_step
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.base import Solver

# The price of passing a limit. The higher ones are for a descent that comes to rest outside.
_PENALTIES = (30.0, 1000.0)
_MOST_STEPS, _LEAST_RADIUS, _SETTLED = 80, 2e-3, 2e-4
# A limit is in a step's model where the gain is within this share of it.
_NEAR = 0.65
# Beside its peaks, a limit gets about this many frequencies: for one loop, and for several.
_POINTS = 30, 7
_MIXING_STEP = 0.3


def descend(trial: Trial, solver: Solver, run: FeedbackRun) -> Iterator[Trial]:
    """Ever better trials, by log J and a penalty on any excess over the limits."""
    yield trial
    for penalty in _PENALTIES:
        radius = 0.5 if penalty == _PENALTIES[0] else 0.1
        for _ in range(_MOST_STEPS):
            before = trial.merit(penalty)
            new, predicted = _step(trial, radius, penalty, solver, run)
            if new.is_stable and new.merit(penalty) >= before > new.log_cost + penalty * trial.excess:
                # Only the excess spoils the step, and a short one from there may mend that.
                new = _step(new, radius / 4, penalty, solver, run)[0]
            if (gain := before - new.merit(penalty)) > 0:
                yield (trial := new)
            is_done = predicted < _SETTLED or (0 < gain < _SETTLED and predicted < 10 * _SETTLED)
            radius = min(1.5 * radius, 1.0) if gain > 0.4 * predicted else radius / (1.5 if gain > 0 else 3)
            if is_done or radius < _LEAST_RADIUS:
                break
        if trial.is_within_limits:
            return


def _step(
    trial: Trial, radius: float, penalty: float, solver: Solver, run: FeedbackRun
) -> tuple[Trial, float]:
    """The settings that one model leads to, and the gain in merit that it predicts."""
    goal, (H, kp, ki, _) = trial.goal, trial.controllers
    kp_scale, mixing_scale = np.sign(ki) * np.hypot(kp, 0.3 * ki / trial.bandwidths), _mixing_scale(trial)
    model = pyo.ConcreteModel()
    model.step = step = load_step(
        kp,
        ki,
        kp_scale=kp_scale,
        mixing_scale=mixing_scale,
        points=[point for lineup in trial.loops for point in _points(trial, lineup)],
        slopes=trial.slopes,
        radius=radius,
        penalty=penalty,
        max_integral_time=goal.max_integral_time,
    )
    model.objective = pyo.Objective(expr=step.cost / penalty * _PENALTIES[0])
    try:
        run.step(model, solver)
    except NoAnswerInTime:
        raise
    except (SolverError, InfeasibleError):
        return trial, np.inf
    Q = np.eye(len(H))
    for at, entry in step.E.items():
        Q[at] = mixing_scale[at] * entry.value
    ki = ki * (1 + step.q.value.diagonal())
    share = kp / kp_scale + step.p.value.diagonal()
    kp = ki * np.minimum(np.where(share > 1e-6, share, 0.0) * kp_scale / ki, goal.max_integral_time or np.inf)
    controllers = trial.controllers._replace(H=Q @ H, kp=kp + 0.0, ki=ki)
    new = Trial(goal, controllers, trial.further, trial.log_mixing + np.linalg.slogdet(Q)[1])
    return new, penalty * trial.excess - pyo.value(step.cost)


def _mixing_scale(trial: Trial) -> Array:
    """How much of row j is a unit step for row i. Their load responses show their ratio in size."""
    goal, H = trial.goal, trial.controllers.H
    if not goal.mixing:
        return np.zeros((len(H), len(H)))
    iae = trial.responses[goal.lineups[0]].iae
    share = iae / iae.diagonal()
    fits = ~((H != 0)[None] & ~goal.mask[:, None]).any(axis=2)
    mixes = fits & (share * share.T > 1e-10) & ~np.eye(len(H), dtype=bool)
    ratio = np.sqrt(np.divide(share, share.T, out=np.zeros(share.shape), where=mixes))
    return np.asarray(ratio * _MIXING_STEP / max(len(H) - 1, 1) ** 0.5)


def _points(trial: Trial, lineup: Lineup) -> Iterator[LimitPoint]:
    loops, count, I = trial.loops[lineup], len(trial.goal.moves), np.eye(len(lineup))
    levels = trial.goal.limits * np.exp(trial.excess - MARGIN)
    for is_T, ((grid, gains), M) in enumerate(zip(loops.sweeps, levels, strict=True)):
        if not len(frequencies := _near_limit(grid, gains / M, 1 / M, _POINTS[len(I) > 1])):
            continue
        L = loops.at(s := 1j * frequencies)
        S = np.linalg.inv(I + L)
        d = scaled_gains(I - S if is_T else S)[1]
        # c and r, and their slopes by log M.
        c, r = (1.0, 0.0), (1 / M, -1 / M)
        if is_T:
            c, r = (
                (M**2 / (M**2 - 1), -2 * (M / (M**2 - 1)) ** 2),
                (M / (M**2 - 1), -M * (M**2 + 1) / (M**2 - 1) ** 2),
            )
        U, _, Vh = np.linalg.svd(L * d[:, :, None] / d[:, None, :] + c[0] * I)
        W = (U @ Vh).conj().swapaxes(1, 2)
        left = (W * d[:, None, :]) @ np.eye(count)[list(lineup)]
        P = trial.controllers.H @ loops.plant.at(s)[:, :, loops.inputs] / d[:, None, :]
        right = np.concatenate([P, P * integrator(s, loops.plant.dt)[:, None, None]], axis=1)
        c, r = ((value - slope * trial.excess, slope) for value, slope in (c, r))
        yield from (LimitPoint(*each, c, r) for each in zip(left, right, W, strict=True))


def _near_limit(grid: Array, shares: Array, one: float, count: int) -> Array:
    """The peaks, a frequency just beside each, and `count` more, spread over where the gain nears its limit.

    `one` is the share that a gain of 1 has. S and T stay there over whole decades, which need no points.
    """
    peaks = local_peaks(shares, 0.9, 3)
    peaks = peaks[shares[peaks] > max(_NEAR, 1.02 * one)]
    if not len(near := np.flatnonzero(shares > max(_NEAR, 1.02 * one))):
        return np.zeros(0)
    # Evenly along the curve, of which each stretch counts by its length and by how near it comes.
    length = np.cumsum(np.minimum(np.gradient(np.log(grid))[near], 0.3) * (shares[near] - _NEAR))
    spread = near[np.searchsorted(length, length[-1] * (np.arange(count) + 0.5) / count)]
    beside = np.outer(grid[peaks[shares[peaks] > 0.9]], [0.95, 1.05]).ravel()
    return np.union1d(grid[np.union1d(peaks, spread)], beside[beside < grid[-1]])
