"""A model's answer does not depend on its variables' units, nor its duals on how a row is written."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import sosc_pyomo as sp
from tests.support import solvers


@pytest.mark.parametrize("solver", solvers("clarabel", "scs", "highs", "gurobi", "scip", "ipopt"))
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("slope", [3, -3])
def test_the_dual_of_a_range_is_that_of_its_active_side(solver, sense, slope):
    m = pyo.ConcreteModel()
    m.x, m.dual = pyo.Var(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.range = pyo.Constraint(expr=(1, 2 * m.x, 5))
    m.objective = pyo.Objective(expr=slope * m.x, sense=sense)
    sp.solve(m, solver=solver)
    assert m.dual[m.range] == pytest.approx(slope / 2, rel=1e-5)


@pytest.mark.parametrize("solver", solvers("highs", "gurobi", "scip"))
@pytest.mark.parametrize("seed", range(12))
def test_a_milp_in_joules_has_the_answer_that_it_has_in_gigajoules(solver, seed):
    rng = np.random.default_rng(seed)
    A, gain, price = rng.uniform(0.2, 1, (2, 3)), rng.uniform(1, 2, 3), rng.uniform(0.5, 3, 3)
    least = min(
        linprog(-gain, A, [4, 4], bounds=[(0, 5 * k) for k in on]).fun + price @ on
        for on in product((0, 1), repeat=3)
    )
    unit = [1e9, 10.0 ** rng.integers(7, 13), 1.0]
    m = pyo.ConcreteModel()
    m.E = pyo.Var(range(3), bounds=lambda _, j: (0, 5 * unit[j] if seed % 2 else None))
    m.on = pyo.Var(range(3), domain=pyo.Binary)
    m.use = pyo.Constraint(range(2), rule=lambda m, i: sum(A[i, j] / unit[j] * m.E[j] for j in m.E) <= 4)
    m.switch = pyo.Constraint(range(3), rule=lambda m, j: m.E[j] / unit[j] <= 5 * m.on[j])
    m.cost = pyo.Objective(expr=sum(price[j] * m.on[j] - gain[j] / unit[j] * m.E[j] for j in m.E))
    before = str(m.use[0].expr), m.E[0].bounds
    result = sp.solve(m, solver=solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(least, rel=1e-5))
    assert (str(m.use[0].expr), m.E[0].bounds) == before


@pytest.mark.parametrize("solver", solvers("highs", "gurobi", "scip"))
def test_a_solution_far_away_is_not_called_infeasible(solver):
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(), pyo.Var(domain=pyo.Binary)
    m.far = pyo.Constraint(expr=1e-9 * m.x >= 1)
    m.cost = pyo.Objective(expr=1e-9 * m.x + m.on)
    assert sp.solve(m, solver=solver).objective == pytest.approx(1)
