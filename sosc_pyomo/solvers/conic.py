"""The base of the solvers that are given the conic standard form."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from sosc_pyomo.errors import InputError, SolverError
from sosc_pyomo.modeling.conic import Array, ConicForm
from sosc_pyomo.modeling.conic_compiler import conic_form
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.base import DEFAULT_OPTIONS, Outcome, SolveOptions, Solver, Termination

# The largest `ConicForm.violation` of a point that is loaded into a model.
_VIOLATION = 1e-5


@dataclass(frozen=True, eq=False)
class ConicSolution:
    """How the solve of a form ended, in the form's own terms.

    `z` holds the multipliers of the form's rows, which lie in the dual cones; for an infeasible form
    it is the solver's certificate, if it has one. `bound` is a lower bound on the form's objective,
    `offset` included. `termination` is that of an `Outcome`.
    """

    termination: Termination
    x: Array | None = None
    z: Array | None = None
    bound: float | None = None

    def with_objective_times(self, scale: float) -> "ConicSolution":
        z = None if self.z is None else scale * self.z
        return ConicSolution(self.termination, self.x, z, None if self.bound is None else scale * self.bound)


class ConicSolver(Solver):
    """A solver of the conic standard form. A subclass sets the attributes and implements `optimize`.

    This class compiles the model, scales the objective, checks the point against the cones, and maps
    it back to the model's variables.
    """

    @abstractmethod
    def optimize(self, form: ConicForm, options: SolveOptions) -> ConicSolution:
        """Minimize a form of one of the classes in `accepts`, or raise `self.failure(status)`.

        The form has at least one variable, and the largest coefficient of its objective is 1 or 0.
        """

    def solve_form(self, form: ConicForm, options: SolveOptions = DEFAULT_OPTIONS) -> ConicSolution:
        """Solve a compiled form, with no Pyomo work. A failure is a `SolverError`."""
        self._check_integers(form)
        if len(form.q):
            return self._solve_scaled(form, options)
        if form.violation(form.q) > 1e-12:
            return ConicSolution("infeasible")
        return ConicSolution("solved", form.q, np.zeros_like(form.b), form.offset)

    def prepare(
        self, form: ConicForm, options: SolveOptions = DEFAULT_OPTIONS
    ) -> Callable[[ArrayLike], ConicSolution]:
        """A function from the values of a form's parameters to its solution, for many solves in a row."""
        return lambda values: self.solve_form(form.at(values), options)

    def solve(self, problem: Problem, options: SolveOptions) -> Outcome:
        started = perf_counter()
        form = conic_form(problem)
        try:
            solution = self.solve_form(form, options.since(started))
        except KeyboardInterrupt:
            return Outcome("cancelled")
        bound = None if solution.bound is None else form.sense * solution.bound
        if (x := solution.x) is None:
            return Outcome(solution.termination, bound=bound)
        if (violation := form.violation(x)) > _VIOLATION:
            if solution.termination != "solved":
                return Outcome(solution.termination, bound=bound)
            raise SolverError(
                f"{self.name} returned a point that violates the constraints by {violation:.1g}. "
                "Scale the model so that its variables and coefficients are near 1."
            )
        x = np.clip(np.where(form.integer, x.round(), x), form.lower, form.upper)
        duals = form.duals(x, solution.z) if solution.z is not None and problem.wants_duals else []
        return Outcome(solution.termination, list(zip(form.variables, x.tolist(), strict=True)), bound, duals)

    def _solve_scaled(self, form: ConicForm, options: SolveOptions) -> ConicSolution:
        scale = objective_scale(form)
        return self.optimize(form.with_objective_over(scale), options).with_objective_times(scale)

    def _check_integers(self, form: ConicForm) -> None:
        if "MILP" not in self.accepts and form.integer.any():
            raise InputError(f"{self.name} takes no integer variables. Give it form.relaxed().")


def objective_scale(form: ConicForm) -> float:
    """The objective's largest coefficient. Tolerances are absolute, so solvers get it divided by this."""
    return float(max(abs(form.q).max(initial=0.0), abs(form.P.data).max(initial=0.0) / 2)) or 1.0
