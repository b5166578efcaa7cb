"""The mixed-integer SDP solver, on models that have nothing to do with sensors."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from tests.selection.oracle import enumerate_subsets, random_plant
from tests.support import solvers

METHODS = [pytest.param({}, id="branch and bound")] + [
    pytest.param({"milp": solver.values[0]}, marks=solver.marks, id=solver.values[0])
    for solver in solvers("scip", "gurobi", "highs")
]


def pencil(seed, count):
    matrices = np.random.default_rng(seed).standard_normal((count + 1, 3, 3))
    return matrices + matrices.mT


def model_of(F, bounds):
    m = pyo.ConcreteModel()
    m.z = pyo.Var(range(len(F) - 1), domain=pyo.Integers, bounds=bounds)
    m.t = pyo.Var()
    total = sum((sp.as_matrix(F[k + 1]) * m.z[k] for k in m.z), sp.as_matrix(F[0]))
    m.floor = sp.LMI(total >> sp.as_matrix(np.eye(3)) * m.t)
    return m


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("seed", range(4))
def test_the_largest_smallest_eigenvalue(seed, options):
    count, bounds = [(5, (0, 1)), (3, (-2, 2))][seed % 2]
    F, weight = pencil(seed, count), 0.1 * (seed // 2)
    m = model_of(F, bounds)
    m.objective = pyo.Objective(expr=m.t - weight * sum(z**2 for z in m.z.values()), sense=pyo.maximize)
    points = np.array(list(product(range(bounds[0], bounds[1] + 1), repeat=count)))
    best = max(np.linalg.eigvalsh(F[0] + np.tensordot(z, F[1:], 1))[0] - weight * z @ z for z in points)
    result = sp.solve(m, options=options)
    assert (result.status, result.solver, result.objective) == (
        "optimal",
        "sosc_misdp",
        pytest.approx(best, rel=1e-6),
    )
    assert result.bound >= best - 1e-7


@pytest.mark.parametrize("options", METHODS)
def test_a_feasible_relaxation_with_no_integer_point(options):
    m = pyo.ConcreteModel()
    m.z = pyo.Var(domain=pyo.Binary)
    m.between = sp.LMI(sp.as_matrix([[m.z, 0.3], [0.3, 1 - m.z]]) >> 0)
    m.objective = pyo.Objective(expr=m.z)
    with pytest.raises(sp.InfeasibleError):
        sp.solve(m, options=options)


def test_an_unbounded_model_is_a_failure_and_not_infeasible():
    m = model_of(pencil(0, 2), (0, 1))
    m.objective = pyo.Objective(expr=m.t)
    with pytest.raises(sp.SolverError, match="no proof"):
        sp.solve(m)


def test_the_plugin_and_the_refusals():
    m = model_of(pencil(0, 2), (0, 1))
    m.objective = pyo.Objective(expr=-m.t)
    assert pyo.check_optimal_termination(pyo.SolverFactory("sosc_misdp").solve(m))
    assert pyo.value(m.floor.body) == pytest.approx(0, abs=1e-6)
    for solver in ("clarabel", "scip"):
        with pytest.raises(sp.SolverError, match="Use sosc_misdp"):
            sp.solve(m, solver=solver)


@pytest.mark.parametrize("solver", solvers("sosc_misdp", "scip", "gurobi"))
@pytest.mark.parametrize("kind", ["average", "worst_case"])
@pytest.mark.parametrize("seed", range(2))
def test_measurement_selection_as_an_lmi(seed, kind, solver):
    plant = random_plant(seed, ny=7)
    result = sp.select(plant, 3, loss=kind, formulation="lmi", solver=solver, best=2, excluded=["y2"])
    expected = enumerate_subsets(plant, 3, kind, excluded=["y2"])[:2]
    assert (result.status, result.ranking["selected"].tolist()) == (
        "optimal",
        [names for _, names in expected],
    )
    assert solver in result.solver


def test_the_worst_case_loss_of_column_a_as_an_lmi(column_a):
    result = sp.select(column_a, 3, loss="worst_case", solver="clarabel")
    assert (result.status, result.method, result.selected) == ("optimal", "lmi", ("T13", "T21", "T29"))
