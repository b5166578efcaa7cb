"""What a point and multipliers prove about a conic form, by plain linear algebra in the form's own units."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosc_pyomo._tolerances import ROOT_OF_TINY
from sosc_pyomo.modeling.conic import Array, ConicForm, pack, unpack
from sosc_pyomo.modeling.conic_certificate import mended
from sosc_pyomo.modeling.conic_scaling import ConicUnits, natural_units, row_groups

# The share of its own terms by which a feasible point may break a row.
FEASIBLE = 1e-6
# A residual that is this share of its terms is rounding. One above the second share is not small at all.
_ROUNDING, _SMALL = 1e-7, 1e-4
# A row's terms count as at least this share of their natural size, so that they may all vanish.
_FLOOR = 1e-2
# How many times its size a variable is taken to be able to move, where its residual is not small.
_FAR = 100.0
# The share of its terms that is taken off a certificate for rounding.
_SUM_ROUNDING = 1e-10


class Verdict(NamedTuple):
    """The objective's `value` at a point, the point's `violation`, and a lower `bound` or -inf.

    The violation may have lowered the value by `slip`. A difference up to `zero` is rounding.
    """

    value: float
    violation: float
    bound: float
    slip: float
    zero: float

    def proves(self, gap: float, negligible: float = 0.0) -> bool:
        tolerance = max(gap * abs(self.value), self.zero, negligible)
        return self.violation <= FEASIBLE and abs(self.value - self.bound) + self.slip <= tolerance


class _Entries(NamedTuple):
    """A sparse matrix, without the overhead of SciPy's, which exceeds the work on a small form."""

    row: NDArray[np.intp]
    column: NDArray[np.intp]
    value: Array
    height: int

    def times(self, x: Array) -> tuple[Any, Any]:
        """The product, and the sums of its terms' magnitudes."""
        terms = self.value * x[self.column]
        return np.bincount(self.row, terms, self.height), np.bincount(self.row, np.abs(terms), self.height)


class ConicCheck:
    """For any form with the matrices A and P of this one. Get it from `form._check`."""

    def __init__(self, form: ConicForm) -> None:
        self.A, self.P, self._form = form.A, form.P, form
        (m, n), A, P = form.A.shape, form.A, form.P
        self._row, column = A.indices.astype(np.intp), np.repeat(np.arange(n), np.diff(A.indptr))
        self._transposed = _Entries(column, self._row, A.data, n)
        self._stacked = _Entries(
            np.append(self._row, m + P.indices),
            np.append(column, np.repeat(np.arange(n), np.diff(P.indptr))),
            np.append(A.data, P.data),
            m + n,
        )
        has_rows = np.diff(form.A.indptr) > 0
        self._starts, self._has_rows = form.A.indptr[:-1][has_rows], np.flatnonzero(has_rows)
        self._is_equation, self._is_inequality = np.zeros((2, m), dtype=bool)
        self._cones = []
        for cone, rows in form.cone_rows():
            if cone.kind in ("zero", "nonnegative"):
                (self._is_equation if cone.kind == "zero" else self._is_inequality)[rows] = True
            else:
                self._cones.append((cone.kind == "semidefinite", rows))
        self._groups = row_groups(form) if self._cones else None
        self._ceiling = np.where(self._is_equation, 0.0, np.inf)
        self._floor = np.where(self._is_equation | self._is_inequality, 0.0, -np.inf)
        self._least_multiplier = np.where(self._is_inequality, 0.0, -np.inf)

    @cached_property
    def units(self) -> ConicUnits:
        return natural_units(self._form)

    def violation(self, form: ConicForm, x: Array) -> float:
        """The most by which x breaks a row, as a share of its size. An LMI gets a unit diagonal."""
        if not np.isfinite(x).all():
            return np.inf
        outside = np.maximum(form.lower - x, x - form.upper)
        if (worst := float(outside.max(initial=0.0))) > 0:
            worst = float((outside / (np.abs(x) + _FLOOR * self.units.x)).max())
        return max(worst, self._slack(form, x, *self._stacked.times(x))[3])

    def row_sizes(self, form: ConicForm, x: Array) -> Array:
        """The terms of each row at x, shared out within each cone so that they can serve as its units."""
        moved = np.abs(x) + _FLOOR * self.units.x * ~form.integer
        terms = np.abs(form.b) + self._stacked.times(moved)[1][: len(form.b)]
        return self._shared(np.asarray(terms, dtype=float))

    @np.errstate(all="ignore")
    def verdict(self, form: ConicForm, x: Array, z: Array | None) -> Verdict:
        """On an x within its bounds. For any y, f(y) >= f(x) - z' s + r' (y - x), where r is the residual."""
        m, reach, (products, magnitudes) = len(form.b), np.abs(x), self._stacked.times(x)
        slack, size, mend, violation = self._slack(form, x, products, magnitudes)
        gradient, own = form.q + products[m:], np.abs(form.q) + magnitudes[m:]
        value = float(x.dot(gradient + form.q)) / 2 + form.offset
        zero = 1e-13 * (float(own.dot(reach)) + abs(form.offset))
        if z is None:
            return Verdict(
                value, violation, -np.inf, 0.0, zero + self._least_cost * (abs(value) < self._least_cost)
            )
        z = self._in_dual_cones(z, size)
        pull, pulls = self._transposed.times(z)
        residual, terms = gradient + pull, own + pulls
        excess = np.abs(residual)

        # Where no bound is near, y is taken to lie within the move that doubles the terms of some row.
        if len(self._starts):
            reach[self._has_rows] = np.fmin.reduceat(size[self._row] * self._inverse, self._starts)
        room = np.where(residual > 0, x - form.lower, form.upper - x)
        if np.count_nonzero(doubtful := (excess > _ROUNDING * terms) & (room > reach)):
            is_large = excess > _SMALL * terms
            reach = np.where(doubtful, np.maximum(reach, self.units.x) * np.where(is_large, _FAR, 1.0), reach)
            # A linear cost that nothing balances goes on falling, however small it is.
            reach[is_large & (np.abs(form.q) > terms / 10) & self._is_linear] = np.inf
        bound = value - float(z.dot(slack) + excess.dot(np.minimum(room, reach)))
        if abs(value - bound) > 1e-7 * abs(value) and abs(value) < self._least_cost:
            zero += self._least_cost
        return Verdict(value, violation, bound if bound == bound else -np.inf, abs(float(z.dot(mend))), zero)

    def reduced_costs(self, form: ConicForm, x: Array, z: Array) -> Array:
        return np.asarray(form.q + self.P @ x + self._transposed.times(z)[0])

    def proves_infeasible(self, form: ConicForm, z: Array) -> bool:
        """Whether z' (b - A y) < 0 for every y within the bounds, though a feasible y would make it >= 0.

        Where y has no bound, the residual must be rounding in its own terms, whatever the units.
        """
        if not np.isfinite(z).all():
            return False
        for trial in mended(form, z, self.units.rows):
            cleaned = self._in_dual_cones(trial, 1 / self._shared(np.abs(trial) + 1e-100))
            # Multipliers that are only the solver's rounding would leave residuals of their own size.
            for least in (0.0, 1e-12, 1e-9, 1e-6):
                if self._separates(form, cleaned := self._without_dust(cleaned, least)):
                    return True
        return False

    def _separates(self, form: ConicForm, z: Array) -> bool:
        residual, terms = self._transposed.times(z)
        end = np.where(residual > 0, form.lower, form.upper)
        if (np.isinf(end) & (np.abs(residual) > _ROUNDING * terms)).any():
            return False
        end = np.where(np.isfinite(end), end, -np.sign(residual) * self.units.x)
        rounding = _SUM_ROUNDING * (np.abs(form.b) @ np.abs(z) + np.abs(residual) @ np.abs(end))
        return bool(form.b @ z - residual @ end < -rounding)

    @cached_property
    def _inverse(self) -> Array:
        return np.asarray(1 / np.maximum(np.abs(self.A.data), ROOT_OF_TINY))

    @cached_property
    def _is_linear(self) -> NDArray[np.bool_]:
        return np.asarray(np.diff(self.P.indptr) == 0)

    @cached_property
    def _least_cost(self) -> float:
        """An absolute gap for an objective that is zero: 1e-9 of its cheapest variable's natural cost."""
        costs = np.abs(self._form.q) * self.units.x + np.abs(self.P.diagonal()) * self.units.x**2
        return 1e-9 * float(costs[costs > 0].min()) if costs.any() else 0.0

    def _slack(
        self, form: ConicForm, x: Array, products: Array, magnitudes: Array
    ) -> tuple[Array, Array, Array, float]:
        """b - A x, each row's size, the change that would bring it into the cones, and the violation."""
        m = len(form.b)
        slack = form.b - products[:m]
        # The natural units take a while to find, and most answers pass without them.
        size = self._shared(np.abs(form.b) + magnitudes[:m])
        mend, violation = self._outside(slack, size)
        if violation <= FEASIBLE / 10:
            return slack, size, mend, violation
        size = self.row_sizes(form, x)
        return slack, size, *self._outside(slack, size)

    def _shared(self, terms: Array) -> Array:
        if self._groups is not None:
            first, second = self._groups
            own = np.zeros(len(terms))
            own[first] = terms[first]
            for is_lmi, rows in self._cones:
                if not is_lmi:
                    own[rows.start] = terms[rows].max()
                elif not own[first[rows]].all():
                    # A diagonal entry that is always zero takes its size from its row.
                    for one, other in ((first[rows], second[rows]), (second[rows], first[rows])):
                        fitting = np.square(terms[rows]) / np.where(
                            own[other] > 0, own[other], terms[rows] + ROOT_OF_TINY
                        )
                        np.maximum.at(own, one, np.where(terms[one] > 0, 0.0, fitting))
            terms = np.sqrt(own[first]) * np.sqrt(own[second])
        return terms + ROOT_OF_TINY

    def _outside(self, slack: Array, size: Array) -> tuple[Array, float]:
        mend = np.minimum(np.maximum(slack, self._floor), self._ceiling) - slack
        worst = float(np.maximum.reduce(np.abs(mend) / size, initial=0.0))
        for is_lmi, rows in self._cones:
            if is_lmi:
                values, vectors = np.linalg.eigh(unpack(np.clip(slack[rows] / size[rows], -1e100, 1e100)))
                if values[0] < 0:
                    mend[rows] = size[rows] * pack(vectors * np.maximum(-values, 0.0) @ vectors.T)
                    worst = max(worst, -float(values[0]))
            elif (short := float(np.linalg.norm(slack[rows][1:]) - slack[rows.start])) > 0:
                mend[rows.start], worst = short, max(worst, short / size[rows.start])
        return mend, worst

    def _in_dual_cones(self, z: Array, size: Array) -> Array:
        z = np.maximum(z, self._least_multiplier)
        for is_lmi, rows in self._cones:
            if not is_lmi:
                z[rows.start] = max(z[rows.start], np.linalg.norm(z[rows][1:]))
                continue
            values, vectors = np.linalg.eigh(unpack(z[rows] * size[rows]))
            if values[0] < 0:
                z[rows] = pack(vectors * np.maximum(values, 0.0) @ vectors.T) / size[rows]
        return z

    def _without_dust(self, z: Array, share: float) -> Array:
        """Zero for each row, cone, or row and column of an LMI, whose multiplier is below this share."""
        weight = np.abs(z) * self.units.rows
        is_kept = weight >= share * weight.max(initial=0.0)
        if self._groups is not None:
            is_kept = is_kept[self._groups[0]] & is_kept[self._groups[1]]
        return np.where(is_kept, z, 0.0)
