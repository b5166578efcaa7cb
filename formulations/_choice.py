"""A block that chooses among named candidates."""

from collections.abc import Iterable, Sequence
from typing import Any

import pyomo.environ as pyo

from sosc_pyomo.errors import InputError, SolverError
from sosc_pyomo.modeling import dot
from sosc_pyomo.modeling.formulation import NO_SOLUTION_YET, Formulation
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.rules import Rule

# A binary within this of 0 or 1 is whole.
_INTEGRALITY = 1e-4
# A solver may break a count or a budget by this much.
_ROW_SLACK = 1e-6


def are_whole(values: Iterable[float | None]) -> bool:
    """False if a binary is fractional, as in the solution of a relaxation."""
    return not any(value and _INTEGRALITY < value % 1 < 1 - _INTEGRALITY for value in values)


class ChoiceBlock(Formulation):
    """`use[name]` is 1 for a chosen candidate.

    `size` requires exactly `n` of them, and `rules` holds the budget, the required and excluded
    candidates, and the groups. `requirements` has the same rules as data. With `prices`, `cost` is their sum.
    """

    method: str

    def __init__(
        self, names: Sequence[str], n: int | None, rules: Sequence[Rule], prices: Array | None
    ) -> None:
        super().__init__()
        self.requirements = rules
        self.use = pyo.Var(names, domain=pyo.Binary)
        self._decisions = use = list(self.use.values())
        if n is not None:
            self.n = pyo.Param(initialize=n, mutable=True)
            self.size = pyo.Constraint(expr=pyo.quicksum(use) == self.n)
        if prices is not None:
            self.cost = pyo.Expression(expr=dot(prices, use))
        self.rules = pyo.Constraint(pyo.Any)
        for rule in rules:
            if rule.coefficients.any():
                self.rules[rule.text] = (rule.lower, dot(rule.coefficients, use), rule.upper)

    @property
    def count(self) -> int | None:
        """`n`, or None where the count is free."""
        return int(self.n.value) if hasattr(self, "n") else None

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "cost":
            # A subclass, or the user, may have a `cost` of its own.
            self.del_component(name)
        super().__setattr__(name, value)

    def decisions(self) -> list[Any]:
        return self._decisions

    def chosen(self) -> list[int]:
        """The positions of the candidates that the solution uses."""
        values = [use.value for use in self.decisions()]
        if all(use.value is None or use.fixed for use in self.decisions()) and None in values:
            raise InputError(NO_SOLUTION_YET)
        if not self._has_answer():
            raise SolverError(
                "The solution has fractional `use`, so it is no subset. Keep `use` binary, and use a solver "
                "that takes integer variables."
            )
        return [position for position, value in enumerate(values) if value and value > 0.5]

    def _has_answer(self) -> bool:
        return are_whole(self._decided())

    def _missing(self, name: str) -> str | None:
        return "The block has no `cost`, since its plant has no prices." if name == "cost" else None

    def _seal(self, *shared: str) -> None:
        super()._seal("use", "size", "rules", "cuts", *shared)

    @classmethod
    def _needs_solve(cls) -> bool:
        return True

    def require_rules_hold(self) -> None:
        """Raise an error unless the binaries' values keep the count, the budget and the groups."""
        for row in [*self.rules.values(), *([] if self.count is None else [self.size])]:
            lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
            total = pyo.value(body, exception=False) if row.active else None
            if total is not None and (
                (lower is not None and total < lower - _ROW_SLACK)
                or (upper is not None and total > upper + _ROW_SLACK)
            ):
                raise SolverError(
                    f"The values in `use` break the constraint {row.name}. Solve the model again."
                )
