"""The check that every solver's answer passes before it gets a status. It reads the model, and no solver.

A point must keep the model's rows and bounds. For a convex model with multipliers, the bound is derived from
those (see `Evidence`). Any other bound or verdict stands if the solver can give one, and no point refutes it.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._clock import to_the_end
from sosc_pyomo.modeling.conic_check import FEASIBLE
from sosc_pyomo.modeling.conic_compiler import conic_form
from sosc_pyomo.modeling.point import Point
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.base import NoSolutionFound, Outcome, SolveOptions, Solver
from sosc_pyomo.solvers.evidence import Evidence


class BrokenPoint(NoSolutionFound):
    """The solver called a point a solution, but it breaks the model."""


@to_the_end()
def checked(problem: Problem, outcome: Outcome, solver: Solver, options: SolveOptions) -> Outcome:
    """The outcome with no more than it proves. Raises `SolverError` if its solution or verdict is false."""
    if outcome._is_checked:
        return outcome
    if not solver._is_global_for(problem):
        if outcome.termination == "infeasible":
            raise NoSolutionFound(
                f"{solver.name} found no feasible point. It is not known to be a global solver, so on this "
                "nonconvex model that proves nothing. Try other starting values, or solver='scip'.",
                "infeasible",
            )
        outcome = replace(outcome, bound=None)
    if outcome.termination == "infeasible":
        present = [(variable, variable.value) for variable in problem.variables]
        is_whole = all(
            x.value is not None and (x.lb is None or x.ub is None or x.lb <= x.ub) for x, _ in present
        )
        if present and is_whole and Point(problem, present).worst_violation()[0] == 0:
            raise NoSolutionFound(
                f"{solver.name} calls the model infeasible, but its present values are feasible."
            )
        return outcome
    if outcome.values is None:
        if outcome.termination == "solved":
            raise solver.failure("solved")
        return outcome
    point = Point(problem, outcome.values)
    is_convex = problem.problem_class in ("LP", "QP") and bool(problem.variables)
    if (
        is_convex
        and outcome.termination == "solved"
        and (found := _by_multipliers(problem, outcome, point, options))
    ):
        return found
    return _by_point(problem, outcome, point, solver, options)


def is_proved(problem: Problem, outcome: Outcome, gap: float, zero: float = 0.0) -> bool:
    """Whether a checked outcome's bound meets its value."""
    if outcome.values is None or outcome.bound is None:
        return False
    value = Point(problem, outcome.values).objective()[0]
    return abs(value - outcome.bound) <= gap * abs(value) + zero


def reduced_costs(problem: Problem, outcome: Outcome) -> list[tuple[Any, float]]:
    """The objective's derivative by each variable, less what the rows' duals account for."""
    if outcome.reduced_costs or outcome.values is None or (problem.constraints and not outcome.duals):
        return list(outcome.reduced_costs)
    if problem.problem_class.startswith(("MI", "INFO")) or problem.objective is None:
        return []
    variables = [variable for variable, _ in outcome.values]
    lagrangian = problem.objective.expr - sum(dual * row.body for row, dual in outcome.duals if dual)
    return list(zip(variables, Point(problem, outcome.values).slopes(lagrangian, variables), strict=True))


def _by_multipliers(
    problem: Problem, outcome: Outcome, point: Point, options: SolveOptions
) -> Outcome | None:
    """For an LP or a QP. Where the solver gave no multipliers, they are sought before its word is taken."""
    form = conic_form(problem)
    evidence = Evidence(form, options)
    evidence.add(np.array(point.vector(form.variables)), form._multipliers(outcome.duals), None)
    x, z, bound, _ = evidence.best()
    if x is None or z is None:
        return None
    is_solvers_word = not (evidence.is_enough or outcome.duals) and len(form.b) > 0
    if is_solvers_word and outcome.bound is not None:
        value, claimed = form.objective(x), form.sense * outcome.bound
        if (-np.inf if bound is None else bound) < claimed <= value + options.gap * abs(value):
            bound = min(claimed, value)
    # Multipliers that were sought in vain are not passed on.
    duals = form.duals(x, z) if problem.wants_duals and not is_solvers_word else []
    values = pyo.ComponentMap([*point.values, *zip(form.variables, x.tolist(), strict=True)])
    bound = None if bound is None else form.sense * bound
    return replace(outcome, values=list(values.items()), bound=bound, duals=duals, _is_checked=True)


def _by_point(
    problem: Problem, outcome: Outcome, point: Point, solver: Solver, options: SolveOptions
) -> Outcome:
    # Of a rough integer solution only the integers are used, and the rest is solved for again.
    is_proposal = options._is_rough and problem.problem_class.startswith("MI")
    violation, name = (0.0, "") if is_proposal else point.worst_violation(outcome._restated)
    if not violation <= FEASIBLE:
        if outcome.termination != "solved":
            return replace(outcome, values=None, duals=(), last_point=point.values, _is_checked=True)
        raise BrokenPoint(
            f"{solver.name} returned a point that violates {name} by {violation:.1g} of its size. "
            "Scale the model so that its variables and coefficients are near 1."
        )
    bound, notes = outcome.bound, outcome.notes
    if bound is not None and problem.objective is not None:
        value, terms = point.objective()
        if abs(bound - value) <= problem._objective_rounding(value, terms):
            bound = value
        elif problem.sense * (bound - value) > max(options.gap, FEASIBLE) * abs(value):
            notes += (
                f"{solver.name} gave the bound {bound:.8g}, which its own solution beats. It is not used.",
            )
            bound = None
    return replace(outcome, values=point.values, bound=bound, notes=notes, _is_checked=True)
