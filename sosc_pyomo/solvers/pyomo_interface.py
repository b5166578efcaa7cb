"""Solve through one of Pyomo's own solver interfaces, of the current or the legacy kind."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

from sosc_pyomo.errors import SolverError
from sosc_pyomo.modeling.problem import ALGEBRAIC_CLASSES, CONVEX_CLASSES, Problem
from sosc_pyomo.modeling.values import values_restored
from sosc_pyomo.solvers.base import Availability, Outcome, SolveOptions, Solver, Termination

_TERMINATIONS: dict[Any, Termination] = {
    TerminationCondition.convergenceCriteriaSatisfied: "solved",
    TerminationCondition.maxTimeLimit: "limit",
    TerminationCondition.iterationLimit: "limit",
    TerminationCondition.interrupted: "cancelled",
    TerminationCondition.provenInfeasible: "infeasible",
    pyo.TerminationCondition.optimal: "solved",
    pyo.TerminationCondition.globallyOptimal: "solved",
    pyo.TerminationCondition.locallyOptimal: "solved",
    pyo.TerminationCondition.feasible: "limit",
    pyo.TerminationCondition.maxTimeLimit: "limit",
    pyo.TerminationCondition.maxIterations: "limit",
    pyo.TerminationCondition.userInterrupt: "cancelled",
    pyo.TerminationCondition.infeasible: "infeasible",
}


class PyomoSolver(Solver):
    """A solver that Pyomo has an interface for. A subclass may override `interface` and `settings`."""

    def interface(self) -> Any:
        """A Pyomo solver object."""
        return pyo.SolverFactory(self.name)

    def settings(self, problem: Problem, options: SolveOptions) -> Mapping[str, Any]:
        """Default options under the solver's own names."""
        return {}

    def solve(self, problem: Problem, options: SolveOptions) -> Outcome:
        interface = self.interface()
        native = {**self.settings(problem, options), **options.native}
        current = isinstance(interface, SolverBase) and not isinstance(interface, LegacySolverWrapper)
        with _scaled_objective(problem) as factor:
            try:
                run = _run_current if current else _run_legacy
                condition, values, duals, bound = run(interface, problem, options, native)
            except Exception as cause:
                raise SolverError(f"{self.name} failed: {cause}") from cause
            convex = problem.problem_class in CONVEX_CLASSES
            termination = _TERMINATIONS.get(condition)
            if termination == "solved" and convex and values is not None:
                bound = problem.objective_at(values)

        if condition.name == "infeasibleOrUnbounded":
            return self._without_objective(problem, options)
        if termination == "infeasible":
            return Outcome("infeasible")
        if termination is None or (termination == "solved" and values is None):
            raise self.failure(condition.name)
        return Outcome(
            termination,
            values and [(variable, self._rounded(variable, value)) for variable, value in values],
            bound / factor if bound is not None and math.isfinite(bound) else None,
            [(constraint, dual / factor) for constraint, dual in duals],
        )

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

    def _rounded(self, variable: Any, value: float) -> float:
        if not variable.is_integer():
            return value
        if abs(value - round(value)) > 1e-4:
            raise SolverError(f"{self.name} gave the integer variable {variable.name} the value {value:g}.")
        return float(round(value))


class OtherSolver(PyomoSolver):
    """Any Pyomo solver that the user brings. What it accepts is unknown, so it is offered all algebra."""

    accepts = ALGEBRAIC_CLASSES
    accepts_sos = True

    def __init__(self, interface: Any, name: str) -> None:
        self._interface, self.name = interface, name

    def interface(self) -> Any:
        return self._interface

    def availability(self) -> Availability:
        solver = self._interface
        if not hasattr(solver, "license_is_valid"):
            return Availability(bool(solver.available()), True, "see its own documentation")
        installed = bool(solver.available(exception_flag=False))
        return Availability(installed, installed and solver.license_is_valid(), "see its own documentation")


_Answer = tuple[Any, list[tuple[Any, float]] | None, list[tuple[Any, float]], float | None]


def _run_current(interface: Any, problem: Problem, options: SolveOptions, native: dict[str, Any]) -> _Answer:
    common = {"time_limit": options.time_limit, "threads": options.threads, "tee": options.tee}
    if "rel_gap" in interface.config:
        # The rest of the gap is left for the solver's own tolerances.
        common |= {"rel_gap": options.gap / 2, "abs_gap": 0.0}
    if options.warm_start and "warmstart_discrete_vars" in interface.config:
        common["warmstart_discrete_vars"] = True
    results = interface.solve(
        problem.model,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        solver_options=native,
        **common,
    )
    if results.solution_status not in (SolutionStatus.optimal, SolutionStatus.feasible):
        return results.termination_condition, None, [], results.objective_bound
    values = list(results.solution_loader.get_vars().items())
    duals = list(results.solution_loader.get_duals().items()) if problem.wants_duals else []
    return results.termination_condition, values, duals, results.objective_bound


def _run_legacy(interface: Any, problem: Problem, options: SolveOptions, native: dict[str, Any]) -> _Answer:
    model = problem.model
    if hasattr(interface, "set_instance") and not isinstance(interface, SolverBase):
        interface.set_instance(model)
    limit = {} if options.time_limit is None else {"timelimit": max(math.ceil(options.time_limit), 1)}
    results = interface.solve(model, load_solutions=False, tee=options.tee, options=native, **limit)
    condition = results.solver.termination_condition
    bound = results.problem.lower_bound if problem.sense > 0 else results.problem.upper_bound
    bound = bound if isinstance(bound, float | int) else None
    if not len(results.solution) or _TERMINATIONS.get(condition) in (None, "infeasible"):
        return condition, None, [], bound
    with values_restored(problem.variables):
        results.solver.status = pyo.SolverStatus.ok
        model.solutions.load_from(results)
        values = [(variable, variable.value) for variable in problem.variables if variable.value is not None]
    return condition, values or None, list(model.dual.items()) if problem.wants_duals else [], bound


@contextmanager
def _scaled_objective(problem: Problem) -> Iterator[float]:
    """Solvers' tolerances are absolute, so bring the objective's largest coefficient to 1 for a while."""
    largest = problem.objective_size
    if problem.objective is None or problem.objective_terms.nonlinear_expr is not None or not largest:
        yield 1.0
        return
    original, factor = problem.objective.expr, 1 / largest
    problem.objective.expr = factor * original
    try:
        yield factor
    finally:
        problem.objective.expr = original
