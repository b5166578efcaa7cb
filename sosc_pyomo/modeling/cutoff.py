"""Rows with a big M, and the proof that they have kept the optimum of whatever model they stand in.

Such rows cut off only points at which some quantity, mostly a loss, is above their `reach`. A point that
beats the solution keeps the model's rows and has a lower objective, and that puts a ceiling on the quantity.
If the ceiling is within the reach, nothing better was cut off.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import inf
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions
from pyomo.repn import generate_standard_repn

from sosc_pyomo._tolerances import TIE
from sosc_pyomo.modeling.formulation import Formulation, as_affine_in
from sosc_pyomo.modeling.own_parts import rows_with
from sosc_pyomo.modeling.problem import Problem

_PASSES = 4
# The sum of coefficient * variable over the pairs is at most the number.
_Row = tuple[list[tuple[float, Any]], float]


class Cutoff(Formulation):
    """A piece of a block, whose rows keep every point with `quantity` <= `reach`.

    The quantity, a variable or a named expression, is never below `floor`. If the rows are `is_given` by the
    user, a model that they make infeasible is so.
    """

    reach, floor, is_given = inf, 0.0, False
    # Whether the last solve showed that nothing better than its solution was cut off.
    is_cleared = False
    was_infeasible = False
    _only_relaxes = True

    @property
    def quantity(self) -> Any:
        return self.parent_block().loss

    def widen(self, ceiling: float, *, has_solution: bool) -> bool:
        """Make the reach at least `ceiling`, which may be infinite. False if that cannot be done."""
        return False

    def is_exact(self) -> bool:
        return self.reach == inf or (self.is_cleared and self.parent_block().last_solve is not None)


class Ceilings:
    """The most that each cutoff's quantity can be, by propagating bounds through a problem's rows."""

    def __init__(self, problem: Problem, cutoffs: Sequence[Cutoff]) -> None:
        self._problem, self._cutoffs = problem, cutoffs
        objective = 0 if problem.objective is None else problem.objective.expr
        self._affine: list[Any] = [as_affine_in(objective, cutoff.quantity) for cutoff in cutoffs]

    def below(self, objective: float | None) -> list[float]:
        """At the points whose objective is no worse than this; or with None, at all feasible ones."""
        sense = self._problem.sense
        if objective is not None and all(affine and affine[0] * sense > 0 for affine in self._affine):
            return [(objective - offset) / slope for slope, offset in self._affine]
        rows = list(self._rows)
        if objective is not None and self._problem.objective is not None:
            rows += self._at_most(sense * self._problem.objective.expr, sense * objective)
        limits = {
            id(x): [cutoff.floor, inf] for cutoff, x in zip(self._cutoffs, self._variables, strict=True)
        }
        for _ in range(_PASSES):
            for row in rows:
                _tighten(row, limits)
        return [limits[id(x)][1] for x in self._variables]

    def sound(self, bound: float) -> float | None:
        """A solver's bound, as one that also holds for what was cut off."""
        sense, kept = self._problem.sense, [bound]
        for cutoff, affine, ceiling in zip(self._cutoffs, self._affine, self.below(bound), strict=True):
            if is_beyond(ceiling, cutoff):
                if not affine or affine[0] * sense <= 0:
                    return None
                kept.append(affine[0] * cutoff.reach + affine[1])
        return sense * min(sense * each for each in kept)

    def is_in_objective(self, cutoff: Cutoff) -> bool:
        problem = self._problem
        rows = [*problem.constraints, *problem.sos_constraints]
        return next(rows_with({id(cutoff.quantity)}, problem.model, rows), None) is not None

    @cached_property
    def _variables(self) -> list[Any]:
        """Each quantity as a variable: itself, or one that stands in for it."""
        variables = []
        for cutoff in self._cutoffs:
            if not (variable := cutoff.quantity).is_variable_type():
                variable = pyo.Var(bounds=(cutoff.floor, None))
                variable.construct()
            variables.append(variable)
        return variables

    @cached_property
    def _rows(self) -> list[_Row]:
        rows: list[_Row] = []
        for row in self._problem.rows:
            for sign, limit in ((1, row.upper), (-1, row.lower)):
                if limit is None or row.terms is None:
                    continue
                if row.terms.is_linear():
                    rows.append(_linear(row.terms, sign, sign * (limit - row.terms.constant)))
                else:
                    rows += self._at_most(sign * row.body, sign * limit)
        return rows

    def _at_most(self, expression: Any, limit: float) -> Iterator[_Row]:
        """The linear part of a row, with its other terms at their least."""
        from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

        stand_ins = {id(cutoff.quantity): x for cutoff, x in zip(self._cutoffs, self._variables, strict=True)}
        terms = generate_standard_repn(replace_expressions(expression, stand_ins), quadratic=False)
        if terms.linear_vars:
            rest = 0.0 if terms.nonlinear_expr is None else compute_bounds_on_expr(terms.nonlinear_expr)[0]
            if rest is not None:
                yield _linear(terms, 1, limit - terms.constant - rest)


def is_beyond(ceiling: float, cutoff: Cutoff) -> bool:
    return ceiling > cutoff.reach * (1 + TIE)


def _linear(terms: Any, sign: int, limit: float) -> _Row:
    return [
        (sign * float(c), x) for c, x in zip(terms.linear_coefs, terms.linear_vars, strict=True) if c
    ], limit


def _tighten(row: _Row, limits: dict[int, list[float]]) -> None:
    """No term is above what the row leaves when the others are at their least."""
    pairs, room = row
    for _, x in pairs:
        known, (lower, upper) = limits.setdefault(id(x), [-inf, inf]), x.bounds
        known[:] = (
            max(known[0], -inf if lower is None else lower),
            min(known[1], inf if upper is None else upper),
        )
    least = [c * limits[id(x)][c < 0] for c, x in pairs]
    endless, room = least.count(-inf), room - sum(term for term in least if term > -inf)
    for (c, x), own in zip(pairs, least, strict=True):
        if endless == (own == -inf):
            known, limit = limits[id(x)], (room + (own if own > -inf else 0.0)) / c
            known[c > 0] = min(known[1], limit) if c > 0 else max(known[0], limit)
