"""Offer one of our solvers through Pyomo's own `SolverFactory`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from time import perf_counter
from typing import Any, ClassVar

import pyomo.environ as pyo
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError, NoSolutionError

from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.results.base import DEFAULT_GAP
from sosc_pyomo.solvers.base import NoSolutionFound, Outcome, SolveOptions, Solver, SolverType
from sosc_pyomo.solvers.check import reduced_costs
from sosc_pyomo.solvers.choice import logger
from sosc_pyomo.solvers.run import solve_once

_CONDITIONS = {
    "solved": TerminationCondition.convergenceCriteriaSatisfied,
    "limit": TerminationCondition.maxTimeLimit,
    "cancelled": TerminationCondition.interrupted,
    "infeasible": TerminationCondition.provenInfeasible,
}
_FAILURES = {
    "infeasible": TerminationCondition.locallyInfeasible,
    "unbounded": TerminationCondition.unbounded,
    "error": TerminationCondition.error,
}


def pyomo_plugin(name: str) -> Callable[[SolverType], SolverType]:
    """Class decorator that makes a `Solver` available as `SolverFactory(name)`.

    Parameters
    ----------
    name
        The name for `SolverFactory`.

    Returns
    -------
    callable
        The decorator, which returns the class as it is.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> @sp.solvers.pyomo_plugin("my_highs")
    ... class Appsi(sp.solvers.PyomoSolver):
    ...     name, accepts = "appsi_highs", frozenset({"LP", "MILP"})
    >>> pyo.SolverFactory("my_highs").available()
    True
    """

    def register(solver_type: SolverType) -> SolverType:
        plugin = type(f"{solver_type.__name__}Plugin", (_Plugin,), {"wrapped": solver_type()})
        SolverFactory.register(name, doc=solver_type.good_for)(plugin)
        return solver_type

    return register


class _Plugin(SolverBase):
    CONFIG = BranchAndBoundConfig()
    wrapped: ClassVar[Solver]

    def available(self) -> Any:
        found = self.wrapped.availability()
        if not found.installed:
            return Availability.NotFound
        return Availability.FullLicense if found.licensed else Availability.BadLicense

    def version(self) -> tuple[int, ...]:
        from sosc_pyomo import __version__

        return tuple(int(part) for part in __version__.split(".") if part.isdecimal())

    def as_solver(self) -> Solver:
        """The wrapped solver, with what is now set on this object."""
        solver = copy(self.wrapped)
        solver._own_options = _options(self.config)
        return solver

    def solve(self, model: Any, **keywords: Any) -> Any:
        started = perf_counter()
        config = self.config(value=keywords, preserve_implicit=True)
        problem, results = Problem(model), Results()
        problem.wants_duals = True
        try:
            outcome = solve_once(problem, self.wrapped, _options(config))[1]
            results.termination_condition = _CONDITIONS[outcome.termination]
        except NoSolutionFound as failure:
            if config.raise_exception_on_nonoptimal_result or (
                config.load_solutions and not failure.last_point
            ):
                raise
            outcome = Outcome("limit", last_point=failure.last_point)
            results.termination_condition = _FAILURES[failure.cause]
            results.extra_info.message = str(failure)
        if outcome.out_of_iterations:
            results.termination_condition = TerminationCondition.iterationLimit

        results.solver_name, results.solver_version, results.solver_config = self.name, self.version(), config
        results.objective_bound = outcome.bound
        results.solution_loader = _Loader(problem, outcome)
        results.timing_info.wall_time = perf_counter() - started
        if outcome.values is not None:
            solved = outcome.termination == "solved"
            results.solution_status = SolutionStatus.optimal if solved else SolutionStatus.feasible
            results.incumbent_objective = problem.objective_at(outcome.values)
        elif outcome.last_point is not None:
            results.solution_status = SolutionStatus.infeasible
        if config.raise_exception_on_nonoptimal_result and outcome.termination != "solved":
            raise NoOptimalSolutionError()
        if config.load_solutions:
            if outcome.values is None and outcome.last_point is None:
                raise NoFeasibleSolutionError()
            if outcome.values is None:
                # As Pyomo's own ipopt does: initialization routines go on from such a point.
                logger.warning(
                    "Loading a point that is not feasible: %s.", results.termination_condition.name
                )
            results.solution_loader.load_solution()
        return results


def _options(config: Any) -> SolveOptions:
    gap = DEFAULT_GAP if config.rel_gap is None else config.rel_gap
    native = config.solver_options.value()
    return SolveOptions(config.time_limit, gap, config.threads, bool(config.tee), native=native)


class _Loader(SolutionLoader):
    def __init__(self, problem: Problem, outcome: Outcome) -> None:
        self._pyomo_model, self._problem, self._outcome = problem.model, problem, outcome
        self._values = outcome.last_point if outcome.values is None else outcome.values

    def get_number_of_solutions(self) -> int:
        return int(self._values is not None)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if self._values is None:
            raise NoSolutionError()
        values = pyo.ComponentMap(self._values)
        return values if vars_to_load is None else pyo.ComponentMap((v, values[v]) for v in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Mapping[Any, Any]:
        duals = dict(self._outcome.duals)
        return duals if cons_to_load is None else {row: duals[row] for row in cons_to_load if row in duals}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        costs = pyo.ComponentMap(reduced_costs(self._problem, self._outcome))
        return (
            costs
            if vars_to_load is None
            else pyo.ComponentMap((v, costs[v]) for v in vars_to_load if v in costs)
        )
