"""Solve through one of Pyomo's own solver interfaces, and try again where the answer fails the check."""

import math
from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.base import SolverBase

from sosc_pyomo._clock import NoAnswerInTime, Termination
from sosc_pyomo.errors import SolverError
from sosc_pyomo.modeling.point import Point
from sosc_pyomo.modeling.problem import CONVEX_CLASSES, Problem
from sosc_pyomo.solvers.base import Availability, NoSolutionFound, Outcome, SolveOptions, Solver
from sosc_pyomo.solvers.check import BrokenPoint, checked, is_proved
from sosc_pyomo.solvers.families import LINEAR, UNKNOWN, Family, family_of
from sosc_pyomo.solvers.model_changes import (
    excess_penalties,
    fixed,
    in_units,
    objective_over,
    small_rows_enlarged,
    units_of_large_variables,
    without_trivial_rows,
)
from sosc_pyomo.solvers.pyomo_calls import call, own_options, unreached

_OUT_OF_ITERATIONS = ("iterationLimit", "maxIterations", "maxEvaluations")
_TERMINATIONS: dict[str, Termination] = {
    **dict.fromkeys(
        ("convergenceCriteriaSatisfied", "optimal", "globallyOptimal", "locallyOptimal"), "solved"
    ),
    **dict.fromkeys(("maxTimeLimit", "feasible", *_OUT_OF_ITERATIONS), "limit"),
    **dict.fromkeys(("interrupted", "userInterrupt"), "cancelled"),
    **dict.fromkeys(("provenInfeasible", "infeasible"), "infeasible"),
}
# An objective this far below its unit is lost in the solver's absolute tolerances.
_BELOW_TOLERANCES = 1e-3


class PyomoSolver(Solver):
    """A solver that Pyomo has an interface for. A subclass may override `interface` and `settings`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var([0, 1], bounds=(0, 4))
    >>> m.enough = pyo.Constraint(expr=m.x[0] + m.x[1] >= 3)
    >>> m.objective = pyo.Objective(expr=m.x[0] + 2 * m.x[1])
    >>> class Appsi(sp.solvers.PyomoSolver):
    ...     name, accepts = "appsi_highs", frozenset({"LP", "MILP"})
    >>> sp.solve(m, solver=Appsi()).objective
    3.0
    """

    _readings = 6.0

    def interface(self) -> Any:
        """A Pyomo solver object."""
        return pyo.SolverFactory(self.name)

    def settings(self, problem: Problem, options: SolveOptions) -> Mapping[str, Any]:
        """Default options under the solver's own names.

        Parameters
        ----------
        problem
            The model's active parts.
        options
            The limits, and the solver's own options.

        Returns
        -------
        mapping
            The user's own options override these.
        """
        return {}

    def refusal(self, problem: Problem) -> str | None:
        is_compiled = not all(hasattr(row, "_expr") for row in problem.constraints)
        if is_compiled and isinstance(self.interface(), SolverBase):
            return "Pyomo's interface to it takes no MatrixConstraint"
        return super().refusal(problem)

    def _is_global_for(self, problem: Problem) -> bool:
        return self._family().is_global or problem.problem_class.removeprefix("MI") in CONVEX_CLASSES

    def solve(self, problem: Problem, options: SolveOptions) -> Outcome:
        started, unit, careful = perf_counter(), problem._objective_unit(), self._family().careful
        attempts: list[tuple[float, Mapping[str, Any]]] = [(unit, {})]
        attempts += ([(1.0, {})] if unit != 1 else []) + ([(unit, careful)] if careful else [])
        found: list[Outcome] = []
        failures: list[SolverError] = []
        may_rescale = problem.objective is not None and problem.problem_class not in ("LP", "QP")
        attempt_options = options
        while attempts and not (found and options.since(started).time_limit == 0):
            unit, native = attempts.pop(0)
            try:
                outcome = self._checked_attempt(problem, attempt_options.since(started), unit, native)
            except NoAnswerInTime:
                if not found:
                    raise
                outcome = Outcome("limit")
            except NoSolutionFound as failure:
                if failure.cause != "error" and not found:
                    raise
                failures.append(failure)
                continue
            if outcome.termination != "solved":
                if not found:
                    return outcome
                # A verdict that an earlier attempt's solution refutes counts for nothing.
                is_stopped = outcome.termination == "cancelled" or options.since(started).time_limit == 0
                best = _best(problem, [*found, outcome], options)
                return replace(best, termination=outcome.termination if is_stopped else "solved")
            is_done = (
                options._is_rough or is_proved(problem, outcome, options.gap) or not self._can_prove(problem)
            )
            if may_rescale and (better := _better_unit(problem, outcome, unit, is_done=is_done)) is not None:
                attempts, may_rescale = [(better, {}), *([(better, careful)] if careful else [])], False
                outcome = replace(outcome, bound=None) if better < _BELOW_TOLERANCES * unit else outcome
            elif is_done:
                return _best(problem, [*found, outcome], options)
            found.append(outcome)
            if attempt_options is options:
                attempt_options = options._for_retries(perf_counter() - started)
        if not found:
            raise failures[0]
        return replace(_best(problem, found, options), termination="limit" if attempts else "solved")

    def _ignores(self, options: SolveOptions) -> list[str]:
        missing = unreached(self.interface(), self._family())
        return [name for name in ("gap", "threads") if name in missing and (name == "gap" or options.threads)]

    def _family(self) -> Family:
        return (
            family_of(self.name)
            if family_of(self.name) is not UNKNOWN
            else family_of(type(self.interface()).__name__)
        )

    def _can_prove(self, problem: Problem) -> bool:
        """Whether another attempt could close a gap. It cannot where the gap is the solver's own setting."""
        interface = self.interface()
        is_own = self._family().gap in own_options(interface) or getattr(
            getattr(interface, "config", None), "rel_gap", None
        )
        return problem.objective is not None and self._is_global_for(problem) and not is_own

    def _checked_attempt(
        self, problem: Problem, options: SolveOptions, unit: float, native: Mapping[str, Any]
    ) -> Outcome:
        started, raw = perf_counter(), self._attempt(problem, options, unit, native)
        is_mixed = raw.termination == "solved" and problem.problem_class in ("MILP", "MIQP", "MISOCP")
        try:
            outcome = checked(problem, raw, self, options)
            if not is_mixed or outcome.bound is None or is_proved(problem, outcome, options.gap):
                return outcome
        except BrokenPoint:
            if (
                not is_mixed
                or (exact := self._with_integers_fixed(problem, raw, options.since(started))) is None
            ):
                raise
            return exact
        exact = self._with_integers_fixed(problem, raw, options.since(started))
        return outcome if exact is None else _best(problem, [outcome, exact], options)

    def _with_integers_fixed(self, problem: Problem, raw: Outcome, options: SolveOptions) -> Outcome | None:
        """The rest solved again, since a large M or penalty multiplies what the tolerances leave."""
        whole = [(x, value) for x, value in Point(problem, raw.values or ()).values if x.is_integer()]
        if len(whole) == len(problem.variables) or problem.sos_constraints:
            return None
        try:
            with fixed(whole):
                rest = self.solve(Problem(problem.model), options)
            if rest.values is None:
                return None
            values = pyo.ComponentMap([*(raw.values or ()), *rest.values, *whole])
            return checked(problem, replace(raw, values=list(values.items())), self, options)
        except SolverError:
            return None

    def _attempt(
        self, problem: Problem, options: SolveOptions, unit: float, native: Mapping[str, Any]
    ) -> Outcome:
        if not (units := units_of_large_variables(problem)):
            return self._with_lower_penalties(problem, options, unit, native)
        with in_units(problem, units):
            scaled = Problem(problem.model)
            outcome = self._with_lower_penalties(scaled, options, scaled._objective_unit(), native)
        of = pyo.ComponentMap(units)
        return replace(outcome, values=outcome.values and [(x, of.get(x, 1) * v) for x, v in outcome.values])

    def _with_lower_penalties(
        self, problem: Problem, options: SolveOptions, unit: float, native: Mapping[str, Any]
    ) -> Outcome:
        """Lower penalties give a relaxation, whose answer holds if it pays none of them."""
        if excess := excess_penalties(problem, self._family().cost_range):
            relief = sum(c * (x - bound) for x, c, bound in excess)
            outcome = self._call(problem, options, unit, native, relief)
            point = Point(problem, outcome.values or ())
            if outcome.values is not None and all(point[x] == bound for x, _, bound in excess):
                return outcome
        return self._call(problem, options, unit, native, 0)

    def _call(
        self, problem: Problem, options: SolveOptions, unit: float, native: Mapping[str, Any], relief: Any
    ) -> Outcome:
        interface, family, kind = self.interface(), self._family(), problem.problem_class
        defaults = {**family.strict, **self.settings(problem, options), **native}
        has_duals = kind in ("LP", "QP") or (problem.wants_duals and not kind.startswith("MI"))
        with (
            objective_over(problem, unit, relief),
            without_trivial_rows(problem),
            small_rows_enlarged(problem) as factors,
        ):
            try:
                answer = call(interface, family, problem, options, defaults, duals=has_duals)
            except NoAnswerInTime:
                raise
            except Exception as cause:
                raise NoSolutionFound(f"{self.name} failed: {cause}") from cause
        termination, values = _TERMINATIONS.get(answer.condition), answer.values
        if answer.condition == "infeasibleOrUnbounded":
            return self._without_objective(problem, options)
        if (
            termination is None
            and values is not None
            and answer.condition in ("other", "intermediateNonInteger")
        ):
            termination = "limit"
        if termination is None or (termination == "solved" and values is None):
            raise self.failure(answer.condition, unbounded=answer.condition == "unbounded")
        bound = answer.bound * unit if answer.bound is not None and math.isfinite(answer.bound) else None
        if termination == "solved" and values is not None and self._means_optimal(interface, kind, options):
            value = problem.objective_at(values)
            least = value - problem.sense * abs(value) * (0.0 if kind in CONVEX_CLASSES else options.gap / 2)
            bound = least if bound is None or problem.sense * (least - bound) > 0 else bound
        duals = [(row, dual * unit * factors.get(id(row), 1.0)) for row, dual in answer.duals]
        return Outcome(
            termination, values, bound, duals, out_of_iterations=answer.condition in _OUT_OF_ITERATIONS
        )

    def _means_optimal(self, interface: Any, kind: str, options: SolveOptions) -> bool:
        """Whether "solved" gives a bound by itself. CBC and GLPK report none, or one that is out of date."""
        family = self._family()
        has_our_gap = family.accepts == LINEAR and family.gap not in {
            *own_options(interface),
            *options.native,
        }
        return kind in CONVEX_CLASSES or has_our_gap

    def _without_objective(self, problem: Problem, options: SolveOptions) -> Outcome:
        """Tell infeasible from unbounded: with no objective, a model can only be the first."""
        if problem.objective is None:
            return Outcome("infeasible")
        problem.objective.deactivate()
        try:
            outcome = self.solve(Problem(problem.model), options)
        finally:
            problem.objective.activate()
        if outcome.values is not None:
            raise self.failure("unbounded", unbounded=True)
        return Outcome(outcome.termination)


class OtherSolver(PyomoSolver):
    """Any Pyomo solver that the user brings. One of no known family is offered all algebra."""

    def __init__(self, interface: Any, name: str) -> None:
        self._interface, self.name = interface, name
        family = self._family()
        # Of Pyomo's two interfaces with this class name, the newer takes only linear models.
        is_linear = any(base.__module__.endswith("gurobi.gurobi_direct") for base in type(interface).__mro__)
        self.accepts, self.accepts_sos = LINEAR if is_linear else family.accepts, family.accepts_sos

    def interface(self) -> Any:
        return self._interface

    def refusal(self, problem: Problem) -> str | None:
        if isinstance(self._interface, SolverBase) and self._family() is family_of("scip"):
            for row in problem.rows:
                is_range = row.lower is not None and row.upper is not None and row.lower != row.upper
                if is_range and row.terms is not None and row.terms.constant:
                    return f"it misreads the constant in {row.constraint.name}; 'scip' does not"
        return super().refusal(problem)

    def availability(self) -> Availability:
        solver = self._interface
        if not hasattr(solver, "license_is_valid"):
            return Availability(bool(solver.available()), True, "see its own documentation")
        installed = bool(solver.available(exception_flag=False))
        return Availability(installed, installed and solver.license_is_valid(), "see its own documentation")


def _better_unit(problem: Problem, outcome: Outcome, unit: float, *, is_done: bool) -> float | None:
    """A unit for an objective of which only terms count that are small beside its largest coefficient."""
    used = Point(problem, outcome.values or ()).objective()[1]
    wanted = max(used, problem._least_cost * (is_done or not used), 1e-12 * problem.objective_size)
    return wanted if 0 < wanted < (_BELOW_TOLERANCES if is_done else 0.3) * unit else None


def _best(problem: Problem, outcomes: list[Outcome], options: SolveOptions) -> Outcome:
    """The best solution, with the best bound that it does not refute."""
    if len(outcomes) == 1:
        return outcomes[0]
    solutions = [
        (problem.sense * Point(problem, each.values).objective()[0], each)
        for each in outcomes
        if each.values is not None
    ]
    value, best = min(reversed(solutions), key=lambda pair: pair[0])
    bounds = [problem.sense * each.bound for each in outcomes if each.bound is not None]
    bound = max((bound for bound in bounds if bound <= value + options.gap * abs(value)), default=None)
    return replace(best, bound=None if bound is None else problem.sense * bound)
