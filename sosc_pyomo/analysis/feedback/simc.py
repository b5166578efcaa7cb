"""The SIMC settings of a single loop (Skogestad 2003), for comparison."""

import numpy as np

from sosc_pyomo._tolerances import AT_ORIGIN
from sosc_pyomo.plants.delayed import DelayedSystem
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.state_space import StateSpace, connected

_MOST_LAGS = 6
_NONE = np.nan, np.nan


def simc(plant: DelayedSystem, row: Array, input: int, dt: float | None) -> tuple[float, float]:
    """kp and ki for holding `row` times y with this input alone, with the delay as the closed loop's lag.

    Further lags go by the half rule. Both are NaN unless that path is a delay with a few stable lags,
    inverse responses and at most one integrator.
    """
    A, B, C, D, sampled = plant.system
    paths = []
    for late in np.unique(plant.after[row != 0]):
        weights = row * (plant.after == late)
        for k in np.flatnonzero(plant.source == input):
            path = connected(StateSpace(A, B[:, [k]], (weights @ C)[None], (weights @ D)[None, [k]]))
            if len(path.A) or path.D.any():
                paths.append((path, late + plant.before[k]))
    if sampled is not None or len(paths) != 1 or len(paths[0][0].A) > _MOST_LAGS:
        return _NONE
    (A, B, C, D, _), delay = paths[0]
    poles = np.linalg.eigvals(A)
    speed = abs(poles).max(initial=0.0) or 1.0
    integrators, poles = int((abs(poles) < AT_ORIGIN * speed).sum()), poles[abs(poles) >= AT_ORIGIN * speed]
    # The numerator, in the time of the fastest lag, from det(sI - A + B C) = det(sI - A) (1 + G - D).
    size = np.linalg.norm(B @ C) / speed or 1.0
    open_loop, closed = (
        np.atleast_1d(np.poly(np.linalg.eigvals(M / speed))).real for M in (A, A - B @ C / size)
    )
    top = size * (closed - open_loop) + D.item() * open_loop
    zeros = speed * np.roots(np.where(abs(top) > 1e-10 * abs(top).max(), top, 0.0))
    if integrators > 1 or (poles.real > -0.99 * abs(poles)).any() or (zeros.real <= 0.99 * abs(zeros)).any():
        return _NONE
    gain = top[-1] / open_loop[-1 - integrators] * speed**integrators
    lags = np.concatenate([np.full(integrators, np.inf), np.sort(-1 / poles.real)[::-1], np.zeros(2)])
    first, second, *rest = lags.tolist()
    delay += second / 2 + sum(rest) + (1 / zeros.real).sum() + (dt or 0.0) / 2
    if not delay:
        return _NONE
    if integrators:
        return 1 / (2 * gain * delay), 1 / (16 * gain * delay**2)
    lag = first + second / 2
    return lag / (2 * gain * delay), max(1.0, lag / (8 * delay)) / (2 * gain * delay)
