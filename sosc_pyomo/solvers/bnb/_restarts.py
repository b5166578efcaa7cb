"""The local search that runs beside the tree, and finds the subsets that the tree has to beat."""

import math
from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from sosc_pyomo.solvers.bnb import _workers
from sosc_pyomo.solvers.bnb._instance import Instance
from sosc_pyomo.solvers.bnb._ranking import Ranking, Subset
from sosc_pyomo.solvers.bnb.kernels import heuristics
from sosc_pyomo.solvers.bnb.kernels.state import Worker
from sosc_pyomo.solvers.kernels.program import Calls

# What a call from Python costs, in multiply-adds.
CALL = 100_000
# A tabu search ends after so many swaps without a better subset, or so much work. A call makes a few.
_MOST_IDLE_SWAPS, _MOST_IDLE_WORK, _SWAPS_IN_A_CALL = 500, 300_000_000, 50
# A restart agrees with the best if it ends within this share of it.
_AGREES = 1e-7


class Restarts:
    """Each method is a generator that yields its work as it goes, so that it can be put aside."""

    def __init__(self, instance: Instance, calls: Calls, offer: Callable[[Worker, float], None]) -> None:
        self._data, self._rows, self._calls, self._offer = instance.data, instance.rows, calls, offer
        self.worker = _workers.make_worker(self._data, self._rows, calls)
        self.value = math.inf
        # Where each restart ended that knew nothing of the others.
        self._ends: list[float] = []

    def agreement(self, best: float) -> tuple[int, int]:
        """How many independent restarts ended at this value, and how many there were."""
        return sum(end <= best * (1 + _AGREES) for end in self._ends), len(self._ends)

    def descent(self, start: Subset, *, offers: bool = True) -> Iterator[int]:
        """Complete a subset greedily, and swap while that helps."""
        _workers.enter(self.worker, self._data.n_prior, start)
        self.worker.scratch.barred[:], self.value = 0, math.inf
        while self._step(0, offers=offers):
            yield self._work()
        yield self._work()

    def forever(self, ranking: Ranking) -> Iterator[int]:
        """Restart by turns from a changed copy of the best subset, and from one drawn at random."""
        random, (size, p) = np.random.default_rng(0), self._data.A.shape
        m, at = size - self._data.n_prior, self.worker.node.at[0]
        for turn in count():
            best = ranking.ranked()[0]
            swap_work = 2 * max(len(best), 1) * size * (p + 5)
            most_idle = 0 if self._data.failures else min(_MOST_IDLE_SWAPS, _MOST_IDLE_WORK // swap_work)
            # Where swaps are dear, a start from nothing seldom gets far.
            if is_independent := turn % (2 if most_idle == _MOST_IDLE_SWAPS else 16) == 1:
                start = set(random.integers(m, size=min(len(best) // 2, 8) + 1).tolist())
            else:
                changes = int(random.integers(2, 4 + min(len(best) // 4, 6)))
                start = {*random.permutation(best)[changes:].tolist(), *random.integers(m, size=changes - 1)}
            yield from self.descent(self._allowed_part(start))
            at["idle"] = 0
            while self.value < math.inf and at["idle"] < most_idle:
                self._step(min(_SWAPS_IN_A_CALL if self._calls.is_compiled else 2, most_idle), offers=True)
                yield self._work()
            if is_independent and self.value < math.inf:
                self._ends.append(self.value)

    def _allowed_part(self, start: set[int]) -> Subset:
        """Without the rows that are excluded, which would end a restart at once."""
        rows, barred = self._rows, set[int]()
        for first, last, limit in zip(rows.start, rows.start[1:], rows.limit, strict=False):
            if first < last and rows.value[first] >= 0:
                barred.update(rows.column[first:last][rows.value[first:last] > limit] - self._data.n_prior)
        return tuple(sorted(map(int, start - barred)))

    def _step(self, swaps: int, *, offers: bool) -> bool:
        value = self._calls(heuristics.improve, self._data, self._rows, self.worker, self.value, swaps)
        if is_better := bool(value < self.value):
            self.value = float(value)
            if offers:
                self._offer(self.worker, self.value)
        return is_better

    def _work(self) -> int:
        at = self.worker.node.at[0]
        done, at["work"] = int(at["work"]), 0
        return done + CALL
