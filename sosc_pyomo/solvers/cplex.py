"""CPLEX, through its Python package or else its executable."""

import shutil
from importlib.util import find_spec
from typing import Any

import pyomo.environ as pyo

from sosc_pyomo.solvers.base import Availability
from sosc_pyomo.solvers.choice import register_solver
from sosc_pyomo.solvers.families import CONVEX_QUADRATIC
from sosc_pyomo.solvers.pyomo_interface import PyomoSolver


@register_solver
class Cplex(PyomoSolver):
    name = "cplex"
    accepts = CONVEX_QUADRATIC
    accepts_sos = True
    priority = 40
    good_for = "mixed-integer convex quadratic models; without a licence, up to 1,000 variables and rows"
    module = "cplex"

    def interface(self) -> Any:
        return pyo.SolverFactory("cplex_direct" if find_spec("cplex") else "cplex")

    def availability(self) -> Availability:
        return Availability(True, True) if shutil.which("cplex") else super().availability()
