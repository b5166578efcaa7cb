"""A model's rows and objective at a point that is not loaded into it."""

from collections.abc import Container, Iterable
from math import inf, isfinite
from operator import mul
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.expr.calculus.derivatives import Modes, differentiate

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.modeling.conic_compiler import conic_form
from sosc_pyomo.modeling.problem import Problem, Row
from sosc_pyomo.modeling.values import set_values, values_restored

# A row that is within this share of its size from its limit is kept.
_ON_LIMIT = 1e-9


class Point:
    """The given `values`, each within its bounds and whole if it is an integer; else the model's own."""

    def __init__(self, problem: Problem, values: Iterable[tuple[Any, float]]) -> None:
        self._problem = problem
        self.values = [(variable, _tidied(variable, value)) for variable, value in values]
        self._given = {id(variable): value for variable, value in self.values}

    def __getitem__(self, variable: Any) -> Any:
        return self._given.get(id(variable), variable.value)

    def vector(self, variables: Iterable[Any]) -> list[float]:
        return [self[variable] or 0.0 for variable in variables]

    def objective(self) -> tuple[float, float]:
        """Its value, and the sum of its terms' magnitudes."""
        terms = self._problem.objective_terms
        parts = self._parts(terms)
        return float(terms.constant + sum(parts)), float(sum(map(abs, parts)))

    def worst_violation(self, skipped: Container[int] = ()) -> tuple[float, str]:
        """The most by which a constraint is broken, as a share of its terms, and which one that is.

        `skipped` has the ids of the components to leave out.
        """
        problem = self._problem
        rows = [problem._row(each) for each in problem.constraints if id(each) not in skipped]
        found = [(self._violation(row), row.constraint) for row in rows]
        found += [
            (self._sos_violation(each), each) for each in problem.sos_constraints if id(each) not in skipped
        ]
        worst, culprit = max(found, key=lambda pair: pair[0], default=(0.0, None))
        if any(row.terms is None and row.problem_class == "SDP" for row in rows):
            form = conic_form(problem)
            if (of_cones := form.violation(np.array(self.vector(form.variables)))) > worst:
                return of_cones, "an LMI"
        return worst, culprit.name if worst and culprit is not None else ""

    def slopes(self, expression: Any, variables: list[Any]) -> list[float]:
        with values_restored(variable for variable, _ in self.values):
            set_values(self.values)
            return list(differentiate(expression, wrt_list=variables, mode=Modes.reverse_numeric))

    def _of(self, variables: Iterable[Any]) -> list[Any]:
        given = self._given
        return [given[key] if (key := id(x)) in given else x.value for x in variables]

    def _parts(self, terms: Any) -> list[float]:
        parts = list(map(mul, terms.linear_coefs, self._of(terms.linear_vars)))
        if terms.quadratic_vars:
            pairs = zip(terms.quadratic_coefs, terms.quadratic_vars, strict=True)
            parts += [c * self[x] * self[y] for c, (x, y) in pairs]
        if terms.nonlinear_expr is not None:
            with values_restored(terms.nonlinear_vars):
                set_values([(x, self[x]) for x in terms.nonlinear_vars])
                parts.append(float(pyo.value(terms.nonlinear_expr, exception=False)))
        return parts

    def _violation(self, row: Row) -> float:
        """A value that is missing or undefined counts as a violation."""
        try:
            if row.terms is None:
                return 0.0 if row.problem_class == "SDP" else self._criterion_violation(row.body)
            parts = self._parts(row.terms)
        except (TypeError, ValueError, ArithmeticError, OSError):
            # A solver can have its own version of an external function whose library is missing.
            return 0.0 if _calls_a_library(row.body) else inf
        if not isfinite(body := row.terms.constant + sum(parts)):
            return inf
        limit = min(
            max(body, -inf if row.lower is None else row.lower), inf if row.upper is None else row.upper
        )
        if limit == body:
            return 0.0
        size = abs(row.terms.constant - limit) + sum(map(abs, parts))
        if abs(body - limit) > _ON_LIMIT * size:
            size += self._hidden_size(row.terms)
        return float(abs(body - limit) / (size + TINY))

    def _hidden_size(self, terms: Any) -> float:
        """What a row's terms do not show, where they vanish or cancel inside a nonlinear expression."""
        pairs = [*zip(terms.linear_coefs, terms.linear_vars, strict=True)]
        pairs += [(c, x) for c, (x, _) in zip(terms.quadratic_coefs, terms.quadratic_vars, strict=True)]
        sizes = [abs(c) for c, x in pairs if c and x.is_continuous()] or [0.0]
        # Solvers drop a coefficient that is only rounding beside the others.
        least, size = max(min(sizes), 1e-4 * min(max(sizes), 1.0)), 0.0
        if terms.nonlinear_expr is not None:
            variables = list(terms.nonlinear_vars)
            with values_restored(variables):
                set_values([(x, self[x]) for x in variables])
                size, least = _largest_term(terms.nonlinear_expr), least or 1.0
        return size + least * self._problem._data_size

    def _criterion_violation(self, body: Any) -> float:
        given = self._given
        stated, *binaries = [given[key] if (key := id(x)) in given else pyo.value(x) for x in body.args]
        return float(max(body.data(binaries) - stated, 0.0) / (abs(stated) + TINY))

    def _sos_violation(self, constraint: Any) -> float:
        ordered = sorted(constraint.get_items(), key=lambda item: item[1])
        sizes, level = [abs(value) for value in self.vector(x for x, _ in ordered)], constraint.level
        outside = min(max([0.0, *sizes[:k], *sizes[k + level :]]) for k in range(len(sizes) or 1))
        return float(outside / max([1.0, *sizes]))


def _calls_a_library(expression: Any) -> bool:
    if isinstance(expression, nodes.ExternalFunctionExpression):
        return True
    return any(map(_calls_a_library, getattr(expression, "args", ())))


def _largest_term(expression: Any) -> float:
    """The size of an expression if nothing in its sums and products cancelled."""
    if isinstance(expression, nodes.SumExpression):
        return max(map(_largest_term, expression.args))
    if isinstance(expression, nodes.ProductExpression):
        return _largest_term(expression.args[0]) * _largest_term(expression.args[1])
    if isinstance(expression, nodes.NegationExpression):
        return _largest_term(expression.args[0])
    return abs(float(pyo.value(expression)))


def _tidied(variable: Any, value: float) -> float:
    lower, upper = variable.bounds
    if lower is not None and value < lower:
        value = lower
    elif upper is not None and value > upper:
        value = upper
    return float(round(value) if value % 1 > 0 and variable.is_integer() else value)
