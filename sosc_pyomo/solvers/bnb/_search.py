"""Run the search in short rounds, which is where time limits, Ctrl-C and threads come in."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter

import numpy as np

from sosc_pyomo._clock import NoAnswerInTime, Termination
from sosc_pyomo._progress import progress
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.bnb import _workers
from sosc_pyomo.solvers.bnb._dominance import with_dominance
from sosc_pyomo.solvers.bnb._instance import Instance, feasible_subset
from sosc_pyomo.solvers.bnb._program import SEARCH
from sosc_pyomo.solvers.bnb._ranking import Ranking, Subset
from sosc_pyomo.solvers.bnb._restarts import CALL, Restarts
from sosc_pyomo.solvers.bnb.kernels import tree
from sosc_pyomo.solvers.bnb.kernels.state import Side, Worker, new_worker
from sosc_pyomo.solvers.kernels.program import Calls

# Gives a subset's true value, which is at least the criterion's, from the subset and the value to beat.
LeafValue = Callable[[Subset, float], float]
# Work is counted in multiply-adds and not in seconds, so that a search always takes the same path.
_FIRST_ROUND, _LONGEST_ROUND = 3_000_000, 96_000_000
# After so much work with so wide a gap, no proof is near. Local search gets most until restarts agree.
_LONG, _WIDE_GAP, _ENOUGH_AGREEMENT = 1_000_000_000, 0.2, 8
# With a table of so many multiply-adds, one call of a kernel can outlast a time limit.
_LONG_CALL = 5_000_000
# Even the shortest time limit gets a subset that swaps have improved.
_LEAST_SWAP_SECONDS = 0.2


class _Switched(Exception):
    """The kernels have been compiled, and need workers of another layout."""


class TreeSearch:
    """Values are in the units of the instance's data, except where they leave this class."""

    def __init__(self, instance: Instance, options: SolveOptions, leaf: LeafValue | None) -> None:
        self.instance, self.options, self.leaf = instance, options, leaf
        self.data, self.rows = instance.data, instance.rows
        if options.best == 1 and leaf is None and instance.side_data is None:
            self.rows = with_dominance(self.rows, instance.reading.criterion)
        (m, p), failures = self.data.A.shape, self.data.failures
        is_long = m ** max(failures, 1) * p * (p + 100) > _LONG_CALL
        self.calls = Calls(SEARCH, options.time_limit, is_long=is_long)
        self._leaf_values: dict[Subset, float] = {}
        self._bound = 0.0

    @property
    def bound(self) -> float:
        """A lower bound on the value of the best subset."""
        return min(self._bound, self.ranking.least * (1 - self.ranking.tolerance)) * self.instance.unit

    @property
    def nodes(self) -> int:
        return sum(int(worker.node.at[0]["nodes"]) for worker in self.workers)

    def ranked(self) -> list[tuple[Subset, float]]:
        return [
            (subset, self.ranking.values[subset] * self.instance.unit) for subset in self.ranking.ranked()
        ]

    @property
    def agreement(self) -> tuple[int, int]:
        """How many independent restarts ended at the best value, and how many there were."""
        return self._restarts.agreement(self.ranking.least)

    def run(self, start: Subset) -> Termination:
        """Search, beginning with a greedy completion of `start`."""
        (m, p), earlier = self.data.A.shape, dict[Subset, float]()
        self.calls.switches(0, foreseen=10 * m * p * (p + 10))
        try:
            try:
                return self._from_the_root(start)
            except _Switched:
                # Beginning again takes a moment, and gives the answer of a search that was always compiled.
                earlier = self.ranking.values
                return self._from_the_root(start)
        except NoAnswerInTime:
            return "limit"
        except KeyboardInterrupt:
            return "cancelled"
        finally:
            for subset, value in earlier.items():
                self.ranking.offer(subset, value)

    def _from_the_root(self, start: Subset) -> Termination:
        # Unless the user asks for a looser gap, near ties are told apart far more finely than is promised.
        gap = self.options.gap
        self.ranking = Ranking(
            self.options.best, 0.99 * gap if gap > 1e-6 else min(gap, 1e-8), self.instance.ceiling
        )
        self.workers, self._sides = [self._new_worker()], dict[int, Side]()
        self._restarts = Restarts(
            self.instance, self.calls, lambda worker, value: self._offer(worker, value, self.ranking)
        )
        self._local, self._local_work = self._restarts.forever(self.ranking), 0
        self._swap_deadline = max(self.calls.deadline, perf_counter() + _LEAST_SWAP_SECONDS)
        self._improve(start)
        if start and not self.ranking.values:
            self._improve(())
        return self._rounds()

    def _new_worker(self) -> Worker:
        return _workers.make_worker(self.data, self.rows, self.calls)

    def _count(self, work: int) -> None:
        if self.calls.switches(work):
            raise _Switched

    def _rounds(self) -> Termination:
        root, n_prior = self.workers[0], self.data.n_prior
        _workers.enter(root, n_prior, ())
        for subset in self.ranking.ranked()[:1]:
            root.relaxation.z[np.array(subset, dtype=int) + n_prior] = 1
        self._advance(root, self.ranking, _FIRST_ROUND)
        threads = self.options.threads or _workers.default_threads()
        threads = threads if self.calls.is_compiled and not self.leaf else 1
        budget = spent = _FIRST_ROUND
        is_known_feasible = not len(self.rows.limit)
        with progress("Branch and bound") as update, ThreadPoolExecutor(threads) as pool:
            while True:
                # The bound is read only here, where Ctrl-C cannot catch a branch between two workers.
                self._bound = min(map(_workers.least_open_bound, self.workers))
                if self._bound == math.inf:
                    return "solved" if self.ranking.values else "infeasible"
                if perf_counter() >= self.calls.deadline or spent > self.options.native.get(
                    "most_work", math.inf
                ):
                    return "limit"
                gap = 1 - self.bound / (self.ranking.least * self.instance.unit)
                update(1 - gap, f"gap {100 * gap:.3g} %, {self.nodes:,} nodes")
                if not (is_known_feasible or self.ranking.values) and spent > _LONGEST_ROUND:
                    is_known_feasible = True
                    start = feasible_subset(self.instance, self.calls.deadline - perf_counter())
                    if start is None:
                        return "infeasible"
                    self._improve(start)
                self.workers += [self._new_worker() for _ in range(threads - len(self.workers))]
                was_idle = _workers.share_branches(self.workers)
                budget = max(budget // 2, _FIRST_ROUND) if was_idle else min(2 * budget, _LONGEST_ROUND)
                budget = budget if self.calls.is_compiled else _FIRST_ROUND
                spent += budget * threads
                # Local search gets as much work as the tree at first, and then an ever smaller share.
                share = min(spent, int(math.sqrt(spent * 8 * _FIRST_ROUND)))
                if gap > _WIDE_GAP and self.agreement[0] < _ENOUGH_AGREEMENT:
                    share += max(spent - _LONG, 0) * 2 // 3
                self._round(pool, budget, share)

    def _round(self, pool: ThreadPoolExecutor, budget: int, share: int) -> None:
        """Each worker keeps its finds until the round is over, so timing cannot change the answer."""
        finds = [self.ranking.copy() for _ in self.workers[1:]]
        others = [
            pool.submit(self._advance, *job, budget) for job in zip(self.workers[1:], finds, strict=True)
        ]
        used = self._search_locally(min(share - self._local_work, budget))
        self._advance(self.workers[0], self.ranking, max(budget - used, 1))
        for other, ranking in zip(others, finds, strict=True):
            other.result()
            for subset, value in ranking.values.items():
                self.ranking.offer(subset, value)

    def _advance(self, worker: Worker, ranking: Ranking, budget: int) -> None:
        at, side = worker.node.at[0], self._side(worker)
        at["work"] = 0
        while (
            value := self.calls(tree.search, self.data, self.rows, worker, side, ranking.cutoff, budget)
        ) < math.inf:
            self._offer(worker, float(value), ranking)
            at["work"] += 30 * CALL if self.leaf else CALL
        self._count(int(at["work"]))

    def _improve(self, start: Subset) -> None:
        restarts = self._restarts
        for work in restarts.descent(start, offers=self.leaf is None):
            self._local_work += work
            self._count(work)
            if perf_counter() > self._swap_deadline:
                break
        if restarts.value < math.inf and self.leaf is not None:
            self._offer(restarts.worker, restarts.value, self.ranking)

    def _search_locally(self, budget: int) -> int:
        used = 0
        while self.ranking.values and self.leaf is None and used < budget:
            used += (work := next(self._local))
            self._count(work)
        self._local_work += used
        return used

    def _offer(self, worker: Worker, value: float, ranking: Ranking) -> None:
        if value >= ranking.cutoff:
            return
        subset = _workers.subset_at(worker, self.data.n_prior)
        if not self.instance.meets_side(subset):
            return
        if self.leaf is not None:
            if subset not in self._leaf_values:
                self._leaf_values[subset] = self.leaf(subset, ranking.cutoff * self.instance.unit)
            value = self._leaf_values[subset] / self.instance.unit
        ranking.offer(subset, value)

    def _side(self, worker: Worker) -> Side:
        if id(worker) not in self._sides:
            data, limit = self.instance.side_data or self.data, self.instance.side_limit
            space = (
                worker
                if data is self.data
                else new_worker(data, 0, self.calls.alarm, packed=self.calls.is_compiled)
            )
            self._sides[id(worker)] = Side(data, limit, space.tables, space.scratch)
        return self._sides[id(worker)]
