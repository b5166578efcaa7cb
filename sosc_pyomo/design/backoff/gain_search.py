"""The two sequences of SDPs that find the gain."""

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._progress import progress
from sosc_pyomo.analysis.backoff.problem import LEAST_STD
from sosc_pyomo.analysis.backoff.verify import is_ill_conditioned
from sosc_pyomo.design.backoff.cutting_planes import CuttingPlanes
from sosc_pyomo.design.backoff.infeasibility import NEGLIGIBLE_VIOLATION
from sosc_pyomo.design.backoff.run import DesignFields, is_solved
from sosc_pyomo.formulations.backoff._convex_concave import ConvexConcaveBlock
from sosc_pyomo.formulations.backoff.least_variance import least_variance
from sosc_pyomo.formulations.backoff.point import given_std, mixed_std
from sosc_pyomo.plants.labelled import Array

_MOST_ROUNDS = 60
# Beyond so many entries in an LMI, an SDP takes minutes, and then gigabytes. Its seconds are about this much
# of their cube.
_MOST_ENTRIES, _MOST_ENTRIES_IF_ASKED, _SECONDS = 1700, 6000, 3e-9
# Designs within this share of each other's loss are equally good.
_TIE = 5e-7
# An output within this of a bound, in its unit, is on it.
_ON_BOUND = 1e-6


class GainSearch:
    """`best` is the checked design of least loss so far, after `rounds` SDPs."""

    def __init__(self, planes: CuttingPlanes) -> None:
        self.planes, self.problem, self.run = planes, planes.problem, planes.run
        self.best: DesignFields | None = None
        self.rounds = 0
        self.notes: list[str] = []

    @property
    def loss(self) -> float:
        return np.inf if self.best is None else float(self.best["loss"])

    def offer(self, L: Array, *, wins_ties: bool = False) -> bool:
        """Check a scaled gain, and keep it if it is the best. False if it does not pass."""
        if self.best is not None and is_ill_conditioned(self.problem, self.problem.gain(L)):
            return False
        found = self.run.operating_point(self.problem, self.problem.gain(L))[0]
        if found is not None and found["loss"] <= (self._tied_up_to() if wins_ties else self.loss):
            self.best = found
        return found is not None

    def _tied_up_to(self) -> float:
        """A loss that differs from the best by a point's own accuracy, and gives up no proof."""
        tie = self.loss + _TIE * abs(self.loss)
        return min(tie, self.planes.bound + self.run.gap * abs(self.loss)) if self._is_closed() else tie

    def can_afford_sdp(self, most_entries: int) -> bool:
        """An interior-point step factors a dense matrix with a row for each entry of the largest LMI."""
        p, left = self.problem, self.run.remaining.time_limit
        order = len(p.A) * (1 + p.discrete) + p.B.shape[1]
        entries = order * (order + 1) / 2
        return entries <= most_entries and (left is None or entries**3 * _SECONDS <= left)

    def convex_concave(self, feasible: bool) -> None:
        """From where the cutting planes ended. Unless that is `feasible`, first lessen the violation."""
        p, run, L, std = self.problem, self.run, self.planes.L, self.planes.std
        self.offer(L)
        if not self.can_afford_sdp(_MOST_ENTRIES):
            return
        block, margin, last = ConvexConcaveBlock(p, L, std), 1e-8, np.inf
        with progress("Back-off") as update:
            while self.rounds < _MOST_ROUNDS and margin < 1e-2 and not run.is_over():
                update(None, f"loss {self.loss:.6g}, bound {self.planes.bound:.6g}")
                self.rounds += 1
                block.move(L, std, margin)
                block.elastic(not feasible)
                objective = block.loss if feasible else block.violation
                outcome = run.minimize(block, objective, is_rough=True)
                if outcome is not None and outcome.termination == "infeasible" and feasible:
                    feasible, last = False, np.inf
                    continue
                if not is_solved(outcome) or (reached := p.std(block.gain())) is None:
                    margin *= 10
                    continue
                L, std, now = block.gain(), reached, float(pyo.value(objective))
                if not feasible and now <= NEGLIGIBLE_VIOLATION:
                    feasible, last = True, np.inf
                    self.offer(L)
                    continue
                if feasible and not self._offer_tidied(L):
                    margin, last = 10 * margin, np.inf
                    continue
                least_gain = (min(run.gap, 1e-4) / 10 if feasible else 1e-4) * abs(now)
                if self._is_closed() or last - now <= least_gain:
                    return
                last = now

    def try_regulators(self) -> None:
        """Where the best gain is too high for the SDPs, the regulators may do better than they."""
        for margin in (1e-8, 1e-6, 1e-4):
            if self._is_closed() or self._offer_blend(margin) or self.run.is_overdue:
                break
        if self.best is None or self.loss - self.planes.bound > 1e-3 * abs(self.loss):
            for regulator in self.planes.regulators[:: 1 + len(self.planes.regulators) // 30]:
                if self.run.is_over() and (self.best is not None or self.run.is_overdue):
                    break
                self.offer(regulator.L)

    def _is_closed(self) -> bool:
        return self.best is not None and self.loss - self.planes.bound <= self.run.gap * abs(self.loss)

    def _offer_blend(self, margin: float) -> bool:
        """A convex-concave round over the mixtures of the regulators, which is only a QP."""
        regulators, s0 = self.planes.regulators, np.maximum(self.planes.std, LEAST_STD)
        tangents = np.array([(1 + margin) * (each.std**2 / s0 + s0) / 2 for each in regulators])
        block = mixed_std(self.problem, tangents, self.planes.sizes)
        if not is_solved(self.run.minimize(block, block.loss)):
            return False
        shares = np.maximum([share.value for share in block.share.values()], 0)
        L = self.problem.blend([each.L for each in regulators], shares)
        return L is not None and self._offer_tidied(L)

    def _offer_tidied(self, L: Array) -> bool:
        """An input that rests on its bound has a gain that only tends to zero, so try zero too."""
        idle = abs(L).max(axis=1) < 1e-3
        offered = self.offer(L)
        return (bool(idle.any()) and self.offer(np.where(idle[:, None], 0.0, L), wins_ties=True)) or offered

    def two_stage(self) -> None:
        """Nabil (2014, Table 5.1). Of the outputs on a bound, the active one has the dearest `std`."""
        p, run, L = self.problem, self.run, self.planes.regulators[0].L
        if not self.can_afford_sdp(_MOST_ENTRIES_IF_ASKED):
            self.notes.append(f"The SDP for {len(p.A)} states needs more time or memory than there is.")
            return
        on_bound = np.minimum(-p.lower, p.upper) <= _ON_BOUND
        active = int(np.lexsort((self.planes.prices * self.planes.std, on_bound, p.bounded))[-1])
        ratios, last = np.zeros(len(p.bounded)), np.inf
        while self.rounds < 2 * _MOST_ROUNDS and not run.is_over():
            self.rounds += 1
            first = least_variance(p, L, active, ratios)
            if (
                not is_solved(run.minimize(first, first.total, is_rough=True))
                or p.std(L := first.gain()) is None
            ):
                self.notes.append(f"The first stage failed in round {self.rounds}.")
                return
            std = np.sqrt([abs(first.Z[i].value) if i in first.Z else 0 for i in range(len(ratios))])
            second = given_std(p, std)
            self.offer(L)
            if not is_solved(run.minimize(second, second.loss)):
                self.notes.append(f"The second stage found no operating point in round {self.rounds}.")
                return
            z = p.Z @ [variable.value for variable in second.v.values()]
            distance = np.where(p.bounded, np.minimum(z - p.lower, p.upper - z), 0) / p.alpha
            if (
                abs(last - (now := pyo.value(second.loss))) <= run.gap * abs(now) / 10
                or distance[active] <= 0
            ):
                return
            ratios, last = distance / distance[active], now
