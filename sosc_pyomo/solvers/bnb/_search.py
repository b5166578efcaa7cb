"""Run the compiled search in short rounds, which is where time limits, Ctrl-C and threads come in."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter

import numpy as np

from sosc_pyomo._progress import progress
from sosc_pyomo.solvers.base import SolveOptions, Termination
from sosc_pyomo.solvers.bnb import _workers
from sosc_pyomo.solvers.bnb._instance import Instance, feasible_subset
from sosc_pyomo.solvers.bnb._ranking import Ranking, Subset
from sosc_pyomo.solvers.bnb.kernels import entry
from sosc_pyomo.solvers.bnb.kernels.state import Side, Worker, new_worker

# Gives a subset's true value, which is at least the criterion's, from the subset and the value to beat.
LeafValue = Callable[[Subset, float], float]
# Work is counted in multiply-adds and not in seconds, so that a search always takes the same path.
_FIRST_ROUND, _LONGEST_ROUND, _CALL = 3_000_000, 96_000_000, 100_000
# Even the shortest time limit gets a subset that swaps have improved.
_LEAST_SWAP_SECONDS = 0.2


class Search:
    """Values are in the units of the instance's data, except where they leave this class."""

    def __init__(self, instance: Instance, options: SolveOptions, leaf: LeafValue | None) -> None:
        self.instance, self.options, self.leaf = instance, options, leaf
        self.data, self.rows = instance.data, instance.rows
        # Unless the user asks for a looser gap, near ties are told apart far more finely than is promised.
        tolerance = 0.99 * options.gap if options.gap > 1e-6 else min(options.gap, 1e-8)
        self.ranking = Ranking(options.best, tolerance, instance.ceiling)
        self.workers = [_workers.make_worker(self.data, self.rows)]
        self._trial = _workers.make_worker(self.data, self.rows)
        self._sides: dict[int, Side] = {}
        self._leaf_values: dict[Subset, float] = {}
        self._deadline = self._swap_deadline = math.inf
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

    def run(self, start: Subset) -> Termination:
        """Search, beginning with a greedy completion of `start`."""
        self._compile()
        if self.options.time_limit is not None:
            self._deadline = perf_counter() + self.options.time_limit
        self._swap_deadline = max(self._deadline, perf_counter() + _LEAST_SWAP_SECONDS)
        try:
            self._improve(start)
            if start and not self.ranking.values:
                self._improve(())
            return self._rounds()
        except KeyboardInterrupt:
            return "cancelled"

    def _rounds(self) -> Termination:
        root, n_prior = self.workers[0], self.data.n_prior
        _workers.enter(root, n_prior, ())
        for subset in self.ranking.ranked()[:1]:
            root.relaxation.z[np.array(subset, dtype=int) + n_prior] = 1
        self._advance(root, self.ranking, _FIRST_ROUND)
        threads = 1 if self.leaf else self.options.threads or _workers.default_threads()
        budget = spent = _FIRST_ROUND
        is_known_feasible = not len(self.rows.limit)
        with progress("Branch and bound") as update, ThreadPoolExecutor(threads) as pool:
            while True:
                # The bound is read only here, where Ctrl-C cannot catch a branch between two workers.
                self._bound = min(map(_workers.least_open_bound, self.workers))
                if self._bound == math.inf:
                    return "solved" if self.ranking.values else "infeasible"
                if perf_counter() >= self._deadline:
                    return "limit"
                gap = 1 - self.bound / (self.ranking.least * self.instance.unit)
                update(1 - gap, f"gap {100 * gap:.3g} %, {self.nodes:,} nodes")
                if not (is_known_feasible or self.ranking.values) and spent > _LONGEST_ROUND:
                    is_known_feasible = True
                    start = feasible_subset(self.instance, self._deadline - perf_counter())
                    if start is None:
                        return "infeasible"
                    self._improve(start)
                self.workers += [
                    _workers.make_worker(self.data, self.rows) for _ in range(threads - len(self.workers))
                ]
                was_idle = _workers.share_branches(self.workers)
                budget = max(budget // 2, _FIRST_ROUND) if was_idle else min(2 * budget, _LONGEST_ROUND)
                spent += budget * threads
                self._round(pool, budget, spent)

    def _round(self, pool: ThreadPoolExecutor, budget: int, spent: int) -> None:
        """Each worker keeps its finds until the round is over, so timing cannot change the answer."""
        finds = [self.ranking.copy() for _ in self.workers[1:]]
        others = [
            pool.submit(self._advance, *job, budget) for job in zip(self.workers[1:], finds, strict=True)
        ]
        # Local search gets as much work as the tree at first, and then an ever smaller share.
        used = self._perturb(min(spent, int(math.sqrt(spent * 8 * _FIRST_ROUND))), budget)
        self._advance(self.workers[0], self.ranking, max(budget - used, 1))
        for other, ranking in zip(others, finds, strict=True):
            other.result()
            for subset, value in ranking.values.items():
                self.ranking.offer(subset, value)

    def _advance(self, worker: Worker, ranking: Ranking, budget: int) -> None:
        at, side = worker.node.at[0], self._side(worker)
        at["work"] = 0
        while (value := entry.search(self.data, self.rows, worker, side, ranking.cutoff, budget)) < math.inf:
            self._offer(worker, value, ranking)
            at["work"] += 30 * _CALL if self.leaf else _CALL

    def _improve(self, start: Subset) -> None:
        """Complete a subset greedily, and swap while that helps."""
        _workers.enter(self._trial, self.data.n_prior, start)
        value, at = math.inf, self._trial.node.at[0]
        while (better := entry.improve(self.data, self.rows, self._trial, value)) < value:
            value, at["work"] = better, at["work"] + _CALL
            if self.leaf is None:
                self._offer(self._trial, value, self.ranking)
            if perf_counter() > self._swap_deadline:
                break
        if value < math.inf and self.leaf is not None:
            self._offer(self._trial, value, self.ranking)

    def _perturb(self, total: int, most: int) -> int:
        """Restart from changed copies of the best subset, for `most` work now and `total` in all."""
        at, m = self._trial.node.at[0], len(self.data.A) - self.data.n_prior
        before = int(at["work"])
        random = np.random.default_rng(before)
        while self.ranking.values and self.leaf is None and at["work"] < min(total, before + most):
            best = self.ranking.ranked()[0]
            changes = int(random.integers(2, 4 + min(len(best) // 4, 6)))
            kept = random.permutation(best)[changes:].tolist()
            self._improve(tuple({*kept, *random.integers(m, size=changes - 1).tolist()}))
            at["work"] += 2 * _CALL
        return int(at["work"]) - before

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
            space = worker if data is self.data else new_worker(data, 0)
            self._sides[id(worker)] = Side(data, limit, space.tables, space.scratch)
        return self._sides[id(worker)]

    def _compile(self) -> None:
        """Have the kernels ready before the clock starts."""
        if not entry.improve.overloads:
            with progress(
                "Compiling the search, once for this installation (under a minute)", delay=0
            ) as update:
                entry.prepare(
                    self.data, self.rows, self._trial, self._side(self._trial), lambda: update(None, "")
                )
