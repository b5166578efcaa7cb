"""Pyomo expressions as CasADi expressions, which have exact sparse derivatives.

This module imports CasADi, so import it inside a function wherever start-up time matters.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from sosc_pyomo.errors import InputError
from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.modeling.expressions import Rewriter, is_number, value_of
from sosc_pyomo.modeling.external import ExternalCall
from sosc_pyomo.modeling.problem import Problem

_SAME_NAME = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh ceil floor"
_FUNCTIONS = {name: getattr(casadi, name) for name in _SAME_NAME.split()} | {"abs": casadi.fabs}
_OPERATIONS = (
    (nodes.SumExpression, casadi.OP_ADD),
    (nodes.ProductExpression, casadi.OP_MUL),
    (nodes.DivisionExpression, casadi.OP_DIV),
)


class Bridge(Rewriter):
    """Translates Pyomo expressions to CasADi SX: `bridge(expression)`, or `bridge.column(expressions)`.

    `parameters` (Vars or mutable Params) become the symbols `p`. Every other unfixed Var becomes an
    entry of `x`: first `variables`, then the rest as they are met. Fixed Vars and Params become
    their present values, and a unit becomes 1. Read `x` after the last translation. Keep `external`,
    the calls of external functions, for as long as the expressions are in use.
    """

    def __init__(self, *, parameters: Sequence[Any] = (), variables: Sequence[Any] = ()) -> None:
        super().__init__(self._symbol)
        self.variables = list(variables)
        self.external: list[ExternalCall] = []
        self.p = casadi.SX.sym("p", len(parameters))
        self._x: list[Any] = casadi.SX.sym("x", len(variables)).elements()
        self._given = dict(zip(map(id, [*parameters, *variables]), self.p.elements() + self._x, strict=True))

    @property
    def x(self) -> Any:
        return casadi.vertcat(casadi.SX(0, 1), *self._x)

    def column(self, expressions: Iterable[Any], owners: Iterable[Any] | None = None) -> Any:
        """A column of expressions. An error names the one's entry in `owners`, or else the one itself."""
        expressions = list(expressions)
        entries = []
        for expression, owner in zip(expressions, expressions if owners is None else owners, strict=True):
            try:
                entries.append(self(expression))
            except InputError as cause:
                raise InputError(f"In {owner}: {cause}") from None
        return casadi.vertcat(casadi.SX(0, 1), *entries)

    def _symbol(self, component: Any) -> Any:
        if id(component) in self._given:
            return self._given[id(component)]
        if not component.is_variable_type() or component.fixed:
            return value_of(component)
        if not component.is_continuous():
            raise InputError(f"{component.name} is an integer variable, which has no derivative. Fix it.")
        self.variables.append(component)
        self._x.append(casadi.SX.sym("x"))
        return self._x[-1]

    def _combine(self, node: Any, operands: list[Any]) -> Any:
        # SX.binary takes a tenth of the time of an operator, whose overloads SWIG tries one by one.
        code = next((code for kind, code in _OPERATIONS if isinstance(node, kind)), None)
        if code is None or all(map(is_number, operands)):
            return super()._combine(node, operands)
        parts = (part if isinstance(part, casadi.SX) else casadi.SX(float(part)) for part in operands)
        return reduce(partial(casadi.SX.binary, code), parts)

    def function(self, node: Any, operands: list[Any]) -> Any:
        if isinstance(node, nodes.ExternalFunctionExpression):
            # IDAES's heat exchangers call this from a library that pip does not install.
            if getattr(node._fcn, "_function", None) == "cbrt" and len(operands) == 1:
                return casadi.sign(operands[0]) * casadi.fabs(operands[0]) ** (1 / 3)
            self.external.append(call := ExternalCall(node._fcn, operands))
            start = (pyo.value(part, exception=False) for part in node.args)
            at = [
                1.0 if value is None else value
                for value, part in zip(start, operands, strict=True)
                if isinstance(part, casadi.SX)
            ]
            call.require_derivatives(np.array(at, dtype=float))
            return call.value
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in _FUNCTIONS:
            return _FUNCTIONS[node.getname()](*operands)
        if isinstance(node, nodes.Expr_ifExpression):
            return casadi.if_else(*operands)
        if isinstance(node, MaxExpression | MinExpression):
            return reduce(casadi.fmax if isinstance(node, MaxExpression) else casadi.fmin, operands)
        if isinstance(node, nodes.EqualityExpression):
            return casadi.eq(*operands)
        if isinstance(node, nodes.InequalityExpression | nodes.RangedExpression):
            strict = node.strict if isinstance(node.strict, tuple) else (node.strict,)
            sides = zip(strict, operands, operands[1:], strict=False)
            return reduce(casadi.logic_and, [a < b if less else a <= b for less, a, b in sides])
        raise InputError(f"a {type(node).__name__} cannot be differentiated. Use algebraic expressions.")


@dataclass(frozen=True)
class Program:
    """Minimize f(x, p) subject to row_lower <= g(x, p) <= row_upper and lower <= x <= upper.

    `function` maps (x, p) to (f, g). A Program pickles, unless it makes `external` calls.
    """

    function: Any
    start: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    row_names: tuple[str, ...]
    external: Sequence[ExternalCall] = ()

    def trimmed(self) -> "Program":
        """With no limits on a constant row that holds, and with a variable that occurs nowhere kept still."""
        x, p = self.function.sx_in()
        f, g = self.function(x, p)
        value = np.array([float(row) if row.is_constant() else np.nan for row in g.elements()])
        slack = 1e-8 * (1 + np.abs(value))
        holds = (self.row_lower - slack <= value) & (value <= self.row_upper + slack)
        occurs = np.array(casadi.which_depends(casadi.vertcat(f, g), x, 1, False), dtype=bool)
        still = np.clip(self.start, self.lower, self.upper)
        return replace(
            self,
            lower=np.where(occurs | (self.lower > self.upper), self.lower, still),
            upper=np.where(occurs, self.upper, still),
            row_lower=np.where(holds, -np.inf, self.row_lower),
            row_upper=np.where(holds, np.inf, self.row_upper),
        )


def read_program(problem: Problem, bridge: Bridge, row_names: Sequence[str] | None = None) -> Program:
    """The problem as a minimization over `bridge.variables`. Bounds are read as they are now."""
    names = tuple(row_names or [constraint.name for constraint in problem.constraints])
    rows = [constraint.to_bounded_expression(evaluate_bounds=True) for constraint in problem.constraints]
    objective = 0.0 if problem.objective is None else problem.objective.expr
    f = problem.sense * bridge.column([objective], ["the objective"])
    g = bridge.column([body for _, body, _ in rows], names)
    variables = bridge.variables
    return Program(
        function=casadi.Function("program", [bridge.x, bridge.p], [casadi.densify(f), casadi.densify(g)]),
        start=np.array([_start(variable) for variable in variables], dtype=float),
        lower=_bounds([variable.lb for variable in variables], -np.inf),
        upper=_bounds([variable.ub for variable in variables], np.inf),
        row_lower=_bounds([lower for lower, _, _ in rows], -np.inf),
        row_upper=_bounds([upper for _, _, upper in rows], np.inf),
        row_names=names,
        external=bridge.external,
    )


def flat(matrix: Any) -> Array:
    """A CasADi result as a NumPy vector."""
    return np.asarray(matrix.full(), dtype=float).ravel()


def _bounds(values: list[float | None], absent: float) -> Array:
    return np.array([absent if value is None else value for value in values], dtype=float)


def _start(variable: Any) -> float:
    if variable.value is not None:
        return float(variable.value)
    lower, upper = variable.bounds
    if lower is not None and upper is not None and upper - lower < 1e4:
        return float(lower + upper) / 2
    return float(np.clip(0.0, -np.inf if lower is None else lower, np.inf if upper is None else upper))
