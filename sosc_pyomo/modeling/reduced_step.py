"""The step in the degrees of freedom: a small QP over all limits, whose multipliers give the active set."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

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
        self.size = np.maximum(np.abs(along_free).max(axis=(1, 2), initial=1e-150), here.cost_slope())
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
        pull[(steepness <= FLAT * size) & (np.abs(pull) <= _LEVEL * size)] = 0.0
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
        least = np.maximum(1e-2 * np.abs(prices[others]).max(axis=1), 1e-6 * self.size[others])
        held_root = np.sqrt(np.maximum(np.abs(stiffness), least[:, None]))[:, :, None] * turns.mT @ N
        stacked = np.hstack([free_root @ (np.eye(q.shape[1]) - release @ N), held_root])
        roots, slopes = np.linalg.qr(stacked, mode="r"), -times(N.mT, prices[others])
        for point, root, slope in zip(others.tolist(), roots, slopes, strict=True):
            _solve(step, point, here, root, slope, None if radius is None else radius[point])
        return step


def shortest_step(here: Tangents, keeps_all: Flags) -> Step:
    """The shortest move onto the held limits; where `keeps_all`, the shortest that exceeds no limit."""
    normals, gaps = here.held_limits(here.held)
    q = times(_pseudo_inverse(normals), gaps)
    step = Step(q, here.held.copy(), here.is_regular.copy(), np.zeros(len(q), dtype=bool))
    if q.size:
        for point in np.flatnonzero(keeps_all & here.is_regular & ~keeps_limits(here, q)).tolist():
            # The held limits are drawn close, but may be left where another one needs that.
            root = np.linalg.qr(np.vstack([np.eye(q.shape[1]), 10 * normals[point]])).R
            _solve(step, point, here, root, np.zeros(q.shape[1]), None)
    return step


def _solve(step: Step, point: int, here: Tangents, root: Array, slope: Array, radius: float | None) -> None:
    """Add to this point's q the v with the least slope' v + |root v|^2 / 2 that keeps all limits."""
    q, movable = step.q[point], np.flatnonzero(here.length[point])
    normals, gaps = here.normals[point, movable], here.gap[point, movable]
    if radius is not None:
        box = np.eye(len(q))
        normals, gaps = np.vstack([normals, box, -box]), np.append(gaps, np.full(2 * len(q), radius))
    found = _least_distance(root, slope, normals, gaps - normals @ q)
    if found is None:
        step.exists[point] = False
        return
    move, active = found
    limits = movable[active[active < len(movable)]]
    step.q[point] += move
    step.held[point] = np.append(limits, np.full(len(q) - len(limits), -1))
    step.is_cut_short[point] = len(limits) < len(active)


def _least_distance(root: Array, slope: Array, normals: Array, gaps: Array) -> tuple[Array, Indices] | None:
    """The QP's solution and active rows, from its dual (Lawson and Hanson 1974, chapter 23)."""
    try:
        inverse = np.linalg.inv(root)
        unlimited = -inverse @ (inverse.T @ slope)
        room = gaps - normals @ unlimited
        if (room >= -_SLACK).all():
            return unlimited, np.zeros(0, dtype=np.intp)
        rows = normals @ inverse
        length = np.linalg.norm(rows, axis=1)
        # The slack keeps a limit's twins, which differ from it by rounding, out of the active set.
        room = (room + _SLACK / 10) / length
        dual = np.vstack([rows.T / length, room / -room.min()])
        weights, residual = nnls(dual / np.linalg.norm(dual, axis=0), -np.eye(len(dual))[-1])
        active = np.flatnonzero(weights)
        if residual < 1e-9 or not 0 < len(active) <= len(slope):
            return None
        # Again with the active rows as equations, since the dual loses digits where the cost is flat.
        left, singular, right = np.linalg.svd(normals[active])
        onto, free = right[: len(active)].T @ (left.T @ gaps[active] / singular), right[len(active) :].T
        move = onto + free @ np.linalg.lstsq(root @ free, root @ (unlimited - onto))[0]
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return None
    return (move, active) if singular[-1] > _SLACK else None


def keeps_limits(here: Tangents, q: Array) -> Flags:
    return np.asarray((times(here.normals, q) <= here.gap + _SLACK).all(axis=1))


def _pseudo_inverse(normals: Array) -> Array:
    return np.asarray(np.linalg.pinv(normals, _SLACK), dtype=float) if normals.any() else normals
