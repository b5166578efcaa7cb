"""What is changed in a user's model for one call of a solver, and changed back after it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables, replace_expressions

from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.modeling.values import set_values, values_restored

_SMALL = 1e-2
# Solvers drop a coefficient near the first size, or take its effect for none. It is raised to the second, if
# its term can reach the third.
_UNSEEN, _SEEN, _MATTERS = 1e-7, 1e-5, 1e-3


def excess_penalties(problem: Problem, cost_range: float | None) -> list[tuple[Any, float, float]]:
    """Each variable whose cost is out of this range, by how much, and the bound at which it costs least."""
    if cost_range is None:
        return []
    terms, most, excess = problem.objective_terms, cost_range * problem._least_cost, []
    for c, x in zip(terms.linear_coefs, terms.linear_vars, strict=True):
        if abs(c) > most and (bound := x.lb if problem.sense * c > 0 else x.ub) is not None:
            excess.append((x, c - math.copysign(most, c), bound))
    return excess


@contextmanager
def objective_over(problem: Problem, unit: float, relief: Any) -> Iterator[None]:
    if problem.objective is None:
        yield
        return
    original = given = problem.objective.expr
    if len(list(problem.model.component_data_objects(pyo.Objective))) > 1:
        # Pyomo's newer interfaces cannot read an objective that has another as a term.
        given = replace_expressions(original, {})
    problem.objective.expr = (1 / unit) * (given - relief)
    try:
        yield
    finally:
        problem.objective.expr = original


@contextmanager
def without_trivial_rows(problem: Problem) -> Iterator[None]:
    """Some interfaces fail on a row that has no variable, and holds."""
    trivial = [
        row.constraint
        for row in problem.rows
        if row.terms is not None
        and row.terms.is_constant()
        and (row.lower is None or row.lower <= row.terms.constant)
        and (row.upper is None or row.terms.constant <= row.upper)
    ]
    try:
        for constraint in trivial:
            constraint.deactivate()
        yield
    finally:
        for constraint in trivial:
            constraint.activate()


def units_of_large_variables(problem: Problem) -> list[tuple[Any, float]]:
    """Each variable that is large enough to matter through a tiny coefficient, with a unit that shows it."""
    rows = [row for row in problem.rows if row.terms is not None]
    tiny = pyo.ComponentMap()
    for terms in (
        *(row.terms for row in rows),
        *([] if problem.objective is None else [problem.objective_terms]),
    ):
        for a, x in zip(terms.linear_coefs, terms.linear_vars, strict=True):
            if 0 < abs(a) < _UNSEEN and x.is_continuous():
                tiny[x] = max(tiny.get(x, 0.0), abs(a))
    if (
        not tiny
        or problem.sos_constraints
        or not all(hasattr(row.constraint, "_expr") for row in problem.rows)
    ):
        return []

    def size(x: Any) -> float:
        return math.inf if None in x.bounds else float(max(map(abs, x.bounds)))

    # A variable is no larger than its bounds, nor than what the rest of any of its rows can balance.
    reach = pyo.ComponentMap((x, size(x)) for x in tiny)
    for row in rows:
        pairs = list(zip(row.terms.linear_coefs, row.terms.linear_vars, strict=True))
        sides = [abs(side - row.terms.constant) for side in (row.lower, row.upper) if side is not None]
        for a, x in (pair for pair in pairs if pair[1] in tiny and pair[0]):
            others = (abs(c) * (size(y) if size(y) < math.inf else 1.0) for c, y in pairs if y is not x)
            if rest := max([*sides, *others], default=0.0):
                reach[x] = min(reach[x], rest / abs(a))
    return [(x, 2.0 ** round(math.log2(_SEEN / a))) for x, a in tiny.items() if a * reach[x] >= _MATTERS]


@contextmanager
def in_units(problem: Problem, units: list[tuple[Any, float]]) -> Iterator[None]:
    """Each of these variables stands for its value over its unit."""
    if not units:
        yield
        return
    replacements = {id(x): unit * x for x, unit in units}
    parts = [*problem.constraints, *([] if problem.objective is None else [problem.objective])]
    parts = [part for part in parts if any(id(x) in replacements for x in identify_variables(part.expr))]
    originals, bounds = [part.expr for part in parts], [(x._lb, x._ub) for x, _ in units]
    with values_restored([x for x, _ in units]):
        try:
            for part in parts:
                part.set_value(replace_expressions(part.expr, replacements))
            for x, unit in units:
                x.bounds = tuple(side and side / unit for side in x.bounds)
                x.set_value(x.value and x.value / unit, skip_validation=True)
            yield
        finally:
            for part, original in zip(parts, originals, strict=True):
                part.set_value(original)
            for (x, _), (lower, upper) in zip(units, bounds, strict=True):
                x._lb, x._ub = lower, upper


@contextmanager
def small_rows_enlarged(problem: Problem) -> Iterator[dict[int, float]]:
    """A row of small numbers would drown in a solver's tolerance. Gives each one's factor, by id."""
    factors, originals = {}, []
    try:
        for row in problem.rows:
            if (terms := row.terms) is None or terms.nonlinear_expr is not None or terms.is_constant():
                continue
            size = max(map(abs, (*terms.linear_coefs, *terms.quadratic_coefs)))
            if not 0 < size < _SMALL or not hasattr(row.constraint, "_expr"):
                continue
            sides = [None if side is None else side - terms.constant for side in (row.lower, row.upper)]
            if (size := max([size, *(abs(side) for side in sides if side)])) < _SMALL:
                lower, upper = (side and side / size for side in sides)
                body = (row.body - terms.constant) / size
                factors[id(row.constraint)] = 1 / size
                originals.append((row.constraint, row.constraint.expr))
                row.constraint.set_value((body, lower) if lower == upper else (lower, body, upper))
        yield factors
    finally:
        for constraint, original in originals:
            constraint.set_value(original)


@contextmanager
def fixed(values: list[tuple[Any, float]]) -> Iterator[None]:
    variables = [variable for variable, _ in values if not variable.fixed]
    with values_restored(variables):
        set_values(values)
        try:
            for variable in variables:
                variable.fix()
            yield
        finally:
            for variable in variables:
                variable.unfix()
