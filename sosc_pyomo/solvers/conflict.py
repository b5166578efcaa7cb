"""Find which linear constraints on the integer variables of an infeasible model contradict each other."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from sosc_pyomo.modeling.problem import Problem, Row

_MOST_ROWS = 200


def conflicting_rows(problem: Problem, is_infeasible: Callable[[Any], bool]) -> list[str]:
    """The names of a contradictory set of such rows from which none can be dropped; empty if they agree."""
    rows = [
        row
        for row in problem.rows
        if row.problem_class == "LP" and all(variable.is_integer() for variable in row.terms.linear_vars)
    ]
    for row in rows:
        constant = row.terms.constant
        below = row.lower is not None and constant < row.lower
        if not row.terms.linear_vars and (below or (row.upper is not None and constant > row.upper)):
            return [_name(row), "the values at which its variables are fixed"]
    rows = [row for row in rows if row.terms.linear_vars]
    if not 0 < len(rows) <= _MOST_ROWS:
        return []

    variables = {id(variable): variable for row in rows for variable in row.terms.linear_vars}
    model = pyo.ConcreteModel()
    model.x = pyo.Var(list(variables), domain=pyo.Integers, bounds=lambda _, key: variables[key].bounds)
    model.rows = pyo.ConstraintList()
    for row in rows:
        terms = zip(row.terms.linear_coefs, row.terms.linear_vars, strict=True)
        body = row.terms.constant + sum(
            coefficient * model.x[id(variable)] for coefficient, variable in terms
        )
        model.rows.add((row.lower, body, row.upper))
    model.any_point = pyo.Objective(expr=0 * model.x[next(iter(variables))])
    if not is_infeasible(model):
        return []
    needed = []
    for row, copy in zip(rows, model.rows.values(), strict=True):
        copy.deactivate()
        if not (any(other.active for other in model.rows.values()) and is_infeasible(model)):
            copy.activate()
            needed.append(_name(row))
    return needed if len(needed) > 1 else [*needed, "the range of its variables"]


def _name(row: Row) -> str:
    """A row indexed by a phrase goes by that phrase; any other goes by its Pyomo name."""
    index = row.constraint.index()
    if isinstance(index, str) and " " in index:
        return index
    name = row.constraint.name
    return f"{name} = {row.upper:g}" if row.lower == row.upper else str(name)
