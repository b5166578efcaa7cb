"""SCIP, through PySCIPOpt."""

from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.solvers.scip.scip_direct import ScipDirect

from sosc_pyomo._clock import checkpoint, require_seconds
from sosc_pyomo.errors import SolverError
from sosc_pyomo.modeling.problem import ALGEBRAIC_CLASSES, Problem
from sosc_pyomo.solvers.base import Outcome, SolveOptions
from sosc_pyomo.solvers.choice import register_solver
from sosc_pyomo.solvers.pyomo_interface import PyomoSolver

# Times the cube of the number of a quadratic's variables.
_SECONDS_FOR_EIGENVALUES = 3e-10


class _Unlocked:
    """A model that frees the interpreter as it solves, or else SCIP's warnings block Pyomo's pipe."""

    def __init__(self, model: Any) -> None:
        self._model, self.optimize = model, model.optimizeNogil

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)


class _Interface(ScipDirect):
    def _create_solver_model(self, model: Any, config: Any) -> tuple[Any, ...]:
        theirs, *rest = super()._create_solver_model(model, config)
        return _Unlocked(theirs), *rest

    def _add_constraint(self, con: Any) -> None:
        """Pyomo's own range row loses the constant of its body on the lower side."""
        checkpoint()
        if not (con.has_lb() and con.has_ub()) or con.equality:
            super()._add_constraint(con)
            return
        body = self._expr_visitor.walk_expression(con.body)
        if pyo.is_fixed(con.body):
            body = body + 0 * self._solver_model.addVar()
        self._solver_model.addCons(body >= con.lb)
        self._pyomo_con_to_solver_con_map[con] = self._solver_model.addCons(body <= con.ub)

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
    accepts = ALGEBRAIC_CLASSES
    accepts_sos = True
    priority = 50
    good_for = "mixed-integer and nonconvex models, with no licence"
    module = "pyscipopt"

    def interface(self) -> Any:
        return _Interface()

    def solve(self, problem: Problem, options: SolveOptions) -> Outcome:
        started = perf_counter()
        try:
            return super().solve(problem, options)
        except SolverError as error:
            if "error in LP solver" not in str(error):
                raise
        # SCIP's presolve and cuts can turn a well-scaled model into LPs that its LP solver gives up on.
        plain: dict[str, Any] = {"presolving/maxrounds": 0}
        if problem.problem_class in ("LP", "MILP"):
            plain |= {"separating/maxrounds": 0, "separating/maxroundsroot": 0}
        return super().solve(problem, replace(options.since(started), native={**plain, **options.native}))

    def settings(self, problem: Problem, options: SolveOptions) -> Mapping[str, Any]:
        settings: dict[str, Any] = {"display/verblevel": 4 if options.tee else 0}
        if problem.problem_class in ("MILP", "MIQP", "MISOCP"):
            # On dense convex models these take most of the time, and gain next to nothing.
            settings |= {"nlp/disable": True, "presolving/maxrestarts": 0}
            settings |= {"separating/aggregation/freq": -1, "separating/gomory/freq": -1}
        parts = [problem.objective_terms, *(row.terms for row in problem.rows)]
        sizes = [len({id(x) for pair in terms.quadratic_vars for x in pair}) for terms in parts]
        # SCIP finds all eigenvalues of each quadratic, as a dense matrix and with no look at its clock.
        require_seconds(
            _SECONDS_FOR_EIGENVALUES * sum(size**3 for size in sizes), "SCIP's test for convexity"
        )
        return settings
