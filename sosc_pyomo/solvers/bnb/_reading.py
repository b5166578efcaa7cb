"""Read a model as an information criterion over binaries with linear rows, or say why it is not one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray

from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.modeling.declaration import Declaration
from sosc_pyomo.modeling.formulation import as_affine_in
from sosc_pyomo.modeling.information import CriterionExcess, InformationCriterion
from sosc_pyomo.modeling.problem import Problem


class Unreadable(Exception):
    """The model holds something that the search would have to ignore."""


@dataclass(frozen=True)
class LinearRow:
    indices: NDArray[np.int64]
    values: Array
    lower: float
    upper: float


@dataclass(frozen=True)
class CriterionProblem:
    """Minimize `slope` * criterion + `offset`, over `binaries` that meet `rows`, up to the value `ceiling`.

    `side` is a second criterion with its limit. `complete` gives the other variables their values.
    `restated` has the ids of the components that a declared criterion stands for.
    """

    criterion: InformationCriterion
    binaries: list[Any]
    rows: list[LinearRow]
    ceiling: float
    side: tuple[InformationCriterion, float] | None
    slope: float
    offset: float
    complete: Callable[[list[int], float], list[tuple[Any, float]]]
    restated: set[int]


@dataclass
class _Statement:
    """A criterion of the model, the variable or expression that is at least it, and the ids of its rows."""

    criterion: InformationCriterion
    binaries: list[Any]
    value: Any
    covered: set[int]
    declaring: Any = None
    ceiling: float = np.inf

    def values(self, chosen: list[int], least: float | None = None) -> list[tuple[Any, float]]:
        if self.declaring is not None:
            return list(self.declaring._completion(chosen).items())
        if least is None:
            least = self.criterion.of_subset(chosen)
        return [(self.value, least)]


def read(problem: Problem) -> CriterionProblem:
    statements = _statements(problem)
    objective = None if problem.objective is None else problem.objective.expr
    for main in statements:
        affine = None if objective is None else as_affine_in(objective, main.value)
        if affine is not None and affine[0] * problem.sense > 0:
            break
    else:
        raise Unreadable(f"the objective is not just to minimize {statements[0].value.name}")
    others = [statement for statement in statements if statement is not main]
    for other in others:
        is_alike = list(map(id, other.binaries)) == list(map(id, main.binaries))
        if (
            other.value is main.value
            or not is_alike
            or other.criterion.prior.shape != main.criterion.prior.shape
        ):
            raise Unreadable("its two criteria must have the same binaries and size, and a value each")

    rows = _bounds_of(main.binaries) + _linear_rows(problem, statements)
    # The search reads an infinite limit as no second criterion, but this one must still be finite.
    side = (others[0].criterion, min(others[0].ceiling, 1e100)) if others else None

    def complete(chosen: list[int], least: float) -> list[tuple[Any, float]]:
        return main.values(chosen, least) + [pair for other in others for pair in other.values(chosen)]

    restated = set().union(*(each.covered for each in statements if each.declaring is not None))
    return CriterionProblem(
        main.criterion, main.binaries, rows, main.ceiling, side, *affine, complete, restated
    )


def _statements(problem: Problem) -> list[_Statement]:
    statements = []
    for block in problem.blocks:
        if isinstance(declared := getattr(block, "declaration", None), Declaration):
            if (changed := declared.own.change()) is not None:
                raise Unreadable(f"{changed} was changed or deactivated after its block was built")
            covered = {id(part) for part in declared.own.parts}
            statements.append(
                _Statement(declared.criterion, declared.binaries, declared.own.loss, covered, block)
            )
    for constraint in problem.constraints:
        if isinstance(body := constraint.body, CriterionExcess):
            value, *binaries = body.args
            if constraint.has_lb() or constraint.ub != 0:
                raise Unreadable(f"{constraint.name} is not of the form criterion <= value")
            if not all(getattr(part, "ctype", None) is pyo.Var for part in body.args):
                raise Unreadable(f"the arguments of {constraint.name} are not all variables")
            if value.fixed or not value.is_continuous() or (value.lb or 0) > 0:
                raise Unreadable(f"{value.name} is fixed, integer or bounded from below")
            ceiling = np.inf if value.ub is None else value.ub
            statements.append(_Statement(body.data, binaries, value, {id(constraint)}, ceiling=ceiling))
    if not 1 <= len(statements) <= 2:
        raise Unreadable(
            f"it takes one or two information criteria, and the model declares {len(statements)}"
        )
    return statements


def _linear_rows(problem: Problem, statements: list[_Statement]) -> list[LinearRow]:
    """The rows over the binaries. A row that limits a statement's value lowers its ceiling."""
    binaries = statements[0].binaries
    position = {id(binary): number for number, binary in enumerate(binaries)}
    if len(position) < len(binaries):
        raise Unreadable("one binary stands for several rows of the criterion")
    covered = set().union(*(statement.covered for statement in statements))
    limited = {id(statement.value): statement for statement in statements if statement.declaring is None}
    for constraint in problem.sos_constraints:
        if id(constraint) not in covered:
            raise Unreadable(f"it does not take the SOS constraint {constraint.name}")

    rows = []
    for constraint in problem.constraints:
        if id(constraint) in covered:
            continue
        row = problem._row(constraint)
        if row.terms is None or not row.terms.is_linear():
            raise Unreadable(f"the constraint {constraint.name} is not linear")
        lower = -np.inf if row.lower is None else row.lower - row.terms.constant
        upper = np.inf if row.upper is None else row.upper - row.terms.constant
        variables, coefficients = row.terms.linear_vars, np.array(row.terms.linear_coefs, dtype=float)
        if len(variables) == 1 and (statement := limited.get(id(variables[0]))):
            least, most = sorted([lower / coefficients[0], upper / coefficients[0]])
            if least > 0:
                raise Unreadable(f"the constraint {constraint.name} bounds {statement.value.name} from below")
            statement.ceiling = min(statement.ceiling, most)
            continue
        indices = [position.get(id(variable), -1) for variable in variables]
        if -1 in indices:
            other = variables[indices.index(-1)].name
            raise Unreadable(
                f"the constraint {constraint.name} has {other}, which is not one of the binaries"
            )
        rows.append(LinearRow(np.array(indices, dtype=np.int64), coefficients, lower, upper))
    return rows


def _bounds_of(binaries: list[Any]) -> list[LinearRow]:
    """Rows for the binaries that are fixed, or whose bounds fix them."""
    at: dict[float, list[int]] = {0: [], 1: []}
    for number, binary in enumerate(binaries):
        lower, upper = (binary.value, binary.value) if binary.fixed else binary.bounds
        if not (binary.fixed or binary.is_integer()) or lower not in (0, 1) or upper not in (0, 1):
            raise Unreadable(f"{binary.name} is not binary")
        if lower == 1:
            at[1].append(number)
        if upper == 0:
            at[0].append(number)
    return [
        LinearRow(np.array(numbers), np.ones(len(numbers)), value * len(numbers), value * len(numbers))
        for value, numbers in at.items()
        if numbers
    ]
