"""The best integer solution so far, the bound, and the continuous solves that both methods make."""

import math
from dataclasses import replace
from time import perf_counter

import numpy as np

from sosc_pyomo.errors import SolverError
from sosc_pyomo.modeling.conic import Array, ConicForm
from sosc_pyomo.solvers.base import Outcome, SolveOptions, Termination
from sosc_pyomo.solvers.conic import ConicSolution, ConicSolver, objective_scale

_VIOLATION = 1e-6


class Incumbent:
    """`bound` covers all that is still to be searched, and `undecided` the parts where a solver failed."""

    def __init__(self, form: ConicForm, solver: ConicSolver, options: SolveOptions) -> None:
        self.form, self.solver, self.options = form, solver, replace(options, native={}, tee=False)
        self.started = perf_counter()
        self.x: Array | None = None
        self.value = self.undecided = math.inf
        self.bound = -math.inf
        self.has_failed = False

    @property
    def remaining(self) -> SolveOptions:
        return self.options.since(self.started)

    @property
    def is_out_of_time(self) -> bool:
        return self.remaining.time_limit == 0 and self.bound < self.cutoff

    @property
    def cutoff(self) -> float:
        """A bound from here on promises no improvement."""
        tolerance = max(self.options.gap / 4 * abs(self.value), 1e-12 * objective_scale(self.form))
        return self.value - tolerance if self.x is not None else math.inf

    def relax(self, lower: Array, upper: Array) -> ConicSolution | None:
        """The continuous problem within these bounds; None if the solver fails, which decides nothing."""
        try:
            solution = self.solver.solve_form(
                replace(self.form.relaxed(), lower=lower, upper=upper), self.remaining
            )
        except SolverError:
            return None
        return solution if solution.termination in ("solved", "infeasible") else None

    def try_integers(self, point: Array) -> ConicSolution | None:
        """Solve with the integer variables fixed as in `point`, and keep the answer if it is the best."""
        form, fixed = self.form, point.round()
        solution = self.relax(
            np.where(form.integer, fixed, form.lower), np.where(form.integer, fixed, form.upper)
        )
        if solution is not None and solution.x is not None:
            x = np.clip(np.where(form.integer, fixed, solution.x), form.lower, form.upper)
            if form.violation(x) > _VIOLATION:
                return None
            if form.objective(x) < self.value:
                self.x, self.value = x, form.objective(x)
        return solution

    def give_up_on(self, bound: float) -> None:
        self.undecided, self.has_failed = min(self.undecided, bound), True

    def outcome(self, termination: Termination) -> Outcome:
        bound = min(self.bound, self.undecided, self.cutoff)
        signed = self.form.sense * bound if math.isfinite(bound) else None
        if self.x is not None:
            return Outcome(termination, list(zip(self.form.variables, self.x.tolist(), strict=True)), signed)
        if termination != "solved":
            return Outcome(termination, bound=signed)
        if self.has_failed:
            raise SolverError(
                f"sosc_misdp found no solution, and {self.solver.name} failed on some subproblems, "
                "so that is no proof. The objective may be unbounded, or the model badly scaled."
            )
        return Outcome("infeasible")
