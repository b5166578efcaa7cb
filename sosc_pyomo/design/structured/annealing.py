"""Independent runs of annealing over structured subsets, for as long as they disagree and time is left."""

import math
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import Any

import numpy as np

from sosc_pyomo._clock import NoAnswerInTime
from sosc_pyomo._progress import progress
from sosc_pyomo.design.structured import anneal_kernel
from sosc_pyomo.design.structured.anneal_kernel import BEST, SEED, VALUE, Chain, Plant, Space, anneal
from sosc_pyomo.design.structured.local import NOISE_FLOOR
from sosc_pyomo.design.structured.swap_search import Fit, SwapSearch
from sosc_pyomo.solvers.kernels.program import Calls, KernelSet

# Runs get longer while they disagree. These are the moves for each slot in the first, and in the longest.
_FIRST_RUN, _LONGEST_RUN, _GROWTH = 300, 4000, 1.15
# How many runs must agree, without a time limit and with one; and the work that is done without one.
_AGREEMENT, _AGREEMENT_IN_TIME, _MOST_WORK = 4, 16, 10_000_000_000
_WORK_IN_A_CALL = 30_000_000
# Interpreted, a move takes as long as this many multiply-adds of the subset search.
_INTERPRETED_MOVE = 5_000


class Annealing:
    """The runs' best subsets go to the `search`. `ends` has the value at which each whole run ended."""

    def __init__(self, search: SwapSearch, n: int | None, time_limit: float | None) -> None:
        self._search, self.calls = search, Calls(ANNEALING, time_limit)
        request, scaled = search.request, search.landscape.scaled
        self._noise = np.maximum(scaled.noise, NOISE_FLOOR)
        mask = search.landscape.mask & np.isin(np.arange(len(self._noise)), request.candidates)
        sides = request.sides
        A = np.hstack([scaled.G, scaled.D]) / self._noise[:, None]
        self._plant, self._n = _plant(A, mask, sides, may_be_empty=n is None), n
        # With a free count there are as many slots as the rules leave room for.
        rooms = [int((np.sort(row).cumsum() <= limit).sum()) for row, limit in sides if row.min() >= 0]
        self._slots = n or min(len(request.candidates), *rooms, len(self._noise))
        self.ends: list[float] = []
        self._is_cut_short = True

    @property
    def agreement(self) -> tuple[int, int]:
        least = min(self.ends, default=0.0)
        return sum(end <= least * (1 + 1e-3) for end in self.ends), len(self.ends)

    @property
    def notes(self) -> tuple[str, ...]:
        return self.calls.stopped() if self._is_cut_short else self.calls.notes

    def run(self) -> None:
        n, (nu, p, widest) = self._slots, self._plant.columns.shape
        move_work = (p + n) * (widest + 3 * nu + n) * (nu + n // nu) + 2000
        has_limit, work = self.calls.deadline < math.inf, 0
        enough = _AGREEMENT_IN_TIME if has_limit else _AGREEMENT
        with suppress(NoAnswerInTime), progress("Annealing") as update:
            while self.agreement[0] < enough and (has_limit or work < _MOST_WORK):
                moves = int(n * min(_FIRST_RUN * _GROWTH ** min(len(self.ends), 99), _LONGEST_RUN))
                work += (moves := min(moves, _MOST_WORK // 4 // move_work + 1)) * move_work
                if not self._one_run(moves, move_work):
                    return
                update(None, "{} of {} runs agree".format(*self.agreement))
            self._is_cut_short = False

    def _one_run(self, moves: int, move_work: int) -> bool:
        """Melt the best subset, cool it, and let it settle. False if time ran out."""
        search, n, none = self._search, self._slots, len(self._noise)
        start = search.ranked()[0]
        slots, h = np.full(n, none), np.zeros((len(start.h), n))
        slots[: len(start.rows)], h[:, : len(start.rows)] = (
            start.rows,
            start.h * self._noise[list(start.rows)],
        )
        chain, space = _state(self._plant, slots, h)
        chain.numbers[SEED] = search.random.integers(1, 2**31 - 1)
        # Few slots make a rugged landscape, which some runs enter from a higher temperature.
        hot = min(0.7 / n, 0.09) * (4 if n <= 8 and len(self.ends) % 2 else 1)
        cold = min(0.15 / n, 0.02)
        is_whole = self._cool(chain, space, 6 * n, 1.0, 1.0, move_work)
        chain.numbers[BEST] = math.inf
        is_whole = is_whole and self._cool(chain, space, moves, hot, cold, move_work)
        if chain.numbers[BEST] == math.inf:
            self.ends.append(math.inf)
            return is_whole
        chain.slots[:], chain.h[:], chain.numbers[VALUE] = chain.best_slots, chain.best_h, chain.numbers[BEST]
        is_whole = is_whole and self._cool(chain, space, 20 * n, 0.0, 0.0, move_work)
        used = np.argsort(chain.best_slots)[: (chain.best_slots < none).sum()]
        rows = chain.best_slots[used]
        if search.request.allows(rows.tolist(), self._n):
            fit = search.refitted(
                Fit(math.inf, tuple(rows.tolist()), chain.best_h[:, used] / self._noise[rows])
            )
            if is_whole:
                self.ends.append(fit.loss)
        return is_whole

    def _cool(self, chain: Chain, space: Space, moves: int, hot: float, cold: float, move_work: int) -> bool:
        # The calls are the same in both modes, so that the moves are too.
        step = max(min(_WORK_IN_A_CALL // move_work, 200), 1)
        for done in range(0, moves, step):
            if perf_counter() >= self.calls.deadline:
                return False
            count = min(step, moves - done)
            first, last = (hot + (cold - hot) * at / moves for at in (done, done + count))
            self.calls(anneal, self._plant, chain, space, count, first, last)
            self.calls.switches(count * _INTERPRETED_MOVE)
        return True


def _plant(A: Any, mask: Any, sides: list[tuple[Any, float]], *, may_be_empty: bool) -> Plant:
    A, allowed = np.vstack([A, np.zeros(A.shape[1])]), np.vstack([mask.T, np.full(len(mask), may_be_empty)])
    count = allowed.sum(axis=0)
    members = np.argsort(~allowed.T, axis=1, kind="stable")[:, : count.max()]
    uses = np.zeros((len(A), len(sides)))
    for rule, (coefficients, _) in enumerate(sides):
        uses[:-1, rule] = coefficients
    whole: list[Any] = [np.ascontiguousarray(part, np.int64) for part in (allowed, members, count)]
    limit = np.array([limit for _, limit in sides], dtype=float)
    return Plant(np.ascontiguousarray(A), whole[0], whole[1], whole[2], A[members].mT.copy(), uses, limit)


def _state(plant: Plant, slots: Any, h: Any) -> tuple[Chain, Space]:
    (nu, p, widest), n = plant.columns.shape, len(slots)
    slots = slots.astype(np.int64)
    return Chain(slots, h, slots.copy(), h.copy(), np.array([math.inf, math.inf, 1.0])), Space(
        earlier_h=h.copy(),
        is_used=np.zeros(len(plant.A), np.int64),
        totals=np.zeros((1, len(plant.limit))),
        sources=np.zeros((n, p + n)),
        N=np.zeros((nu, p + n)),
        B=np.zeros((nu, p + n)),
        v=np.zeros((nu, 1)),
        Q=np.zeros((n + 1, p + 2 * n + 1)),
        P=np.zeros((p + n, widest + n)),
        lanes=np.zeros((3, widest)),
        # A compiled call makes only a few moves, so it needs none.
        alarm=np.zeros(1, np.int64),
    )


def _examples() -> dict[Callable[..., Any], tuple[Any, ...]]:
    plant = _plant(np.eye(2), np.eye(2, dtype=bool), [], may_be_empty=False)
    return {anneal: (plant, *_state(plant, np.arange(2), np.eye(2)), 0, 0.0, 0.0)}


ANNEALING = KernelSet("structured search", 15.0, _examples, [anneal_kernel])
