"""Bounds on the least back-off loss, from Riccati equations and QPs.

Each standard deviation is a norm of the closed loop, which is affine in the Youla parameter. So those
that can be attained are a convex set, and each linear-quadratic regulator is a point of its boundary
with a supporting plane. The hull of the points bounds the loss from above, and its multipliers give the
next weights. The planes bound the loss from below.
"""

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._clock import GRACE
from sosc_pyomo.analysis.backoff.problem import LEAST_STD, BackoffProblem, Regulator
from sosc_pyomo.design.backoff.infeasibility import NEGLIGIBLE_VIOLATION, infeasibility_error
from sosc_pyomo.design.backoff.run import BackoffRun, is_solved
from sosc_pyomo.formulations.backoff.point import PointBlock, cut_std, mixed_std
from sosc_pyomo.plants.labelled import Array

_MOST_ROUNDS = 150
_REGULATORS_A_ROUND = 3
_PATIENCE = 12


class CuttingPlanes:
    """After `close`, `bound` is below the loss of every design, and `std` is near that of the best."""

    def __init__(self, problem: BackoffProblem, run: BackoffRun) -> None:
        self.problem, self.run = problem, run
        started = run.seconds
        self.regulators = [problem.first_regulator()]
        self._seconds_a_regulator = run.seconds - started
        self.L, self.std = self.regulators[0].L, self.regulators[0].std
        self.prices = problem.bounded.astype(float)
        self.bound = -np.inf
        self.master = PointBlock(problem)
        self._hull, self._feasible = [0], False

    def find_feasible(self) -> bool:
        """True if some mixture keeps the bounds. Raises `InfeasibleError` if the cuts prove that none can."""
        if self._feasible:
            return True
        upper, lower = self._iterate("violation", 1e-3, NEGLIGIBLE_VIOLATION, np.inf)
        if lower > 100 * NEGLIGIBLE_VIOLATION:
            raise infeasibility_error("No pair of gain and operating point", self.master)
        self._feasible = bool(upper <= NEGLIGIBLE_VIOLATION)
        return self._feasible

    def include(self, std: Array) -> None:
        """Add the standard deviations of a design that was found some other way to the hull."""
        self._hull.append(len(self.regulators))
        self.regulators.append(Regulator(self.L, std, self.prices, False))

    def close(self, gap: float, cutoff: float = np.inf) -> None:
        """Go on until the bounds are within `gap`, or the lower one reaches `cutoff`."""
        self.bound = max(self.bound, self._iterate("loss", gap, -np.inf, cutoff)[1])

    def _iterate(self, objective: str, gap: float, enough: float, cutoff: float) -> tuple[float, float]:
        upper, lower, narrowest, stalled = np.inf, -np.inf, np.inf, 0
        zero = 1e-10 * self.problem.units.loss if objective == "loss" else 0.0
        for done in range(_MOST_ROUNDS):
            if not self._mix(objective):
                break
            before, upper = upper, float(pyo.value(self.master.component(objective)))
            if upper <= enough:
                return upper, lower
            promised = self._price()
            stalled = stalled + 1 if before - upper <= gap * abs(upper) / 10 + zero else 0
            # The cuts cannot close the gap while the new regulators still promise more than that.
            if promised <= gap * abs(upper) + zero or upper - 2 * promised > cutoff or done % 10 == 9:
                lower = max(lower, self._relaxation(objective))
                if upper - lower <= gap * abs(upper) + zero or lower >= cutoff:
                    return upper, lower
                if upper - lower < 0.7 * narrowest:
                    narrowest, stalled = upper - lower, 0
            if stalled >= _PATIENCE or self.run.is_over(0.5) or self._is_late():
                break
        return upper, max(lower, self._relaxation(objective))

    @property
    def sizes(self) -> Array:
        # A solver's bound is only as good as its residuals times the variables, so none may be large.
        return np.asarray(np.clip(self.std, 1, self.master.widths))

    def _mix(self, objective: str) -> bool:
        stds, sizes = np.array([self.regulators[k].std for k in self._hull]), self.sizes
        hull = mixed_std(self.problem, stds, sizes)
        hull.elastic(objective == "violation")
        if not is_solved(self.run.minimize(hull, hull.component(objective), duals=True)):
            return False
        self.master, dual = hull, hull.model().dual
        shares = np.maximum([share.value for share in hull.share.values()], 0)
        self.std, self.L = shares @ stds, self.regulators[self._hull[int(shares.argmax())]].L
        self.prices = np.zeros(len(sizes))
        self.prices[self.problem.bounded] = [abs(dual[row]) / sizes[i] for i, row in hull.above.items()]
        recent = len(self.regulators) - 4 * _REGULATORS_A_ROUND - 2 * len(hull.above)
        self._hull = [k for k, share in zip(self._hull, shares, strict=True) if share > 1e-6 or k >= recent]
        return True

    def _price(self) -> float:
        """Add regulators that lower prices . std, by reweighting; return by how much they do."""
        p, std, promised = self.problem, self.std, 0.0
        # An output with no price still needs a weight, or its input would be free and the gain infinite.
        least = 1e-7 * (float(self.prices @ std) or 1.0) / self.master.widths
        prices: Array = np.where(p.bounded, np.maximum(self.prices, least), 0.0)
        for _ in range(_REGULATORS_A_ROUND):
            if self._is_late() or (found := p.regulator(prices / np.maximum(std, LEAST_STD))) is None:
                break
            std = found.std
            promised = max(promised, float(self.prices @ (self.std - std)))
            self._hull.append(len(self.regulators))
            self.regulators.append(found)
            if self.run.is_over(0.5):
                break
        return promised

    def _is_late(self) -> bool:
        """Whether another regulator, and the check of a design after it, would end too late."""
        left = self.run.remaining.time_limit
        return left is not None and 1.3 * self._seconds_a_regulator > left + GRACE

    def _relaxation(self, objective: str) -> float:
        block = cut_std(self.problem, self.regulators, self.sizes)
        block.elastic(objective == "violation")
        outcome = self.run.minimize(block, block.component(objective))
        return -np.inf if outcome is None or outcome.bound is None else outcome.bound
