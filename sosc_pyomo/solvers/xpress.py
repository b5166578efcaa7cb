"""FICO Xpress, through its Python package."""

from typing import Any

import pyomo.environ as pyo

from sosc_pyomo.solvers.choice import register_solver
from sosc_pyomo.solvers.families import CONVEX_QUADRATIC
from sosc_pyomo.solvers.pyomo_interface import PyomoSolver


@register_solver
class Xpress(PyomoSolver):
    name = "xpress"
    accepts = CONVEX_QUADRATIC
    accepts_sos = True
    priority = 30
    good_for = "mixed-integer convex quadratic models; without a licence, only small ones"
    module = "xpress"

    def interface(self) -> Any:
        return pyo.SolverFactory("xpress_direct")
