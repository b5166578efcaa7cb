"""The solvers, each of which declares what it accepts, and the choice among them at run time."""

from sosc_pyomo._discovery import import_submodules
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.base import Availability, Outcome, SolveOptions, Solver
from sosc_pyomo.solvers.choice import register_solver, solver_table
from sosc_pyomo.solvers.conic import ConicSolution, ConicSolver
from sosc_pyomo.solvers.plugin import pyomo_plugin
from sosc_pyomo.solvers.pyomo_interface import PyomoSolver

import_submodules(__name__)

__all__ = [
    "Availability",
    "ConicSolution",
    "ConicSolver",
    "Outcome",
    "Problem",
    "PyomoSolver",
    "SolveOptions",
    "Solver",
    "pyomo_plugin",
    "register_solver",
    "solver_table",
]
