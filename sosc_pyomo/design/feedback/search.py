"""The gradient search over a controller's parameters, and the best design verified so far."""

import math
from collections.abc import Iterable
from functools import partial
from itertools import islice, pairwise
from typing import Any, Protocol

import numpy as np

from sosc_pyomo._clock import NoAnswerInTime
from sosc_pyomo._progress import progress
from sosc_pyomo.analysis.feedback.norms import Norm, h2_slope, hinf_slope, norm_of
from sosc_pyomo.analysis.feedback.stability import abscissa, growth, modes, speeds
from sosc_pyomo.design.feedback.bfgs import BfgsPoint, Function, descend
from sosc_pyomo.design.feedback.run import FeedbackRun
from sosc_pyomo.design.parallel import map_in_order
from sosc_pyomo.errors import SolverError
from sosc_pyomo.plants.generalized import GeneralizedPlant, close
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.state_space import StateSpace

# On a scaled plant, a larger gain improves a norm by less than rounding spoils it.
_LARGEST_GAIN = 1e7
# A design with a gain above this gets a caution.
_HIGH_GAIN = 1e4
# A search that runs off to high gain too soon stalls there. So the gain has a price, as a share of
# the objective for each unit of |K|, which falls from stage to stage.
_GAIN_PRICES = (1e-5, 1e-6, 1e-8)
_FINALISTS, _RESTARTS = 3, 4
# For H-infinity the starts race: after so many iterations, this share of them goes on. Among its kinks, early
# progress says little about where a start ends, so they are dropped slowly.
_HEATS = ((15, 0.8), (30, 0.52), (60, 0.32), (120, 0.16))
# How exactly a peak is found while a start still makes headway; see `hinf_slope`.
_ROUGH = 1e-3
# A start has been explored once the logarithm of its objective falls by less than this.
_EXPLORED = 1e-5


class Parameters(Protocol):
    """A family of gains K(theta)."""

    def gain(self, theta: Array) -> Array: ...

    def pull_back(self, theta: Array, by_gain: Array) -> Array:
        """The derivative by theta, from that by K."""

    def penalty(self, theta: Array) -> tuple[float, Array]:
        """What is added to the squared norm, and its derivative."""


class NormSearch:
    """Minimizes the squared norm plus the penalty. Only a design verified on the `full` plant is kept.

    Where the closed loop's time constants add up to more than `longest_settling`, the objective grows
    steeply.
    """

    def __init__(
        self,
        full: GeneralizedPlant,
        norm: Norm,
        parameters: Parameters,
        run: FeedbackRun,
        longest_settling: float = np.inf,
    ) -> None:
        self._longest_settling = longest_settling
        self.full, self.norm, self.parameters, self.run = full, norm, parameters, run
        self.best: BfgsPoint | None = None
        self.certificate: float | None = None
        self._latest: BfgsPoint | None = None
        # An optimum on the stability boundary is approached to within this decay rate.
        self._margin = min(1e-6, speeds(full.A, full.dt).min(initial=1.0) / 100)

    def offer(self, theta: Array, certificate: float | None = None) -> bool:
        """Keep the design if it is the best so far. Return whether it is stable."""
        value, norm = self.verified(theta)
        if value < (np.inf if self.best is None else self.best.value):
            self.best = BfgsPoint(value, theta)
            self.certificate = certificate if certificate is not None and certificate >= norm else None
        return bool(value < np.inf)

    def verified(self, theta: Array) -> tuple[float, float]:
        """The objective and the norm on the full plant, by the careful method that judges every design."""
        K = self.parameters.gain(theta)
        if (
            not np.isfinite(K).all()
            or abscissa((loop := close(self.full, K)).A, loop.dt) >= -self._margin / 2
        ):
            return np.inf, np.inf
        norm = norm_of(loop, self.norm)
        return (norm**2 + self.parameters.penalty(theta)[0]) * np.exp(self._slowness(loop)[0]), norm

    def found(self) -> Array:
        """The best parameters."""
        if self.best is None:
            self.run.check_time()
            raise SolverError(
                "No stabilizing controller was found, which does not prove that there is none. Allow more "
                "measurements or a larger gain, or try more starts. " + " ".join(self.run.notes)
            )
        return self.best.x

    def cautions(self, poles: Any, dt: float | None) -> list[str]:
        """What a user must know before using the best design, whose closed loop has these poles."""
        notes, rates = [], -growth(poles, dt)
        if rates.min() < 1e-5 * min(np.median(rates), np.inf if dt is None else 1 / dt):
            notes.append(
                f"The slowest closed-loop mode is barely stable: it decays at the rate {rates.min():.2g}."
            )
        if abs(self.parameters.gain(self.found())).max() > _HIGH_GAIN:
            notes.append(
                "The gain is very high. Limit it, or put more weight on the inputs, before using it."
            )
        return notes

    def _stabilized(self, theta: Array, plant: GeneralizedPlant) -> Array | None:
        """Parameters that make this plant stable, by descent on its least stable mode from `theta`."""

        def function(theta: Array, ceiling: float) -> tuple[float, Array]:
            self.run.check_time()
            if not abs(K := self.parameters.gain(theta)).max() < _LARGEST_GAIN:
                return np.inf, theta
            poles, left, right = modes(close(plant, K).A)
            rates = growth(poles, plant.dt)
            worst = rates.argmax()
            u, v = left[:, worst].conj(), right[:, worst]
            scale = (u @ v) * (1.0 if plant.dt is None else poles[worst])
            by_gain = (np.outer(u @ plant.B, plant.C @ v) / (scale if abs(scale) > 1e-14 else 1e-14)).real
            return float(rates[worst]), self.parameters.pull_back(theta, by_gain)

        point = descend(function, BfgsPoint(np.inf, theta), 100, tolerance=1e-9, target=-1e3 * self._margin)
        return point.x if point.value < -self._margin else None

    def first_stable(self, guesses: Iterable[Array], plant: GeneralizedPlant) -> Array | None:
        """The first of a few guesses that can be stabilized. It is offered too."""
        for guess in islice(guesses, 10):
            if (theta := self._stabilized(guess, plant)) is not None:
                self.offer(theta)
                return theta
        return None

    def polish(self, starts: Iterable[Array], plant: GeneralizedPlant) -> bool:
        """Descend a little from each start on `plant`, further from the best few, and last on the full one.

        Return False if the full plant shows that the search has exploited the errors of `plant`.
        """
        self._latest = None
        iterations = 200 if plant.nx <= 16 or self.norm == "h2" else 80
        exploration = 300 if plant.nx <= 8 and self.norm == "hinf" else iterations // 3
        try:
            points = self._race(
                [BfgsPoint(np.inf, start, is_unfinished=True) for start in starts], plant, exploration
            )
            with progress("Polishing") as update:
                finalists: list[BfgsPoint] = []
                for point in _distinct(points)[:_FINALISTS]:
                    update(None, "the best starts")
                    rival = min((each.value for each in finalists), default=np.inf)
                    finalists.append(self._converge(plant, point, iterations, rival))
                    self.offer(finalists[-1].x)
                if self.best is None:
                    for point in points:
                        self.offer(point.x)
                if self.best is None or not finalists:
                    return False
                promised = min(point.value for point in finalists)
                if plant is not self.full:
                    update(None, "the full model")
                    self._finish(next((p for p in finalists if p.x is self.best.x), self.best))
                return bool(np.log(max(self.best.value, 1e-30)) < promised + 0.1)
        except (NoAnswerInTime, KeyboardInterrupt):
            if self._latest is not None:
                self.offer(self._latest.x)
            raise

    def _race(self, points: list[BfgsPoint], plant: GeneralizedPlant, iterations: int) -> list[BfgsPoint]:
        heats = [heat for heat in _HEATS if self.norm == "hinf" and heat[0] < iterations]
        entrants, done = len(points), 0
        for until, share in [*heats, (iterations, 1.0)]:
            explore = partial(self._explore, plant, until - done)
            reached = map_in_order(explore, points, executor=self.run.executor, title="Starts")
            points = sorted((point for point in reached if point is not None), key=lambda point: point.value)
            self._latest = next(iter(points), self._latest)
            self.run.check_time()
            if until < iterations:
                points, done = self._apart(points)[: max(round(share * entrants), 4)], until
        return points

    def _apart(self, ranked: list[BfgsPoint]) -> list[BfgsPoint]:
        """Without the points that have come near a better one, and would only follow it."""
        kept: list[tuple[BfgsPoint, Array]] = []
        for point in ranked:
            K = self.parameters.gain(point.x)
            if not any(
                point.value - better.value < 0.02 and np.linalg.norm(K - gain) < 0.2 * np.linalg.norm(K)
                for better, gain in kept
            ):
                kept.append((point, K))
        return [point for point, _ in kept]

    def _explore(self, plant: GeneralizedPlant, iterations: int, start: BfgsPoint) -> BfgsPoint | None:
        """A short descent from one start, or the best point seen if the time runs out."""
        try:
            if not start.is_unfinished:
                return start
            if start.value == np.inf:
                if (theta := self._stabilized(start.x, plant)) is None:
                    return None
                start = BfgsPoint(np.inf, theta)
            rough, exact = (self.objective(plant, _GAIN_PRICES[0], settled) for settled in (_ROUGH, 0.0))
            point = descend(rough, start, iterations, tolerance=_EXPLORED)
            # A good design has a flat response, where a rough peak can stall the descent far from a minimum.
            if point.is_unfinished or not exact(point.x, np.inf)[0] > point.value + _EXPLORED:
                return point
            return descend(exact, point, iterations, tolerance=_EXPLORED)
        except NoAnswerInTime:
            return self._latest

    def _finish(self, start: BfgsPoint) -> None:
        self._latest = None
        work = (self.full.nx / 100) ** 3 * (1 if self.norm == "h2" else 12)
        iterations = int(np.clip(150 / work, 2, 300))
        self.offer(descend(self.objective(self.full, _GAIN_PRICES[-1]), start, iterations, tolerance=1e-5).x)

    def _converge(self, plant: GeneralizedPlant, best: BfgsPoint, iterations: int, rival: float) -> BfgsPoint:
        """Descend, and start again nearby for as long as that pays: BFGS can stall at a kink."""
        for price in _GAIN_PRICES[1:]:
            function = self.objective(plant, price)
            best = descend(function, best, iterations)
        for _ in range(_RESTARTS):
            nearby = best.x * (1 + 1e-3 * self.run.random.standard_normal(len(best.x)))
            point = descend(function, BfgsPoint(np.inf, nearby), iterations)
            gained, best = best.value - point.value, min(best, point, key=lambda point: point.value)
            # Far behind a `rival`, small gains will not catch up.
            if abs(gained) < max(1e-4, (best.value - rival) / 10):
                break
        return best

    def objective(
        self, plant: GeneralizedPlant, price: float = _GAIN_PRICES[1], settled: float = 0.0
    ) -> Function:
        """The logarithm of the objective, so that tolerances are relative."""
        into, out = np.vstack([plant.B, plant.D12]).T, np.hstack([plant.C, plant.D21]).T
        whole, n = np.block([[plant.A, plant.B1], [plant.C1, plant.D11]]), plant.nx
        peak = 0.0

        def function(theta: Array, ceiling: float) -> tuple[float, Array]:
            nonlocal peak
            self.run.check_time()
            K = self.parameters.gain(theta)
            if (
                not (size := math.sqrt(1 + np.vdot(K, K))) < _LARGEST_GAIN
                and not abs(K).max() < _LARGEST_GAIN
            ):
                return np.inf, theta
            penalty, by_theta = self.parameters.penalty(theta)
            if penalty == np.inf or (room := (math.exp(ceiling) if ceiling < 700 else np.inf) - penalty) <= 0:
                return np.inf, theta
            M = whole + into.T.dot(K).dot(out.T)
            loop = StateSpace(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], plant.dt)
            slope = (
                h2_slope(loop, self._margin)
                if self.norm == "h2"
                else hinf_slope(loop, self._margin, peak, room, settled)
            )
            if slope.derivative is None:
                return np.inf, theta
            peak, total = slope.frequency, max(slope.squared + penalty, 1e-30)
            slowness, by_A = self._slowness(loop)
            value = math.log(total) + slowness
            if self._latest is None or value < self._latest.value:
                self._latest = BfgsPoint(value, theta)
            by_gain = into.dot(slope.derivative).dot(out) / total + price / size * K
            if slowness:
                by_gain += plant.B.T @ by_A @ plant.C.T
            return value + price * size, by_theta / total + self.parameters.pull_back(theta, by_gain)

        return function

    def _slowness(self, loop: StateSpace) -> tuple[float, Array]:
        """log(T / longest_settling)^2 for a larger sum T of the time constants, and its derivative by A."""
        if self._longest_settling < np.inf:
            inverse = np.linalg.inv((loop.dt is not None) * np.eye(len(loop.A)) - loop.A)
            if (total := inverse.trace()) > self._longest_settling:
                excess = float(np.log(total / self._longest_settling))
                return min(excess**2, 600.0), 2 * excess / total * (inverse @ inverse).T
        return 0.0, loop.A


def _distinct(points: list[BfgsPoint]) -> list[BfgsPoint]:
    """The points, best first, without those that have come to the same value as a better one."""
    ranked = sorted(points, key=lambda point: point.value)
    return ranked[:1] + [point for better, point in pairwise(ranked) if point.value - better.value > 1e-3]
