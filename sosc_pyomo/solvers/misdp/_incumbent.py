"""The best integer solution so far, the bound, and the continuous solves that both methods make."""

import math
from dataclasses import replace
from time import perf_counter

import numpy as np

from sosc_pyomo._clock import NoAnswerInTime, Termination
from sosc_pyomo.errors import SolverError
from sosc_pyomo.modeling.conic import Array, Cone, ConicForm, pack
from sosc_pyomo.solvers.base import Outcome, SolveOptions
from sosc_pyomo.solvers.conic import ConicSolution, ConicSolver, objective_scale

_VIOLATION, _SURELY_POSITIVE = 1e-6, 1e-8


class Incumbent:
    """`bound` covers all that is still to be searched, and `undecided` the parts where a solver failed."""

    def __init__(self, form: ConicForm, solver: ConicSolver, options: SolveOptions) -> None:
        self.form, self.solver, self.options = form, solver, replace(options, native={}, tee=False)
        self.started = perf_counter()
        # Why the time that is left does not suffice for a continuous solve.
        self.stop: str | None = None
        self.x: Array | None = None
        self.value, self.bound = math.inf, -math.inf
        self.undecided: list[tuple[float, Array, Array]] = []

    @property
    def remaining(self) -> SolveOptions:
        return self.options.since(self.started)

    @property
    def is_out_of_time(self) -> bool:
        return (self.stop is not None or self.remaining.time_limit == 0) and self.bound < self.cutoff

    @property
    def cutoff(self) -> float:
        """A bound from here on promises no improvement."""
        tolerance = max(self.options.gap / 4 * abs(self.value), 1e-12 * objective_scale(self.form))
        return self.value - tolerance if self.x is not None else math.inf

    def relax(self, lower: Array, upper: Array) -> ConicSolution | None:
        """The continuous problem within these bounds; None if the solver fails, which decides nothing."""
        return self._solve(replace(self.form.relaxed(), lower=lower, upper=upper))

    def _solve(self, form: ConicForm) -> ConicSolution | None:
        if self.stop is not None:
            return None
        try:
            solution = self.solver.solve_form(form, self.remaining)
        except NoAnswerInTime as stop:
            self.stop = str(stop)
            return None
        except SolverError:
            return None
        if solution.termination == "limit" and not solution.out_of_iterations:
            self.stop = ""
        return solution if solution.termination in ("solved", "infeasible") else None

    def fixing(self, point: Array) -> tuple[Array, Array]:
        """The bounds that fix the integer variables as in `point`."""
        form, fixed = self.form, point.round()
        return np.where(form.integer, fixed, form.lower), np.where(form.integer, fixed, form.upper)

    def try_integers(self, point: Array) -> ConicSolution | None:
        """Solve with the integer variables fixed as in `point`, and keep the answer if it is the best."""
        form, limits = self.form, self.fixing(point)
        solution = self.relax(*limits)
        if solution is not None and solution.x is not None:
            x = np.clip(solution.x, *limits)
            if form.violation(x) > _VIOLATION:
                return None
            if form.objective(x) < self.value:
                self.x, self.value = x, form.objective(x)
        return solution

    def give_up_on(self, bound: float, lower: Array, upper: Array) -> None:
        """Set aside a part of the search that the conic solver could not decide."""
        self.undecided.append((bound, lower, upper))

    def reconsider(self) -> None:
        """Drop the undecided parts that provably hold nothing better than the incumbent."""
        self.undecided = [
            part for part in self.undecided if part[0] < self.cutoff and not self.is_hopeless(*part[1:])
        ]

    def is_hopeless(self, lower: Array, upper: Array) -> bool:
        """Solvers fail on problems that are infeasible only in the limit, or have no interior.

        With the objective capped, the least amount by which the cones must be widened is a well-posed
        problem.
        """
        widened = _widened(self.form, self.cutoff)
        least = self._solve(replace(widened, lower=np.append(lower, -1), upper=np.append(upper, np.inf)))
        return least is not None and (least.x is None or (least.bound or 0.0) > _SURELY_POSITIVE)

    def outcome(self, termination: Termination) -> Outcome:
        bound = min([self.bound, self.cutoff, *(part[0] for part in self.undecided)])
        signed = self.form.sense * bound if math.isfinite(bound) else None
        if self.x is not None:
            return Outcome(termination, list(zip(self.form.variables, self.x.tolist(), strict=True)), signed)
        if termination != "solved":
            return Outcome(termination, bound=signed, notes=(self.stop,) if self.stop else ())
        if self.undecided:
            raise SolverError(
                f"sosc_misdp found no solution, and {self.solver.name} failed on some subproblems, "
                "so that is no proof. The objective may be unbounded, or the model badly scaled."
            )
        return Outcome("infeasible")


def _widened(form: ConicForm, cutoff: float) -> ConicForm:
    """Minimize a further variable s, by which every cone but the equalities is widened."""
    from scipy import sparse

    if cutoff < math.inf:
        # Dropping the quadratic part of the objective only weakens this row.
        scale = objective_scale(form)
        form = form.with_rows(
            form.q[None] / scale, [(cutoff - form.offset) / scale], [Cone("nonnegative", 1)]
        )
    inward = np.zeros(len(form.b))
    for cone, rows in form.cone_rows():
        if cone.kind == "semidefinite":
            inward[rows] = pack(np.eye(cone.order))
        elif cone.kind != "zero":
            inward[rows] = 1.0 if cone.kind == "nonnegative" else np.eye(1, cone.size)[0]
    size = len(form.q) + 1
    A = sparse.hstack([form.A, sparse.csc_array(-inward[:, None])], format="csc")
    q, unbounded = np.eye(1, size, size - 1)[0], np.full(size, np.inf)
    no_integers = np.zeros(size, dtype=bool)
    return ConicForm(
        sparse.csc_array((size, size)), q, 0.0, A, form.b, form.cones, -unbounded, unbounded, no_integers
    )
