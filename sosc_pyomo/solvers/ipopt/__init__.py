"""Ipopt, as it comes inside CasADi: no executable is needed."""

from time import perf_counter

import numpy as np

from sosc_pyomo.errors import InputError, SolverError, listing
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.base import Outcome, SolveOptions, Solver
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

    def refusal(self, problem: Problem) -> str | None:
        reason = super().refusal(problem)
        if reason is not None and problem.problem_class.startswith("MI"):
            integers = [variable.name for variable in problem.variables if not variable.is_continuous()]
            return f"{reason} (integer variables: {listing(integers, 4)})" if integers else reason
        return reason

    def solve(self, problem: Problem, options: SolveOptions) -> Outcome:
        from sosc_pyomo.modeling.casadi_bridge import Bridge, read_program
        from sosc_pyomo.solvers.ipopt.compiled import CASADI_LOCK, CompiledIpopt

        started, no_parameters = perf_counter(), np.zeros(0)
        with CASADI_LOCK:
            bridge = Bridge()
            try:
                program = read_program(problem, bridge)
            except InputError as cause:
                raise SolverError(f"ipopt cannot read the model. {cause}") from None
        if not bridge.variables:
            raise SolverError("ipopt has nothing to solve: the model has no free variable.")
        point = CompiledIpopt(program, no_parameters, options.since(started)).solve(no_parameters)
        solved = point.termination == "solved"
        if not (solved or point.is_feasible):
            return Outcome(point.termination)
        proved = solved and problem.problem_class in ("LP", "QP")
        duals = -problem.sense * point.row_multipliers
        return Outcome(
            point.termination,
            list(zip(bridge.variables, point.x.tolist(), strict=True)),
            problem.sense * point.objective if proved else None,
            list(zip(problem.constraints, duals.tolist(), strict=True)) if solved else (),
        )
