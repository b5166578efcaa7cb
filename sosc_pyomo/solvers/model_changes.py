"""What is changed in a user's model for one call of a solver, and changed back after it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions

from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.modeling.values import set_values, values_restored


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
