"""Raise the bound on the loss of every structured subset, as far as that is cheap."""

from collections.abc import Sequence
from time import perf_counter

import numpy as np

from sosc_pyomo._clock import GRACE
from sosc_pyomo.analysis.combination import least_loss
from sosc_pyomo.analysis.structure import dependent_row, is_invertible
from sosc_pyomo.analysis.structured_bound import can_be_bounded
from sosc_pyomo.design.selection.selector import Choice
from sosc_pyomo.design.structured.angles import AngleSearch
from sosc_pyomo.design.structured.proof import CHEAP, affordable_work, bound_on_set
from sosc_pyomo.design.structured.swap_search import Fit, Subset, SwapSearch

# Beyond so many columns in [G, D], a node of the search over angles is no longer cheap.
_MOST_COLUMNS = 50
# What one SDP costs in Python, however small it is, in multiply-adds of its steps.
_OVERHEAD = CHEAP / 400


class SubsetProof:
    """`bound` holds for every allowed subset.

    `found` are the choices known, with any that the proof turns up.
    """

    def __init__(self, search: SwapSearch, bound: float, gap: float) -> None:
        self._search, self.found, self.bound = search, list[Choice](), bound
        self._polished: set[Fit] = set()
        self._request, self._mask = search.request, search.landscape.mask
        # Near ties are told apart more finely than is promised, unless the user asks for a looser gap.
        self._gap, self._tolerance = gap, 0.99 * gap if gap > 1e-6 else 0.5 * gap
        self._leaves: dict[Subset, float] = {}
        self._work = 0.0

    @property
    def loss(self) -> float:
        return min((choice.loss for choice in self.found), default=np.inf)

    @property
    def is_proved(self) -> bool:
        return self.bound >= self.loss * (1 - self._gap)

    @property
    def has_angles(self) -> bool:
        scaled, request = self._search.landscape.scaled, self._request
        is_small = 2 + scaled.D.shape[1] <= _MOST_COLUMNS
        return len(self._mask) == 2 and request.loss == "average" and is_small and can_be_bounded(scaled)

    def add_best_fits(self, count: int) -> None:
        for fit in self._search.ranked()[:count]:
            if fit not in self._polished and (
                self.loss == np.inf or perf_counter() < self._search.deadline + GRACE
            ):
                self._polished.add(fit)
                self.found.append(self._search.polished(fit))

    def by_angles(self, n: int | None, most_nodes: float, *, share: float) -> None:
        deadline = self._after(share)

        def leaf(rows: Subset) -> float:
            return self._of_subset(rows, deadline)

        if self.has_angles and self._is_open():
            search = AngleSearch(self._request, self._search.landscape.scaled, n, leaf, self._cutoff)
            self.bound = max(self.bound, search.run(most_nodes, deadline))

    def by_ranking(self, unstructured: Sequence[Choice], *, is_all: bool) -> None:
        """From the subsets of least loss without a structure, in order: the others lose at least as much."""
        deadline = self._after(0.8)
        if not self._is_open() or not (is_all or unstructured[-1].loss >= self._cutoff()):
            return
        least, most = np.inf, self._work + 2 * affordable_work(deadline)
        for choice in unstructured:
            if choice.loss >= self._cutoff() or self._work > most or perf_counter() >= deadline:
                least = min(least, choice.loss * (1 - 1e-8))
                break
            least = min(least, self._of_subset(choice.rows, deadline))
        self.bound = max(self.bound, min(least, self.loss))

    def by_all_candidates(self) -> None:
        """No subset does better than all candidates with the same structure."""
        request, rows = self._request, self._request.candidates
        if self._is_open():
            deadline = self._after(0.2)
            most = affordable_work(deadline) / 10
            found = bound_on_set(
                request.plant, rows, self._mask[:, rows], request.loss, self._cutoff(), deadline, most
            )
            self.bound = max(self.bound, found.value)

    def _is_open(self) -> bool:
        return self.loss < np.inf and not self.is_proved

    def _after(self, share: float) -> float:
        """The moment at which this share of the time that is left has passed."""
        return perf_counter() + share * (self._search.deadline - perf_counter())

    def _cutoff(self) -> float:
        return self.loss * (1 - self._tolerance)

    def _of_subset(self, subset: Subset, deadline: float) -> float:
        if subset in self._leaves:
            return self._leaves[subset]
        plant, kind, rows = self._request.plant, self._request.loss, list(subset)
        mask = self._mask[:, rows]
        bound = least_loss(plant, rows, kind) if len(rows) >= plant.nu else np.inf
        if bound < self._cutoff() and dependent_row(plant, rows, mask) is not None:
            bound = np.inf
        if bound < self._cutoff():
            found = bound_on_set(plant, rows, mask, kind, self._cutoff(), deadline, affordable_work(deadline))
            bound, self._work = max(bound, found.value), self._work + found.work + _OVERHEAD
            if bound < self._cutoff() and found.H is not None and is_invertible(plant, rows, found.H):
                self.found.append(self._search.polished(self._search.as_fit(Choice(np.inf, subset, found.H))))
        self._leaves[subset] = bound
        return bound
