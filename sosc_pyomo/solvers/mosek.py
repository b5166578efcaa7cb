"""MOSEK, through Pyomo's direct interface."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import pyomo.environ as pyo

from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.base import Availability, SolveOptions
from sosc_pyomo.solvers.choice import register_solver
from sosc_pyomo.solvers.pyomo_interface import PyomoSolver


@cache
def _is_licensed() -> bool:
    return bool(Mosek().interface().license_is_valid())


@register_solver
class Mosek(PyomoSolver):
    name = "mosek"
    # Pyomo's interface would hand MOSEK a rotated cone as an indefinite quadratic row.
    accepts = frozenset({"LP", "MILP", "QP", "MIQP"})
    priority = 70
    good_for = "convex quadratic models, with or without integers"
    module = "mosek"

    def interface(self) -> Any:
        return pyo.SolverFactory("mosek_direct")

    def availability(self) -> Availability:
        found = super().availability()
        if found.installed and not _is_licensed():
            return Availability(True, False, "no MOSEK licence was found; set MOSEKLM_LICENSE_FILE")
        return found

    def settings(self, problem: Problem, options: SolveOptions) -> Mapping[str, Any]:
        return {
            "dparam.mio_tol_rel_gap": options.gap / 2,
            "dparam.mio_tol_abs_relax_int": 1e-9,
            "dparam.mio_tol_feas": 1e-9,
            "dparam.optimizer_max_time": -1.0 if options.time_limit is None else float(options.time_limit),
            "iparam.num_threads": options.threads or 0,
        }
