"""The many solves of one back-off design, and its operating point."""

from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from sosc_pyomo._clock import GRACE, NoAnswerInTime
from sosc_pyomo.analysis.backoff.problem import BackoffProblem
from sosc_pyomo.analysis.backoff.verify import scaled_std, verified
from sosc_pyomo.errors import InputError, SolverError
from sosc_pyomo.formulations.backoff.point import given_std
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers import run
from sosc_pyomo.solvers.base import Outcome, SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice, solver_for
from sosc_pyomo.solvers.solve import load

# An active-set solver can cycle on these degenerate QPs, which otherwise take milliseconds.
_QP_SECONDS = 10.0
# The fields of a `BackoffResult`, as far as they are known.
DesignFields = dict[str, Any]


class BackoffRun(run.Run):
    """`failure` is the latest error of a solver."""

    def __init__(self, solver: SolverChoice, time_limit: float | None, gap: float) -> None:
        super().__init__(SolveOptions(time_limit, gap), solver)
        self.gap = gap
        self.failure: SolverError | None = None

    @property
    def solver_names(self) -> str:
        return ", ".join(self.solvers)

    @property
    def is_overdue(self) -> bool:
        """Whether even the search for a first design has to end."""
        return self._options.time_limit is not None and self.seconds > self._options.time_limit + GRACE

    def stop_notes(self) -> list[str]:
        """What the result must say of its solves, and if the work was cut short."""
        return [
            *self.notes,
            *([] if self.is_over() else run.unused_notes(self.choice, self.solvers)),
            *(["Interrupted." if self.stopped else "Stopped by the time limit."] if self.is_over() else []),
        ]

    def minimize(
        self, block: Any, objective: Any, *, duals: bool = False, is_rough: bool = False
    ) -> Outcome | None:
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
        problem, options = Problem(model), self.remaining
        # The QPs are small, and one must follow the last SDP. A user's gap is for the design as a whole.
        limit = options.time_limit if problem.problem_class == "SDP" else _QP_SECONDS
        options, solver = (
            replace(
                options, time_limit=limit, gap=min(self.gap, 1e-6), _needs="point" if is_rough else "proof"
            ),
            solver_for(problem, self.choice),
        )
        try:
            outcome = self.solve(problem, options, solver)
            if duals and outcome.values is not None and not outcome.duals:
                # Only a named solver that gives no multipliers, where they are needed, is passed over.
                outcome = self.solve(problem, options, solver_for(problem, "auto"))
        except SolverError as failure:
            if getattr(failure, "cause", "") == "unbounded" and problem.problem_class != "SDP":
                raise InputError(
                    "The loss falls without limit along some steady state, so z_nominal is no optimum. "
                    "Check the signs of Jx and Ju, add a bound, or give Juu."
                ) from None
            self.failure = failure
            return None
        load(problem, outcome)
        return outcome if outcome.termination != "limit" else None

    def operating_point(
        self, problem: BackoffProblem, L: Array
    ) -> tuple[DesignFields | None, Outcome | None]:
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
