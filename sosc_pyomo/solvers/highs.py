"""HiGHS, through highspy."""

from collections.abc import Mapping
from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory

from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import register_solver
from sosc_pyomo.solvers.families import family_of
from sosc_pyomo.solvers.pyomo_interface import PyomoSolver


@register_solver
class Highs(PyomoSolver):
    name = "highs"
    accepts = family_of("highs").accepts
    priority = 60
    good_for = "linear models and small QPs, with no licence"
    module = "highspy"

    def interface(self) -> Any:
        return SolverFactory("highs")

    def settings(self, problem: Problem, options: SolveOptions) -> Mapping[str, Any]:
        # Its active-set method can cycle for ever on a badly scaled QP.
        size = len(problem.variables) + len(problem.constraints)
        return {"qp_iteration_limit": 10_000 + 100 * size} if problem.problem_class == "QP" else {}
