"""The base of blocks that drop into a user's model and hear back from `solve`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock
from pyomo.core.expr.visitor import replace_expressions
from pyomo.repn import generate_standard_repn

from sosc_pyomo.results.base import DEFAULT_GAP

NO_SOLUTION_YET = "The block has no solution yet. Solve its model first, as with sp.solve(model)."


@runtime_checkable
class Refinable(Protocol):
    """A block that may need another round, such as for a larger M or a violated cut."""

    def refine(self) -> bool:
        """Look at the solution. If it will not do, change the block and return True."""


@dataclass(frozen=True)
class SolveRecord:
    """What `solve` tells each `Formulation` of a model after every round.

    `bound` limits `objective` (an expression, or None) in its `sense`, and `gap` is the gap asked
    for. `runners_up` are the next best solutions, each as the binaries that are 1, from a solver
    that ranks them itself.
    """

    infeasible: bool
    solver: str
    seconds: float
    gap: float
    objective: Any = None
    sense: int = 1
    bound: float | None = None
    runners_up: tuple[tuple[Any, ...], ...] | None = None

    def lower_bound_on(self, expression: Any) -> float | None:
        """The bound on a named expression, if minimizing it is what the objective did."""
        if self.bound is None or self.objective is None:
            return None
        affine = as_affine_in(self.objective, expression)
        if affine is None or affine[0] * self.sense <= 0:
            return None
        return (self.bound - affine[1]) / affine[0]


# Stands for the record of values that did not come from `solve`.
EXTERNAL_SOLVE = SolveRecord(infeasible=False, solver="external", seconds=0.0, gap=DEFAULT_GAP)


class Formulation(ScalarBlock):
    """A block that is built at once, can be assigned to any model, and is told how each solve ended.

    A subclass calls `super().__init__()` and then adds its variables and rows as attributes. After each
    round, `solve` loads the values, sets `last_solve` and calls `refine`; it solves again if that
    returns True. Override `is_exact` if the rows can cut off the optimum.
    """

    def __init__(self) -> None:
        super().__init__(concrete=True)
        self._record: SolveRecord | None = None
        self._recorded_values: list[Any] = []

    def decisions(self) -> Iterable[Any]:
        """The variables that make up this block's answer."""
        return list(self.component_data_objects(pyo.Var))

    def refine(self) -> bool:
        """See `Refinable`. It is also called when `last_solve.infeasible`, with no solution to look at."""
        return False

    def is_exact(self) -> bool:
        """False if the rows may cut off the optimum, or the solution needs a round that it did not get."""
        return True

    def infeasibility(self) -> str | None:
        """What it means, in the user's terms, if a model with this block has no solution."""
        return None

    def remember(self, record: SolveRecord) -> None:
        self._record = record
        self._recorded_values = [variable.value for variable in self.decisions()]

    @property
    def last_solve(self) -> SolveRecord | None:
        """The record of the last `solve`; None if the values have since come from anywhere else."""
        # Another solve loads new float objects even where the numbers are equal, so identity shows it.
        values = [variable.value for variable in self.decisions()]
        unchanged = list(map(id, values)) == list(map(id, self._recorded_values))
        return self._record if unchanged else None


def as_affine_in(expression: Any, part: Any) -> tuple[float, float] | None:
    """(a, b) such that `expression` is a * `part` + b, where `part` is a variable or named expression."""
    if expression is part:
        return 1.0, 0.0
    stand_in = pyo.Var()
    stand_in.construct()
    terms = generate_standard_repn(replace_expressions(expression, {id(part): stand_in}), quadratic=False)
    if terms.is_linear() and len(terms.linear_vars) == 1 and terms.linear_vars[0] is stand_in:
        return float(terms.linear_coefs[0]), float(terms.constant)
    return None
