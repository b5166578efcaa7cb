"""Units in which a back-off plant's numbers are near 1, whatever units it was given in."""

from typing import NamedTuple

import numpy as np

from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.plants.labelled import Array


class BackoffUnits(NamedTuple):
    x: Array
    u: Array
    z: Array
    rate: float
    loss: float


def units(plant: BackoffPlant) -> BackoffUnits:
    """States as large as the noise makes them, and inputs as large as it takes to match that.

    Nothing is larger than its bounds allow. Time is measured by the fastest pole.
    """
    p = plant
    rate = 1.0 if p.dt else float(abs(np.linalg.eigvals(abs(p.A))).max()) or 1.0
    step = p.A if p.dt else np.eye(p.nx) + p.A / (2 * rate)
    step = step / max(1.0, abs(np.linalg.eigvals(step)).max())
    # A plant that is sampled fast takes many more steps to show how large its states become.
    speed = float(abs(np.linalg.eigvals(abs(p.A - np.eye(p.nx)))).max()) if p.dt else 1.0
    steps = max(32.0, p.nx + 1.0, 2 / speed if speed > 1e-9 else 0.0)
    width = np.where(p.z_max > p.z_min, (p.z_max - p.z_min) / 2, np.inf)
    most_x, most_u = _within(p.Zx, width), _within(p.Zu, width)
    reach = np.column_stack([_reach(step, np.outer(b, b) / rate**2, steps) for b in p.B.T])

    x, u = np.minimum(_reach(step, p.G @ p.Sigma_d @ p.G.T / rate, steps), most_x), np.zeros(p.nu)
    while not u.all():
        matching = _within(reach[x > 0], x[x > 0])
        if not (found := (u == 0) & np.isfinite(matching)).any():
            found = np.arange(p.nu) == np.argmin(u)
            matching = np.where(np.isfinite(most_u), most_u, 1.0)
        u = np.where(found, np.minimum(matching, most_u), u)
        x = np.where(x > 0, x, np.minimum((reach * u).max(axis=1), most_x))
    x = np.where(x > 0, x, np.where(np.isfinite(most_x), most_x, 1.0))
    z = np.minimum(abs(p.Zx) @ x + abs(p.Zu) @ u + np.sqrt(abs(np.diag(p.Zd @ p.Sigma_d @ p.Zd.T))), width)
    loss = np.concatenate([abs(p.Jx) * x, abs(p.Ju) * u, np.diag(p.Juu) * u**2]).max()
    return BackoffUnits(x, u, np.where(z > 0, z, 1.0), rate, float(loss))


def _reach(step: Array, W: Array, steps: float) -> Array:
    """The standard deviations that noise of covariance W builds up in about so many `steps`."""
    for _ in range(int(np.ceil(np.log2(steps)))):
        step, W = step @ step, W + step @ W @ step.T
    return np.asarray(np.sqrt(abs(np.diag(W))))


def _within(effect: Array, room: Array) -> Array:
    """How far each column's variable can go alone before one of its effects fills its room."""
    share = (abs(effect) / room[:, None]).max(axis=0, initial=0.0)
    return np.asarray(np.divide(1, share, out=np.full(len(share), np.inf), where=share > 0))
