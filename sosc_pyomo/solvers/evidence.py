"""What the attempts on one convex form have shown: its best checked point, and its best checked bound."""

from collections.abc import Sequence
from dataclasses import replace
from math import isfinite
from typing import NamedTuple

import numpy as np

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.errors import SolverError
from sosc_pyomo.modeling.conic import Array, ConicForm
from sosc_pyomo.modeling.conic_check import FEASIBLE, Verdict
from sosc_pyomo.modeling.conic_polish import polished
from sosc_pyomo.modeling.conic_scaling import ConicUnits, objective_unit
from sosc_pyomo.solvers.base import NoSolutionFound, SolveOptions

# What a rough step may break its rows by.
_ROUGHLY_FEASIBLE = 1e-3
# A point's violation counts against it if it is worth more than this share of the objective.
_LARGE_SLIP = 1e-4


class _Point(NamedTuple):
    x: Array
    z: Array | None
    verdict: Verdict


class Evidence:
    """Add each attempt's answer, until it `is_enough`."""

    def __init__(self, form: ConicForm, options: SolveOptions) -> None:
        self._form, self._is_rough, self.is_enough = form, options._is_rough, False
        self._has_integers = bool(np.count_nonzero(form.integer))
        self._points: list[_Point] = []
        self._last: _Point | None = None
        self._bound_alone: float | None = None
        self._gaps, self._is_doubted = (options.gap, options._negligible), False

    @property
    def has_point(self) -> bool:
        return bool(self._points)

    @property
    def has_feasible_point(self) -> bool:
        return any(point.verdict.violation <= self._tolerance for point in self._points)

    def add(self, x: Array | None, z: Array | None, claimed: float | None) -> None:
        """With no multipliers z, the solver's `claimed` bound stands, unless it is beyond the value."""
        form = self._form
        if x is None or not isfinite(np.add.reduce(x)):
            self._bound_alone = claimed if z is None else None
            return
        z = z if z is not None and isfinite(np.add.reduce(z)) and not self._has_integers else None
        x = np.where(form.integer, x.round(), x) if self._has_integers else x
        x = np.minimum(np.maximum(x, form.lower), form.upper)
        verdict = form._check.verdict(form, x, z)
        if z is None and claimed is not None:
            verdict = verdict._replace(bound=claimed)
        self._last = _Point(x, z, verdict)
        self._keep(self._last)
        if not (self.is_enough or self._has_integers) and (exact := polished(form, x, z)) is not None:
            self._keep(_Point(*exact, form._check.verdict(form, *exact)))

    def is_infeasible(self, certificate: Array | None) -> bool:
        """Whether a solver's verdict stands."""
        self._is_doubted = True
        if any(point.verdict.violation == 0 for point in self._points):
            return False
        return certificate is None or self._form._check.proves_infeasible(self._form, certificate)

    def _keep(self, point: _Point) -> None:
        self._points.append(point)
        is_feasible = point.verdict.violation <= self._tolerance
        # A solver that gives neither multipliers nor a bound will not do so at another attempt.
        if self._is_rough or (point.z is None and point.verdict.bound == -np.inf):
            self.is_enough = is_feasible
        else:
            is_proved = is_feasible and point.verdict.proves(*self._gaps)
            self.is_enough = is_proved or self._combined(self._chosen()).proves(*self._gaps)

    def best(self) -> tuple[Array | None, Array | None, float | None, float]:
        """x, z, the bound and the gap. A bound is never beyond the value, nor within rounding of it."""
        if (point := self._chosen()) is None:
            return None, None, self._bound_alone, np.inf
        verdict = point.verdict if point.verdict.proves(*self._gaps) else self._combined(point)
        short = abs(verdict.value - verdict.bound) + verdict.slip
        if short == np.inf or (verdict.bound > verdict.value and not verdict.proves(*self._gaps)):
            return point.x, point.z, None, np.inf
        short *= short > verdict.zero
        gap = short / (abs(verdict.value) + TINY) if short > self._gaps[1] else 0.0
        return point.x, point.z, verdict.value - short, gap

    def failure(self, solver: str, failures: Sequence[SolverError]) -> SolverError:
        """Why there is no answer."""
        unbounded = [failure for failure in failures if getattr(failure, "cause", "") == "unbounded"]
        if failures and (unbounded or not self._points):
            return (unbounded or failures)[0]
        least = min((point.verdict.violation for point in self._points), default=np.inf)
        return NoSolutionFound(
            f"{solver} returned only points that violate the constraints, by {least:.1g} of their size or "
            "more. The model may be infeasible, or nearly so. Else scale it so that its variables are near 1."
        )

    def natural_units(self) -> ConicUnits:
        units = self._form._check.units
        return replace(
            units, cost=objective_unit(self._form.q * units.x, self._form.P.diagonal() * units.x**2 / 2)
        )

    def units_at_last_point(self) -> ConicUnits | None:
        """Each variable and row in its size at the last answer, and the objective in its value."""
        if (last := self._last) is None:
            return None
        self._last, form = None, self._form
        size = np.where(form.integer, 1.0, np.abs(last.x) + 1e-2 * form._check.units.x)
        rows = form._check.row_sizes(form, last.x)
        cost = max(abs(last.verdict.value - form.offset), 1e6 * last.verdict.zero) or 1.0
        return ConicUnits(size, np.where(rows > 1e-100, rows, 1.0), cost)

    @property
    def _tolerance(self) -> float:
        # Far out, a point of an infeasible model can break its rows by a small share of their terms.
        return 1e-14 if self._is_doubted else _ROUGHLY_FEASIBLE if self._is_rough else FEASIBLE

    def _chosen(self) -> _Point | None:
        """A point that is proved; else the lowest that no bound refutes; else the most nearly feasible."""
        feasible = [point for point in self._points if point.verdict.violation <= self._tolerance]
        for point in reversed(feasible):
            if point.verdict.proves(*self._gaps):
                return point
        bound = max((point.verdict.bound for point in self._points), default=-np.inf)
        if sound := [
            p for p in feasible if p.verdict.value >= bound - max(self._gaps[0] * abs(bound), p.verdict.zero)
        ]:
            return min(sound, key=lambda point: _merit(point.verdict))
        return min(feasible, key=lambda point: point.verdict.violation, default=None)

    def _combined(self, point: _Point | None) -> Verdict:
        if point is None:
            return Verdict(np.inf, np.inf, -np.inf, 0.0, 0.0)
        return point.verdict._replace(bound=max(each.verdict.bound for each in self._points))


def _merit(verdict: Verdict) -> tuple[bool, float]:
    """Far out, a violation is a small share of the terms, and may still lower the value a lot."""
    return verdict.slip > _LARGE_SLIP * abs(verdict.value) + verdict.zero, verdict.value + verdict.slip
