"""Whether a loop with exact dead times is stable, and the frequencies that show its every feature.

The poles of the closed loop are the zeros of det(I + L), once the open loop's poles are multiplied out.
Those on the right are counted by the turns of that function, on a small arc around 0 and up the axis.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sosc_pyomo.analysis.feedback.scaled_gain import balanced_sizes
from sosc_pyomo.analysis.feedback.sweep import LEAST_DAMPING, around_resonances, bisected, log_grid
from sosc_pyomo.analysis.feedback.transfer import Transfer
from sosc_pyomo.errors import SolverError
from sosc_pyomo.plants.delayed import DelayedSystem
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import Complex
from sosc_pyomo.plants.state_space import StateSpace

# Between two neighbours, log det(I + L) and the phase of a delay change by at most these.
_LOG_STEP, _DELAY_STEP = 0.05, 0.3
# A path through the loop whose gain is below this hardly matters.
_FAINT = 0.01
_MOST_POINTS, _MOST_FOR_PEAKS = 300_000, 2_000
# The axis leans to the left, so that an undamped pole counts as unstable.
_UP = 1j - LEAST_DAMPING


class Loop:
    """The `plant` under u = +K y, where the `controller` K sets these `inputs`, by default all.

    The loop is broken at the inputs: L = -K G.
    """

    def __init__(self, plant: Transfer, controller: StateSpace, inputs: Sequence[int] | None = None) -> None:
        self.plant, self.controller = plant, Transfer(DelayedSystem.of(controller))
        self.inputs, self._I = list(inputs or range(len(controller.D))), np.eye(len(controller.D))
        self._spread = plant.delayed.spread[:, self.inputs]
        self._slow = min([plant.span[0], *self.controller.rates[:1]])
        at_once = plant.D * (plant.delayed.delays == 0) * (plant.dt is None)
        # The feedthrough with no delay is an algebraic loop, which is solved and is no part of the count.
        self._direct = -controller.D @ at_once @ self._spread
        self._at_once = at_once

    def at(self, s: Any) -> Complex:
        """L at each s."""
        return np.asarray(-self.controller.at(s) @ self.plant.at(s)[:, :, self.inputs])

    def sensitivity(self, frequencies: Array) -> Complex:
        return np.asarray(np.linalg.inv(self._I + self.at(1j * frequencies)))

    @property
    def is_stable(self) -> bool:
        return self._origin[1] == 0 and self.is_stable_but_for_integrators

    @cached_property
    def is_stable_but_for_integrators(self) -> bool:
        """A loop in manual may leave a level to drift, which is no fault of the other loops."""
        if self._lasting >= 1:
            return False
        grid, values, end = self._contour
        arc = self._characteristic(grid[0] * abs(_UP) * np.exp(1j * np.linspace(0, np.pi / 2, 17)))
        path = np.append(arc, values[grid <= end])
        if not (np.isfinite(path).all() and path.all()):
            return False
        turn = np.angle(path[1:] / path[:-1]).sum()
        if self.plant.dt is None:
            # From here on the gain is below 1, so the phase returns to that at infinity the short way.
            s = np.array([_UP * end])
            rest = np.linalg.solve(self._I + self._direct, self._I + self.at(s)[0])
            turn -= np.angle(np.linalg.eigvals(rest)).sum() + np.angle(self._factors(s)).sum()
        return bool(abs(turn) < np.pi / 2)

    @cached_property
    def frequencies(self) -> Array:
        """A grid on which the closed loop changes little from one point to the next."""
        grid = self._contour[0]
        if self._lasting < _FAINT:
            return grid
        # A delayed feedthrough never fades. What it does in the limit shows in one far stretch.
        far = grid[-1] + _DELAY_STEP / self.plant.delayed.delays.max() * np.arange(1, _MOST_FOR_PEAKS // 2)
        return np.append(grid, far)

    def _factors(self, s: Complex) -> Complex:
        return np.hstack([part.unsettled_factors(s, self._slow) for part in (self.plant, self.controller)])

    def _characteristic(self, s: Complex) -> Complex:
        with np.errstate(all="ignore"):
            return np.asarray(np.linalg.det(self._I + self.at(s)) * self._factors(s).prod(axis=1))

    @cached_property
    def _origin(self) -> tuple[float, int]:
        """The radius of the arc, and how many of the closed loop's poles cannot be told from 0."""
        lowest = max(1e-12 * self._slow, self.plant.noise, self.controller.noise)
        radii = 1e-3 * self._slow * 0.1 ** np.arange(max(int(np.log10(1e-3 * self._slow / lowest)), 1) + 1)
        with np.errstate(all="ignore"):
            sizes = np.log10(abs(self._characteristic(radii * _UP)))
            # Where no pole is near, the function is a power of s, and the exponent counts the poles inside.
            inside = -np.diff(sizes) - self.plant.delayed.spare
        clear = np.flatnonzero(abs(inside - np.rint(inside)) < 0.01)
        if not len(clear):
            return float(radii[-1]), 1
        best = clear[np.rint(inside[clear]).clip(0).argmin()]
        return float(radii[best + 1]), max(round(inside[best]), 0)

    def _paths(self, K: Complex, G: Complex) -> list[tuple[Array, Array]]:
        """The sizes of the parts of L, by groups of rows and by column, each with the columns' delays."""
        delayed, solved = self.plant.delayed, np.linalg.inv(self._I + self._direct)
        paths = []
        for late in np.unique(delayed.after):
            rows = delayed.after == late
            part = K[..., rows] @ G[..., rows, :] - self.controller.D[:, rows] @ self._at_once[rows]
            paths.append((abs(solved @ part), late + delayed.before))
        return paths

    @cached_property
    def _lasting(self) -> float:
        """The gain around the loop at infinite frequency, through the delays."""
        if np.linalg.cond(balanced_sizes(self._I + self._direct)[0]) > 1e12:
            return np.inf
        if self.plant.dt is not None:
            return 0.0
        return float(
            _radius(sum(size for size, _ in self._paths(self.controller.D, self.plant.D)) @ self._spread)
        )

    @cached_property
    def _contour(self) -> tuple[Array, Complex, float]:
        """The frequencies, the characteristic function there, and the last one that the count needs."""
        plant, small = self.plant, (1 + self._lasting) / 2
        grid = plant.grid
        if len(self.controller.rates) > (plant.dt is not None):
            grid = np.union1d(grid, self.controller.grid)
        for _ in range(12):
            paths = self._paths(self.controller.undelayed(_UP * grid), plant.undelayed(_UP * grid))
            envelope = sum(size for size, _ in paths) @ self._spread
            if plant.dt is not None or _radius(envelope[-1]) < min(self._lasting + _FAINT, small):
                break
            grid = np.append(grid, log_grid(grid[-1], 100 * grid[-1])[1:])
        end = grid[-1]
        if plant.dt is None and plant.delayed.delays.any():
            poles = np.append(plant.poles, self.controller.poles)
            needed = (_radius(envelope) >= small) | (grid <= 2 * abs(poles[poles.real >= 0]).max(initial=0.0))
            end = grid[min(np.flatnonzero(needed).max(initial=0) + 1, len(grid) - 1)]
        added, resolved = self._for_delays(grid, paths, envelope, end)
        added = np.concatenate([added, log_grid(self._origin[0], grid[0], 6), around_resonances(plant.poles)])
        grid = np.union1d(grid, added[(added >= self._origin[0]) & (added < grid[-1])])

        def are_apart(one: Complex, other: Complex) -> Any:
            with np.errstate(all="ignore"):
                change = np.log(other / one)
            # Around poles that are left at 0, the size grows steadily with the frequency.
            return (abs(change.imag) > _LOG_STEP) | (abs(change.real) > _LOG_STEP + 0.4 * left_at_zero)

        left_at_zero = self._origin[1] + plant.delayed.spare
        near, values = bisected(
            lambda w: self._characteristic(_UP * w), grid[grid <= resolved], are_apart, _MOST_POINTS
        )
        if len(near) >= _MOST_POINTS:
            raise _too_many_turns()
        return (
            np.append(near, rest := grid[grid > resolved]),
            np.append(values, np.ones(len(rest))),
            float(end),
        )

    def _for_delays(
        self, grid: Array, paths: list[tuple[Array, Array]], envelope: Array, end: float
    ) -> tuple[Array, float]:
        """Further points, which follow each delay as far as its path matters; and how far they reach."""
        if not self.plant.delayed.delays.any():
            return np.zeros(0), float(grid[-1])
        scale, longest = balanced_sizes(envelope)[1], np.zeros(len(grid))
        for size, delays in paths:
            share = (size * scale[:, :, None]).max(axis=1) * ((1 / scale) @ self._spread.T)
            longest = np.maximum(longest, np.where(share > _FAINT, delays, 0.0).max(axis=1))
        counts = np.floor(np.diff(grid) * np.maximum(longest[:-1], longest[1:]) / _DELAY_STEP)
        beyond = grid[:-1] >= end
        if counts[~beyond].sum() > _MOST_POINTS:
            raise _too_many_turns()
        followed = ~beyond | (np.cumsum(counts * beyond) <= _MOST_FOR_PEAKS)
        pieces = [
            np.linspace(grid[k], grid[k + 1], int(counts[k]) + 2)[1:-1]
            for k in np.flatnonzero(followed * counts)
        ]
        return np.concatenate([np.zeros(0), *pieces]), float(grid[followed.sum()])


def _radius(sizes: Any) -> Any:
    return sizes[..., 0, 0] if sizes.shape[-1] == 1 else abs(np.linalg.eigvals(sizes)).max(axis=-1)


def _too_many_turns() -> SolverError:
    return SolverError(
        "The loop's gain stays high over thousands of turns of a delay, which cannot be followed. "
        "Such a loop is hardly stable. Check the gains and the units of time."
    )
