"""Pyomo's own test models for solvers, against SCIP and HiGHS through plain Pyomo."""

from functools import cache

import pyomo.environ as pyo
import pytest
from pyomo.core.expr import replace_expressions
from pyomo.solvers.tests.models.base import all_models

import sosc_pyomo as sp
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.choice import resolve
from tests.support import solvers

NAMES = sorted(name for name in all_models() if not name.endswith("_kernel"))
SOLVERS = ("clarabel", "scs", "gurobi", "mosek", "highs", "scip", "cplex", "xpress", "cbc", "glpk")


def build(name, suffixes):
    case = all_models(name)()
    case.generate_model(suffixes)
    return case.model


@cache
def optimum(name):
    m = build(name, [])
    # SCIP's interface misreads some ranges, and takes neither compiled rows nor nested objectives.
    rows, m.plain = list(m.component_data_objects(pyo.Constraint, active=True)), pyo.ConstraintList()
    for row in rows:
        row.deactivate()
        for sign, limit in ((1, row.ub), (-1, row.lb)):
            if limit is not None and not pyo.is_fixed(row.body):
                m.plain.add(sign * row.body <= sign * limit)
    for objective in m.component_data_objects(pyo.Objective, active=True):
        objective.expr = replace_expressions(objective.expr, {})
    pyo.SolverFactory("scip_direct").solve(m)
    return next(map(pyo.value, m.component_data_objects(pyo.Objective, active=True)), 0.0)


@cache
def duals(name):
    pytest.importorskip("highspy")
    pyo.SolverFactory("highs").solve(m := build(name, ["dual"]))
    return {row.name: dual for row, dual in m.dual.items()}


@pytest.mark.parametrize("suffixes", [[], ["dual"]])
@pytest.mark.parametrize("solver", ["auto", *solvers(*SOLVERS)])
def test_every_model_that_the_solver_accepts(solver, suffixes):
    solved = 0
    for name in NAMES:
        m = build(name, suffixes)
        if solver != "auto" and resolve(solver).refusal(Problem(m)):
            continue
        solved += 1
        if "infeasible" in name or "unbounded" in name:
            error, words = (
                (sp.InfeasibleError, None) if "infeasible" in name else (sp.SolverError, "unbounded")
            )
            with pytest.raises(error, match=words):
                sp.solve(m, solver=solver)
            continue
        result = sp.solve(m, solver=solver)
        assert (result.status, result.objective) == (
            "optimal",
            pytest.approx(optimum(name), rel=1e-5, abs=1e-5),
        ), name
        if suffixes and name.startswith("LP_duals") and solver != "scip":
            assert {row.name: dual for row, dual in m.dual.items()} == pytest.approx(duals(name), abs=1e-4)
    assert solved >= 15
