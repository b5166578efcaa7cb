"""Rewrite Pyomo expressions, leaf by leaf, in time proportional to their distinct nodes."""

import math
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as nodes

from sosc_pyomo._clock import checkpoint
from sosc_pyomo.errors import InputError

# Nodes whose own operation is a Python operator, which works on any operands that overload it.
ARITHMETIC = (
    nodes.SumExpression,
    nodes.ProductExpression,
    nodes.DivisionExpression,
    nodes.PowExpression,
    nodes.NegationExpression,
)


def is_number(value: Any) -> bool:
    return type(value) in native_types


def value_of(component: Any) -> Any:
    value = pyo.value(component, exception=False)
    if value is None:
        raise InputError(f"{component.name} has no value. Give it one.")
    return value


class Rewriter:
    """Calling it gives an expression with `leaf(component)` in place of each Var, Param and unit.

    Parts that become constant are evaluated. A part that occurs twice, such as a named Expression,
    is rewritten once. No recursion is used, so the depth is unlimited.
    """

    def __init__(self, leaf: Callable[[Any], Any]) -> None:
        self._leaf = leaf
        # The node is kept beside its result, so that its id cannot pass to another object.
        self._done: dict[int, tuple[Any, Any]] = {}

    def __call__(self, expression: Any) -> Any:
        if is_number(expression):
            return expression
        checkpoint()
        done, stack = self._done, [expression]
        while stack:
            node = stack[-1]
            if id(node) in done:
                stack.pop()
            elif not node.is_expression_type():
                done[id(node)] = (node, self._leaf(node))
            elif waiting := [part for part in node.args if not is_number(part) and id(part) not in done]:
                stack += reversed(waiting)
            else:
                operands = [part if is_number(part) else done[id(part)][1] for part in node.args]
                done[id(node)] = (node, self._combine(node, operands))
        return done[id(expression)][1]

    def _combine(self, node: Any, operands: list[Any]) -> Any:
        if node.is_named_expression_type():
            return operands[0]
        if isinstance(node, nodes.Expr_ifExpression) and is_number(operands[0]):
            return operands[1] if operands[0] else operands[2]
        if isinstance(node, ARITHMETIC) or all(map(is_number, operands)):
            try:
                value = node._apply_operation(operands)
            except (ArithmeticError, ValueError):
                # It may stand in a branch that is never taken.
                return math.nan
            return math.nan if isinstance(value, complex) else value
        return self.function(node, operands)

    def function(self, node: Any, operands: list[Any]) -> Any:
        """What stands for a node other than + - * / **, given what stands for its operands."""
        return node.create_node_with_local_data(tuple(operands))
