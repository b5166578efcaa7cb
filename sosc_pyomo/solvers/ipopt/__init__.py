"""Ipopt, as it comes inside CasADi: no executable is needed."""

from time import perf_counter

from sosc_pyomo.errors import SolverError, listing
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.base import Outcome, SolveOptions, Solver
from sosc_pyomo.solvers.check import BrokenPoint, checked
from sosc_pyomo.solvers.choice import register_solver
from sosc_pyomo.solvers.plugin import pyomo_plugin


@pyomo_plugin("sosc_ipopt")
@register_solver
class Ipopt(Solver):
    """A local solver. It gives a bound only for an LP or a convex QP, and never proves infeasibility."""

    name = "ipopt"
    accepts = frozenset({"LP", "QP", "SOCP", "QCQP", "NLP"})
    priority = 55
    good_for = "local optima of smooth nonlinear models, with no licence"
    module = "casadi"
    _readings = 20.0

    def refusal(self, problem: Problem) -> str | None:
        reason = super().refusal(problem)
        if reason is not None and problem.problem_class.startswith("MI"):
            integers = [variable.name for variable in problem.variables if not variable.is_continuous()]
            return f"{reason} (integer variables: {listing(integers, 4)})" if integers else reason
        return reason

    def solve(self, problem: Problem, options: SolveOptions) -> Outcome:
        started = perf_counter()
        try:
            return checked(problem, self._attempt(problem, options), self, options)
        except BrokenPoint:
            # Ipopt steps over its bounds, and a row of vanishing terms does not survive the way back.
            exact = SolveOptions(native={"bound_relax_factor": 0.0, "constr_viol_tol": 1e-10})
            return self._attempt(problem, options.since(started).beside(exact))

    def _attempt(self, problem: Problem, options: SolveOptions) -> Outcome:
        from sosc_pyomo.solvers.ipopt.attempts import best_attempt
        from sosc_pyomo.solvers.ipopt.scaling import by_equations, by_start

        variables, point = best_attempt(problem, (by_start, by_equations), options)
        if not variables:
            raise SolverError("ipopt has nothing to solve: the model has no free variable.")
        values = list(zip(variables, point.x.tolist(), strict=True))
        if point.termination is None:
            assert point.failure is not None
            point.failure.last_point = None if point.failure.cause == "error" else values
            raise point.failure
        solved = point.termination == "solved"
        if not (solved or point.is_feasible):
            return Outcome(point.termination, out_of_iterations=point.is_out_of_iterations, last_point=values)
        proved = solved and problem.problem_class in ("LP", "QP")
        duals = -problem.sense * point.row_multipliers
        return Outcome(
            point.termination,
            values,
            problem.sense * point.objective if proved else None,
            list(zip(problem.constraints, duals.tolist(), strict=True)) if solved else (),
            out_of_iterations=point.is_out_of_iterations,
        )
