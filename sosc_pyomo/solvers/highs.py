"""HiGHS, through highspy."""

from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory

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
