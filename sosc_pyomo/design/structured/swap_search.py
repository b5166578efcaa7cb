"""Local search over structured subsets: swap a measurement, and fit H again."""

from collections.abc import Iterable
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from sosc_pyomo._clock import GRACE, deadline_after
from sosc_pyomo._tolerances import TIE
from sosc_pyomo.analysis.combination import pivoted
from sosc_pyomo.analysis.loss import subset_loss
from sosc_pyomo.analysis.scaling import scale
from sosc_pyomo.analysis.structure import is_invertible
from sosc_pyomo.design.selection.selector import Choice, Request
from sosc_pyomo.design.structured.local import Landscape
from sosc_pyomo.plants.labelled import Array

Subset = tuple[int, ...]
# A step tries this many pairs of the measurements that matter least with those that promise most.
_MOST_SWAPS, _MOST_LEAVING, _MOST_STEPS = 96, 8, 100
# So many multiply-adds are done between two looks at the clock.
_WORK_AT_ONCE = 300_000_000


@dataclass(frozen=True, eq=False)
class Fit:
    """A subset with a scaled h, and the loss of that as the descent estimates it."""

    loss: float
    rows: Subset
    h: Array


class SwapSearch:
    """Remembers the best fit of every subset that it has tried."""

    def __init__(
        self, request: Request, known_loss: float, seed: Iterable[int], seconds: float | None = None
    ) -> None:
        self.request, plant = request, request.plant
        self.deadline = deadline_after(seconds)
        self.landscape = Landscape(
            scale(plant, range(plant.ny), known_loss), np.asarray(request.mask), request.loss
        )
        self.random = np.random.default_rng(list(seed))
        self.fits: dict[Subset, Fit] = {}

    def ranked(self) -> list[Fit]:
        return sorted(
            (fit for fit in self.fits.values() if fit.loss < np.inf), key=lambda fit: (fit.loss, fit.rows)
        )

    def keep(self, fits: Iterable[Fit]) -> None:
        for fit in fits:
            if fit.rows not in self.fits or fit.loss < self.fits[fit.rows].loss:
                self.fits[fit.rows] = fit

    def fit_afresh(self, subsets: list[Subset], starts: int) -> None:
        """Fit each subset from several random starts."""
        self._fit([rows for rows in subsets for _ in range(starts)], None, sweeps=8)

    def descend_from(self, fit: Fit, *, may_grow: bool) -> list[Fit]:
        """Move to the best neighbour until none is better. Returns every fit known by then."""
        for _ in range(_MOST_STEPS):
            if perf_counter() >= self.deadline:
                break
            leaving, joining = self._shortlists(fit)
            moves = [{*fit.rows, new} - {old} for old in leaving for new in joining]
            moves += [{*fit.rows, new} for new in joining if may_grow]
            best = self._best_of(moves, fit)
            if best is None or best.loss >= fit.loss * (1 - TIE):
                break
            fit = best
        return list(self.fits.values())

    def refitted(self, fit: Fit) -> Fit:
        """The best fit known for this subset, after a descent from this one."""
        self._fit([fit.rows], fit, sweeps=4)
        return self.fits[fit.rows]

    def resized(self, fit: Fit, change: int) -> Fit | None:
        """The best subset with one measurement more (1) or fewer (-1)."""
        leaving, joining = self._shortlists(fit)
        moves = (
            [{*fit.rows, new} for new in joining] if change > 0 else [{*fit.rows} - {old} for old in leaving]
        )
        return self._best_of(moves, fit)

    def _best_of(self, moves: list[set[int]], origin: Fit) -> Fit | None:
        subsets = [rows for move in moves if self.request.allows(rows := tuple(sorted(move)), None)]
        self._fit([rows for rows in subsets if rows not in self.fits], origin, sweeps=3)
        best = min(
            (self.fits[rows] for rows in subsets if rows in self.fits), key=lambda fit: fit.loss, default=None
        )
        if best is None or best.loss == np.inf:
            return None
        self._fit([best.rows], best, sweeps=6)
        return self.fits[best.rows]

    def as_fit(self, choice: Choice) -> Fit:
        scaled = self.landscape.scaled
        return Fit(
            choice.loss / scaled.unit, choice.rows, np.asarray(choice.H) * scaled.size[list(choice.rows)]
        )

    def polished(self, fit: Fit) -> Choice:
        """The fit at a local minimum, in the plant's units, with its true loss."""
        plant, columns = self.request.plant, np.array(fit.rows)
        H = self.landscape.polish(columns, fit.h, self.deadline + GRACE) / self.landscape.scaled.size[columns]
        if not is_invertible(plant, fit.rows, H):
            return Choice(np.inf, fit.rows, H)
        H = pivoted(plant, fit.rows, H, self.landscape.mask[:, columns])
        return Choice(subset_loss(plant, fit.rows, H, self.request.loss), fit.rows, H)

    def _shortlists(self, fit: Fit) -> tuple[list[int], list[int]]:
        scaled, columns = self.landscape.scaled, np.array(fit.rows)
        use = np.linalg.norm(np.linalg.solve(fit.h @ scaled.G[columns], fit.h), axis=0)
        required = set(self.request.plant.positions(self.request.required))
        leaving = [row for row in columns[np.argsort(use, kind="stable")].tolist() if row not in required]
        allowed = set(self.request.candidates) - set(fit.rows)
        order = np.argsort(-self.landscape.predicted_reduction(columns, fit.h), kind="stable").tolist()
        leaving = leaving[:_MOST_LEAVING]
        return leaving, [row for row in order if row in allowed][: _MOST_SWAPS // max(len(leaving), 1)]

    def _fit(self, subsets: list[Subset], origin: Fit | None, sweeps: int) -> None:
        nu, ny = self.landscape.mask.shape
        for size in sorted({len(rows) for rows in subsets if len(rows) >= nu}):
            batch = [rows for rows in subsets if len(rows) == size]
            h = self.random.standard_normal((len(batch), nu, size))
            if origin is not None:
                # A little noise lets a row that has lost its only measurement take up another.
                known = np.zeros((ny, nu))
                known[list(origin.rows)] = (origin.h / np.linalg.norm(origin.h, axis=1, keepdims=True)).T
                h = known[np.array(batch)].mT + 1e-6 * h
            at_once = 1 + _WORK_AT_ONCE // (sweeps * nu * size**3)
            for first in range(0, len(batch), at_once):
                part = slice(first, first + at_once)
                fitted, losses = self.landscape.descend(
                    np.array(batch[part]), h[part], sweeps, self.deadline + GRACE
                )
                self.keep(map(Fit, losses.tolist(), batch[part], fitted))
                if perf_counter() >= self.deadline and self.ranked():
                    break
        self.keep(Fit(np.inf, rows, np.empty(0)) for rows in subsets if len(rows) < nu)
