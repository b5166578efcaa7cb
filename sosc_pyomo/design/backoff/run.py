"""What the many solves of one back-off design share: the solvers, the clock, and the operating point."""

import warnings
from dataclasses import replace
from itertools import chain
from time import perf_counter
from typing import Any

import pyomo.environ as pyo

from sosc_pyomo.analysis.backoff.problem import BackoffProblem
from sosc_pyomo.analysis.backoff.verify import scaled_std, verified
from sosc_pyomo.errors import InputError, SolverError
from sosc_pyomo.formulations.backoff.point import given_std
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.base import NoAnswerInTime, Outcome, SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice, able_solvers, by_class, named_solver
from sosc_pyomo.solvers.solve import load

# An active-set solver can cycle on these degenerate QPs, which otherwise take milliseconds.
_QP_SECONDS = 10.0
# The fields of a `BackoffResult`, as far as they are known.
Design = dict[str, Any]


class Run:
    """`solvers` are those that have answered, and `failure` is the latest error of one."""

    def __init__(self, solver: SolverChoice, time_limit: float | None, gap: float) -> None:
        self.choice, self.options = by_class(solver), SolveOptions(time_limit, gap)
        self.started, self.gap, self.cancelled = perf_counter(), gap, False
        self.solvers: dict[str, None] = {}
        self.failure: SolverError | None = None

    @property
    def seconds(self) -> float:
        return perf_counter() - self.started

    @property
    def solver_names(self) -> str:
        return ", ".join(self.solvers)

    def is_over(self, share: float = 1.0) -> bool:
        """Whether Ctrl-C came, or this share of the time is spent."""
        limit = self.options.time_limit
        return self.cancelled or (limit is not None and self.seconds >= share * limit)

    def stop_notes(self) -> list[str]:
        """What the result must say if the work was cut short."""
        if not self.is_over():
            return []
        return ["Interrupted." if self.cancelled else "Stopped by the time limit."]

    def minimize(self, block: Any, objective: Any, *, duals: bool = False) -> Outcome | None:
        """Solve the block and load its solution. None means that the solver failed, which proves nothing."""
        if (model := block.parent_block()) is None:
            model = pyo.ConcreteModel()
            model.part = block
            # A component holds its model only weakly.
            block._kept = [model]
        for name in ("objective", "dual"):
            model.del_component(name)
        model.objective = pyo.Objective(expr=objective)
        if duals:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        problem, reasons = Problem(model), list[str]()
        named = named_solver(problem, self.choice)
        options = self.options.since(self.started)
        # The QPs are small, and one must follow the last SDP. A user's gap is for the design as a whole.
        limit = options.time_limit if problem.problem_class == "SDP" else _QP_SECONDS
        options = replace(options, time_limit=limit, gap=min(self.gap, 1e-6))
        # Only a named solver that gives no multipliers, where they are needed, is passed over.
        for solver in chain([named] if named else [], able_solvers(problem, reasons)):
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings(
                        "ignore", "ModelChangeDetector does not detect changes to suffixes"
                    )
                    outcome = solver.solve(problem, options)
            except SolverError as failure:
                if "unbounded" in str(failure) and problem.problem_class != "SDP":
                    raise InputError(
                        "The loss falls without limit along some steady state, so z_nominal is no optimum. "
                        "Check the signs of Jx and Ju, add a bound, or give Juu."
                    ) from None
                self.failure = failure
                return None
            if outcome.termination == "cancelled":
                raise KeyboardInterrupt
            if outcome.duals or not duals or outcome.values is None:
                self.solvers[solver.name] = None
                load(problem, outcome)
                return outcome if outcome.termination != "limit" else None
        raise SolverError("\n  ".join([f"No solver could take a {problem.problem_class} model.", *reasons]))

    def operating_point(self, problem: BackoffProblem, L: Array) -> tuple[Design | None, Outcome | None]:
        """The checked design of least loss with a gain in the plant's units, if it has one."""
        if (std := scaled_std(problem, L)) is None:
            return None, None
        block = given_std(problem, std)
        outcome = self.minimize(block, block.loss)
        return verified(problem, L, *block.point()) if is_solved(outcome) else None, outcome


def out_of_time() -> NoAnswerInTime:
    return NoAnswerInTime("The search was stopped before it found a design. Give it more time.")


def is_solved(outcome: Outcome | None) -> bool:
    return outcome is not None and outcome.termination == "solved"
