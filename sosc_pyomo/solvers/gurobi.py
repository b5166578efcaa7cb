"""Gurobi, through gurobipy."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from pyomo.contrib.solver.common.base import Availability as Licence
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.solvers.gurobi.gurobi_persistent import GurobiPersistent
from pyomo.repn import generate_standard_repn

from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.base import Availability, SolveOptions
from sosc_pyomo.solvers.choice import register_solver
from sosc_pyomo.solvers.pyomo_interface import PyomoSolver

_LIMITED_SIZE, _LIMITED_QUADRATIC_SIZE = 2000, 200


class _Interface(GurobiPersistent):
    """The only current Pyomo interface that takes quadratic terms. Its own start has just the integers."""

    def __del__(self) -> None:
        # Pyomo gives back a licence that an interface with no model never took.
        if self._solver_model is not None:
            super().__del__()

    def _get_expr_from_pyomo_repn(self, repn: Any) -> Any:
        # Of p * (x * y), with a mutable p, Pyomo keeps a "nonlinear" rest whose coefficients are all zero.
        if repn.nonlinear_expr is not None:
            rest = generate_standard_repn(repn.nonlinear_expr)
            if rest.is_constant() and rest.constant == 0:
                repn.nonlinear_expr, repn.nonlinear_vars = None, ()
        return super()._get_expr_from_pyomo_repn(repn)

    def _mipstart(self) -> None:
        for variable, theirs in self._pyomo_gurobi_var_iter():
            if variable.value is not None:
                theirs.setAttr("Start", variable.value)


@cache
def _licence() -> Any:
    return SolverFactory("gurobi_direct").available()


@register_solver
class Gurobi(PyomoSolver):
    name = "gurobi"
    accepts = frozenset({"LP", "MILP", "QP", "MIQP", "SOCP", "MISOCP", "QCQP", "MIQCQP"})
    accepts_sos = True
    priority = 80
    good_for = "mixed-integer and nonconvex quadratic models"
    module = "gurobipy"

    def interface(self) -> Any:
        return _Interface()

    def availability(self) -> Availability:
        if not (found := super().availability()).installed:
            return found
        if _licence() == Licence.LimitedLicense:
            limits = f"{_LIMITED_SIZE} variables, or {_LIMITED_QUADRATIC_SIZE} with quadratic terms"
            return Availability(True, True, f"size-limited licence: {limits}")
        return found if _licence() else Availability(True, False, "no valid Gurobi licence was found")

    def refusal(self, problem: Problem) -> str | None:
        reason = super().refusal(problem)
        if reason is None and self.availability().installed and _licence() == Licence.LimitedLicense:
            linear = problem.problem_class in ("LP", "MILP")
            limit, size = _LIMITED_SIZE if linear else _LIMITED_QUADRATIC_SIZE, len(problem.variables)
            if size > limit:
                return f"its size-limited licence allows such a model {limit} variables, and this has {size}"
        return reason

    def settings(self, problem: Problem, options: SolveOptions) -> Mapping[str, Any]:
        if any(getattr(block, "is_stiff", False) for block in problem.blocks):
            # Presolve's aggregation of rows with tiny coefficients cuts off optima, and claims a proof.
            return {"Aggregate": 0, "NumericFocus": 2}
        return {"QCPDual": 1} if problem.wants_duals and problem.problem_class == "SOCP" else {}
