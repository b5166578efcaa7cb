"""The step in the degrees of freedom: a small QP over all limits, whose multipliers give the active set."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from sosc_pyomo._tolerances import ROOT_OF_TINY
from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.modeling.smooth import Flags, Indices, SmoothProgram
from sosc_pyomo.modeling.tangents import Tangents, times

# Shares of the cost's own size, below which a curvature and a slope are rounding.
FLAT, _LEVEL = 1e-11, 1e-9
# A flat direction is given the curvature that ends its step after this many sizes.
_LONGEST = 1e3
_SLACK = 1e-9


@dataclass
class Step:
    """The move `q` and the limits `held` at its end, for the points where the limits leave one."""

    q: Array
    held: Indices
    exists: Flags
    is_cut_short: Flags


class Quadratic:
    """The cost near each point, slope' q + q' W q / 2, and what the held limits leave of it.

    `prices` make the held limits balance the slope. `free` projects on the moves that keep them. Along
    those, W has the `curvatures` in the `directions`, least first; the other directions count as steep.
    """

    @np.errstate(all="ignore")
    def __init__(self, program: SmoothProgram, here: Tangents) -> None:
        self._here, identity = here, np.eye(here.slope.shape[1])
        self._normals, self._gaps = here.held_limits(here.held)
        self.inverse = _pseudo_inverse(self._normals)
        self.free = identity - self.inverse @ self._normals
        self.prices = -times(self.inverse.mT, here.slope)
        self.multipliers = here.multipliers(program, np.maximum(self.prices, 0.0))
        W, slope = here.curvature(program, self.multipliers)
        self.is_finite = np.isfinite(W.sum(axis=(1, 2)) + slope.sum(axis=1)) & here.is_regular
        W[~self.is_finite], slope[~self.is_finite] = 0.0, 0.0
        self.W, self._slope = (W + W.mT) / 2, slope

        along_free = self.free @ self.W @ self.free
        self.size = np.maximum(np.abs(along_free).max(axis=(1, 2), initial=ROOT_OF_TINY), here.cost_slope())
        steep = 2 * len(identity) * self.size[:, None, None] * (identity - self.free)
        self.curvatures, self.directions = np.linalg.eigh(along_free + steep)

    @property
    def is_convex(self) -> Flags:
        return np.asarray((self.curvatures >= -FLAT * self.size[:, None]).all(axis=1))

    def step(self, radius: Array | None = None) -> Step:
        """The least of the cost, made convex, within all limits and within `radius` of the point."""
        here, size, V, Y = self._here, self.size[:, None], self.directions, self.inverse
        onto_limits = times(Y, self._gaps)
        pull = times(V.mT, times(self.free, self._slope + times(self.W, onto_limits)))
        steepness = np.abs(self.curvatures)
        pull[
            (steepness <= FLAT * size) & (np.abs(pull) <= _LEVEL * here.cost_slope()[:, None] + 1e-15 * size)
        ] = 0.0
        steepness = np.maximum(steepness, np.maximum(FLAT * size, np.abs(pull) / _LONGEST))
        q = onto_limits - times(V, pull / steepness)
        prices = -times(Y.mT, self._slope + times(self.W, q))

        # Mostly the limits that are held stay the active ones, and this is the QP's solution.
        is_right = (prices >= 0).all(axis=1) & keeps_limits(here, q)
        if radius is not None:
            is_right &= np.abs(q).max(axis=1, initial=0.0) <= radius
        step = Step(q, here.held.copy(), self.is_finite.copy(), np.zeros(len(q), dtype=bool))
        if not len(others := np.flatnonzero(~is_right & self.is_finite)):
            return step

        # The same model, centred on q, with a positive curvature for leaving each held limit.
        V, Y, W, N = V[others], Y[others], self.W[others], self._normals[others]
        free_root = np.sqrt(steepness[others])[:, :, None] * V.mT
        release = Y - self.free[others] @ (V / steepness[others, None, :]) @ V.mT @ W @ Y
        stiffness, turns = np.linalg.eigh(release.mT @ W @ release)
        least = np.maximum(1e-2 * np.abs(prices[others]).max(axis=1), 1e-9 * self.size[others])
        held_root = np.sqrt(np.maximum(np.abs(stiffness), least[:, None]))[:, :, None] * turns.mT @ N
        stacked = np.hstack([free_root @ (np.eye(q.shape[1]) - release @ N), held_root])
        slopes = -times(N.mT, prices[others])
        _keep_limits(step, others, here, stacked, slopes, None if radius is None else radius[others])
        return step


def shortest_step(here: Tangents, keeps_all: Flags) -> Step:
    """The shortest move onto the held limits; where `keeps_all`, the shortest that exceeds no limit."""
    normals, gaps = here.held_limits(here.held)
    q = times(_pseudo_inverse(normals), gaps)
    step = Step(q, here.held.copy(), here.is_regular.copy(), np.zeros(len(q), dtype=bool))
    if q.size and len(others := np.flatnonzero(keeps_all & here.is_regular & ~keeps_limits(here, q))):
        # The held limits are drawn close, but may be left where another one needs that.
        stacked = np.hstack([np.tile(np.eye(q.shape[1]), (len(others), 1, 1)), 10 * normals[others]])
        _keep_limits(step, others, here, stacked, 0 * q[others], None)
    return step


def _keep_limits(
    step: Step, points: Indices, here: Tangents, R: Array, slope: Array, radius: Array | None
) -> None:
    """Add to these points' q the v with the least slope' v + |R v|^2 / 2 that keeps all limits."""
    q, normals, gaps = step.q[points], here.normals[points], here.gap[points]
    (count, k), real = q.shape, normals.shape[1] - 1
    if radius is not None:
        box = np.tile(np.vstack([np.eye(k), -np.eye(k), np.zeros(k)]), (count, 1, 1))
        normals, gaps = np.hstack([normals, box]), np.hstack([gaps, radius[:, None] * box.any(axis=2)])
    gaps = gaps - times(normals, q)
    # The floor keeps a factor that rounding made singular from stopping the other points.
    _, singular, turn = np.linalg.svd(np.nan_to_num(R, posinf=0.0, neginf=0.0), full_matrices=False)
    singular = np.maximum(singular, 1e-12 * singular[:, :1] + ROOT_OF_TINY)
    root, inverse = singular[:, :, None] * turn, turn.mT / singular[:, None, :]
    unlimited = -times(inverse, times(inverse.mT, slope))
    # The slack keeps a limit's twins, which differ from it by rounding, out of the active set.
    active, exists = _active_rows(normals @ inverse, gaps - times(normals, unlimited) + _SLACK / 10)

    # Again with the active rows as equations, since the dual loses digits where the cost is flat.
    chosen = np.arange(count)[:, None], active
    onto_inverse = _pseudo_inverse(normals[chosen])
    onto, free = times(onto_inverse, gaps[chosen]), np.eye(k) - onto_inverse @ normals[chosen]
    free[(active >= 0).all(axis=1)] = 0.0
    along = np.linalg.pinv(np.hstack([root @ free, singular[:, :1, None] * (np.eye(k) - free)]))[:, :, :k]
    step.q[points] += onto + times(free @ along, times(root, unlimited - onto))
    step.held[points] = np.where(active < real, active, -1)
    step.is_cut_short[points] = (active > real).any(axis=1)
    step.exists[points] = exists & (
        np.abs(times(normals[chosen], onto) - gaps[chosen]) < 1e-6 * (1 + np.abs(onto).max(axis=1))[:, None]
    ).all(axis=1)


@np.errstate(all="ignore")
def _active_rows(rows: Array, room: Array) -> tuple[Indices, Flags]:
    """Which of rows @ z <= room hold the shortest z, from the dual (Lawson and Hanson 1974, chapter 23)."""
    count, _, k = rows.shape
    length = np.linalg.norm(rows, axis=2)
    distance = np.where(length > 0, room / length, np.inf)
    dual = np.dstack([rows / length[:, :, None], distance / -distance.min(axis=1, keepdims=True)])
    dual /= np.linalg.norm(dual, axis=2, keepdims=True)
    active, exists, target = np.full((count, k), -1), np.ones(count, dtype=bool), -np.eye(k + 1)[-1]
    # A limit that cannot move gets a column of zeros, which is never chosen.
    dual[length == 0] = 0.0
    for point in np.flatnonzero(distance.min(axis=1) < 0).tolist():
        try:
            weights, residual = nnls(dual[point].T, target)
        except (RuntimeError, ValueError):
            weights, residual = np.zeros(0), np.float64(0)
        (found,) = weights.nonzero()
        exists[point] = residual > 1e-9 and len(found) <= k
        active[point, : len(found)] = found[:k]
    return active, exists


def keeps_limits(here: Tangents, q: Array) -> Flags:
    return np.asarray((times(here.normals, q) <= here.gap + _SLACK).all(axis=1))


def _pseudo_inverse(normals: Array) -> Array:
    """Of a stack of matrices whose rows have length one or zero."""
    inverse = normals.mT.copy()
    if (has_several := normals.any(axis=2).sum(axis=1) > 1).any():
        inverse[has_several] = np.linalg.pinv(normals[has_several], _SLACK)
    return inverse
