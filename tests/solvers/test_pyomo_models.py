"""Pyomo's own test models for solvers, against the solutions that it ships with them."""

import json
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.solvers.tests.models.base import all_models

import sosc_pyomo as sp
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.choice import resolve
from tests.support import solvers

NAMES = sorted(name for name in all_models() if not name.endswith("_kernel"))
SOLVERS = ("clarabel", "scs", "gurobi", "mosek", "highs", "scip", "cplex", "xpress", "cbc", "glpk")


@pytest.mark.parametrize("suffixes", [[], ["dual"]])
@pytest.mark.parametrize("solver", ["auto", *solvers(*SOLVERS)])
def test_every_model_that_the_solver_accepts(solver, suffixes):
    solved = 0
    for name in NAMES:
        case = all_models(name)()
        case.generate_model(suffixes)
        m = case.model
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
        result, known = sp.solve(m, solver=solver), json.loads(Path(case.results_file).read_text())
        assert result.status == "optimal", name
        for objective in m.component_data_objects(pyo.Objective, active=True):
            assert result.objective == pytest.approx(known[objective.name]["value"], rel=1e-5, abs=1e-6), name
        if suffixes and name in ("LP_duals_maximize", "LP_duals_minimize", "LP_simple") and len(m.dual):
            for row, dual in m.dual.items():
                assert dual == pytest.approx(known[row.name]["dual"], abs=1e-4), (name, row.name)
    assert solved >= 15
