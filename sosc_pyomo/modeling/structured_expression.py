"""The expression node under an LMI or an information criterion."""

from collections.abc import Sequence
from typing import Any, ClassVar

from pyomo.core.expr.numeric_expr import NumericExpression


class StructuredExpression(NumericExpression):
    """An expression node that stands for a whole matrix function, as the body of an ordinary Constraint.

    Solver interfaces skip a component type that they do not know, but they all raise an error on a
    node that they do not know. So no solver can silently ignore such a constraint.

    `data` holds the function's numbers. A subclass implements Pyomo's `getname`, `_apply_operation`
    and `_to_string`.
    """

    __slots__ = ("_args_", "data")
    PRECEDENCE = None
    problem_class: ClassVar[str]

    def __init__(self, args: Sequence[Any], data: Any) -> None:
        self._args_, self.data = tuple(args), data

    @property
    def args(self) -> tuple[Any, ...]:
        return self._args_

    def nargs(self) -> int:
        return len(self._args_)

    def create_node_with_local_data(self, args: Sequence[Any], classtype: Any = None) -> Any:
        return type(self)(args, self.data)

    def _compute_polynomial_degree(self, result: Sequence[int | None]) -> None:
        return None
