"""The MOSEK adapter without a licence: the task that it builds is read back, and solved by CVXPY."""

import numpy as np
import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from sosc_pyomo.formulations import selection
from sosc_pyomo.solvers import SolveOptions
from sosc_pyomo.solvers.mosek import Mosek, _configure
from tests.lmi import problems
from tests.selection.oracle import enumerate_subsets, random_plant

mosek = pytest.importorskip("mosek")
cp = pytest.importorskip("cvxpy")


def solve_task(task):
    """Solve what the task holds, by MOSEK's documented conventions, and store the solution in it."""
    n, key = task.getnumvar(), mosek.boundkey
    integers = [j for j in range(n) if task.getvartype(j) == mosek.variabletype.type_int]
    x = cp.hstack([cp.Variable(integer=j in integers) for j in range(n)])

    def within(expression, kind, lower, upper):
        low = [expression >= lower] if kind in (key.lo, key.ra, key.fx) else []
        return low + ([expression <= upper] if kind in (key.up, key.ra, key.fx) else [])

    bounds = [row for j in range(n) for row in within(x[j], *task.getvarbound(j))]
    linear = [
        within(np.array([task.getaij(i, j) for j in range(n)]) @ x, *task.getconbound(i))
        for i in range(task.getnumcon())
    ]
    cones, domains = [], []
    for number in range(task.getnumacc()):
        rows = task.getaccafeidxlist(number)
        F = np.zeros((len(rows), n))
        for place, row in enumerate(rows):
            _, columns, values = task.getafefrow(row)
            F[place, list(columns)] = values
        s = F @ x + np.array([task.getafeg(row) for row in rows]) - np.array(task.getaccb(number))
        domains.append(task.getdomaintype(task.getaccdomain(number)))
        if domains[-1] == mosek.domaintype.quadratic_cone:
            cones.append(cp.SOC(s[0], s[1:]))
            continue
        assert domains[-1] == mosek.domaintype.svec_psd_cone
        order = int(np.sqrt(2 * len(rows)))
        place = {pair: k for k, pair in enumerate((i, j) for j in range(order) for i in range(j, order))}
        entries = [
            [s[place[max(i, j), min(i, j)]] / (1 if i == j else np.sqrt(2)) for j in range(order)]
            for i in range(order)
        ]
        cones.append(cp.bmat(entries) >> 0)
    Q = np.zeros((n, n))
    for i, j, value in zip(*task.getqobj()[1:], strict=True):
        Q[i, j] = Q[j, i] = value
    assert not (Q.any() and cones), "MOSEK refuses a quadratic objective beside cones"
    cost = np.array(task.getc()) @ x + task.getcfix() + (cp.quad_form(x, Q) / 2 if Q.any() else 0)
    problem = cp.Problem(cp.Minimize(cost), [*bounds, *(row for rows in linear for row in rows), *cones])
    if integers:
        problem.solve(solver="SCIP")
        # SCIP meets a cone only in its squared form, so the continuous variables are solved for again.
        problem = cp.Problem(
            problem.objective, [*problem.constraints, x[integers] == x.value[integers].round()]
        )
        for variable in problem.variables():
            variable.attributes["integer"], variable.integer_idx = False, []
    problem.solve(solver="CLARABEL")

    which = mosek.soltype.itg if integers else mosek.soltype.itr
    task.putxx(which, x.value)
    if not integers:
        y = [rows[0].dual_value - sum(row.dual_value for row in rows[1:]) for rows in linear]
        task.puty(which, np.array(y, dtype=float))
        for cone in cones:
            if isinstance(cone, cp.SOC):
                dual = np.concatenate([np.ravel(part) for part in cone.dual_value])
            else:
                Z = cone.dual_value
                dual = [
                    Z[i, j] * (1 if i == j else np.sqrt(2)) for j in range(len(Z)) for i in range(j, len(Z))
                ]
            task.dual_values += list(dual)
    task.status = mosek.solsta.integer_optimal if integers else mosek.solsta.optimal
    return domains


@pytest.fixture
def domains(monkeypatch):
    """Replace MOSEK's optimizer by `solve_task`. The list gets the cones of each task."""
    seen = []

    class Task(mosek.Task):
        def optimize(self):
            self.dual_values = []
            seen.extend(solve_task(self))
            return mosek.rescode.ok

        def solutiondef(self, which):
            return which != mosek.soltype.bas

        def getsolsta(self, which):
            return self.status

        def getaccdotys(self, which):
            return self.dual_values

    monkeypatch.setattr(mosek, "Task", Task)
    monkeypatch.setattr("sosc_pyomo.solvers.mosek._is_licensed", lambda: True)
    return seen


@pytest.mark.parametrize("problem", problems.PROBLEMS)
def test_the_task_is_the_model(problem, domains):
    m, optimum, duals = problem()
    assert sp.solve(m, solver=Mosek()).objective == pytest.approx(optimum, rel=1e-5)
    for constraint, dual in duals:
        assert m.dual[constraint] == pytest.approx(dual, abs=1e-3 * np.abs(dual).max())


def test_rotated_cones_arrive_as_cones_beside_integers(domains):
    m = pyo.ConcreteModel()
    m.h, m.t = pyo.Var(range(3)), pyo.Var(range(3), bounds=(0, None))
    m.z = pyo.Var(range(3), domain=pyo.Binary)
    m.cones = pyo.Constraint(range(3), rule=lambda m, j: m.h[j] ** 2 <= m.t[j] * m.z[j])
    m.gain = pyo.Constraint(expr=m.h[0] + 3 * m.h[1] + 2 * m.h[2] == 1)
    m.count = pyo.Constraint(expr=sum(m.z.values()) == 2)
    m.objective = pyo.Objective(expr=sum(m.t.values()))
    assert sp.solve(m, solver="mosek").objective == pytest.approx(1 / 13, rel=1e-3)
    assert [z.value for z in m.z.values()] == [0, 1, 1]
    assert domains == [mosek.domaintype.quadratic_cone] * 3


# The perspective model has one cone for each of the five candidates and one for its quadratic objective.
@pytest.mark.parametrize(("formulation", "cones"), [("big_m", 0), ("perspective", 6)])
def test_the_selection_models_reach_mosek_whole(formulation, cones, domains):
    plant = random_plant(0, ny=5)
    m = pyo.ConcreteModel()
    m.cv = getattr(selection, formulation)(plant, 3)
    m.objective = pyo.Objective(expr=m.cv.loss)
    solved = sp.solve(m, solver="mosek")
    loss, names = enumerate_subsets(plant, 3)[0]
    assert (m.cv.result().selected, solved.objective) == (names, pytest.approx(loss, rel=1e-4))
    assert domains == [mosek.domaintype.quadratic_cone] * cones * solved.rounds


def test_a_wrong_option_is_a_solver_error(domains):
    with pytest.raises(sp.SolverError, match="mosek failed"):
        sp.solve(problems.linear()[0], solver="mosek", options={"dparam.no_such_thing": 1})


@pytest.mark.parametrize("key", ["iparam.optimizer", "MSK_IPAR_OPTIMIZER", mosek.iparam.optimizer])
def test_an_option_may_be_one_of_moseks_constants(key):
    _configure(task := mosek.Task(), SolveOptions(native={key: mosek.optimizertype.intpnt}))
    assert task.getintparam(mosek.iparam.optimizer) == int(mosek.optimizertype.intpnt)


def test_a_limit_before_any_solution_is_defined(monkeypatch):
    monkeypatch.setattr(mosek.Task, "optimize", lambda task: mosek.rescode.trm_max_time)
    monkeypatch.setattr("sosc_pyomo.solvers.mosek._is_licensed", lambda: True)
    with pytest.raises(sp.SolverError, match="more time"):
        sp.solve(problems.linear()[0], solver="mosek")
