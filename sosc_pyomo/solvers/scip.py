"""SCIP, through PySCIPOpt."""

from collections.abc import Mapping
from typing import Any

from pyomo.contrib.solver.solvers.scip.scip_direct import ScipDirect

from sosc_pyomo.modeling.problem import PROBLEM_CLASSES, Problem
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import register_solver
from sosc_pyomo.solvers.pyomo_interface import PyomoSolver


class _Interface(ScipDirect):
    def _mipstart(self) -> None:
        """Pyomo's own start has only the integers, which does not help a nonconvex model."""
        start = self._solver_model.createPartialSol()
        for variable, theirs in self._pyomo_var_to_solver_var_map.items():
            if variable.value is not None:
                start[theirs] = variable.value
        self._solver_model.addSol(start)


@register_solver
class Scip(PyomoSolver):
    name = "scip"
    accepts = frozenset(PROBLEM_CLASSES) - {"SDP", "MISDP", "INFORMATION"}
    accepts_sos = True
    priority = 50
    good_for = "mixed-integer and nonconvex models, with no licence"
    module = "pyscipopt"

    def interface(self) -> Any:
        return _Interface()

    def settings(self, problem: Problem, options: SolveOptions) -> Mapping[str, Any]:
        return {"numerics/feastol": 1e-7, "display/verblevel": 4 if options.tee else 0}
