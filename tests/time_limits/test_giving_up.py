"""Wherever the work is given up, what comes back is true. The clock is a counter, so no test is timed."""

from contextlib import suppress
from itertools import combinations, count

import numpy as np
import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from sosc_pyomo import _clock
from sosc_pyomo._clock import NoAnswerInTime
from sosc_pyomo.design.selection import exact
from sosc_pyomo.modeling import conic_form
from sosc_pyomo.solvers import clarabel
from sosc_pyomo.solvers.bnb import _search
from sosc_pyomo.solvers.factor_size import dense_entries
from sosc_pyomo.solvers.kernels import program
from tests.time_limits import plants

LIMIT = 1000.0


@pytest.fixture
def at_every_stage(monkeypatch):
    """The answers of a call whose deadlines all pass at the k-th look at the clock, for many k."""

    def run(call, stages=9):
        def with_jump_at(k):
            looks = count()
            monkeypatch.setattr(_clock, "perf_counter", lambda: 1e9 * max(next(looks) - k, 0) + 1e9)
            return looks

        looks = with_jump_at(10**12)
        answers = [call()]
        for k in np.unique(np.geomspace(1, next(looks), stages).astype(int)):
            with_jump_at(k)
            with suppress(NoAnswerInTime):
                answers.append(call())
        return answers

    return run


def least_loss(plant, rows):
    Wn = plant.Wn if plant.Wn.ndim == 2 else np.diag(plant.Wn)
    Y, G = np.hstack([plant.FWd, Wn])[list(rows)], plant.Gy[list(rows)]
    return np.trace(np.linalg.inv(G.T @ np.linalg.solve(Y @ Y.T, G))) / 2


def network_loss(network, rows):
    seen = network.C[list(rows)] / network.sigma[list(rows), None]
    if np.linalg.matrix_rank(network.C[list(rows)], 1e-9) < network.C.shape[1]:
        return np.inf
    K = network.C.T @ network.R
    return np.trace(K.T @ np.linalg.solve(seen.T @ seen, K)) / 2


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"solver": "scip"},
        {"formulation": "lmi", "solver": "sosc_misdp"},
        {"method": "l1"},
    ],
    ids=str,
)
def test_select(at_every_stage, how):
    plant = plants.candidates(7, 2, 2, correlation=0.0 if "method" in how else 0.5)
    best = min(least_loss(plant, (0, *rows)) for rows in combinations(range(1, 7), 2))
    answers = at_every_stage(
        lambda: sp.select(plant.replace(), 3, required=["y1"], time_limit=LIMIT, **how), 6
    )
    assert len(answers) > 5
    for answer in answers:
        assert len(answer.selected) == 3
        assert "y1" in answer.selected
        assert answer.loss == pytest.approx(least_loss(plant, plant.positions(answer.selected)))
        assert (answer.bound or 0) <= best * (1 + 1e-6)
        assert answer.status != "optimal" or answer.loss == pytest.approx(best)


@pytest.mark.parametrize("how", [{}, {"solver": "scip"}, {"formulation": "lmi"}], ids=str)
def test_design_sensors(at_every_stage, how):
    network = plants.flows(8)
    best = min(network_loss(network, rows) for rows in combinations(range(8), 6))
    answers = at_every_stage(lambda: sp.design_sensors(network, 6, time_limit=LIMIT, **how), 6)
    assert len(answers) > 3
    for answer in answers:
        assert len(answer.selected) == 6
        assert answer.loss == pytest.approx(network_loss(network, network.positions(answer.selected)))
        assert (answer.bound or 0) <= best * (1 + 1e-6)
        assert answer.status != "optimal" or answer.loss == pytest.approx(best)


def test_mu(at_every_stage):
    M = plants.complex_matrix(5)
    whole, *others = at_every_stage(lambda: sp.mu(M, [(1, 1)] * 5, solver="clarabel", time_limit=LIMIT))
    assert any(answer.upper > whole.upper * 1.001 for answer in others)
    for answer in others:
        scaled = answer.D_left @ M @ np.linalg.inv(answer.D_right)
        assert answer.upper == pytest.approx(np.linalg.norm(scaled, 2))
        assert answer.lower <= whole.upper * (1 + 1e-9)


@pytest.mark.parametrize("method", ["covariance_intersection", "diagonal_weights"])
def test_fuse(at_every_stage, method):
    estimates = plants.estimates(3, 3)
    whole, *others = at_every_stage(lambda: sp.fuse(estimates, method=method, time_limit=LIMIT))
    fast = sp.fuse(estimates, method="fast_covariance_intersection")
    simpler = [answer for answer in others if answer.method == fast.method]
    assert simpler
    assert whole.method == method
    for answer in simpler:
        assert answer.status == "feasible"
        assert "time" in answer.notes[-1]
        assert np.allclose(answer.covariance, fast.covariance)


def test_output_feedback(at_every_stage):
    plant = plants.tube_for_feedback(6, 2)
    answers = at_every_stage(lambda: sp.output_feedback(plant, starts=1, time_limit=LIMIT))
    assert len(answers) > 3
    for answer in answers:
        assert answer.norm == pytest.approx(sp.system_norm(plant.closed_loop(answer.K)))


def test_a_solve_that_was_given_up_leaves_the_model_whole(at_every_stage):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 9))
    m.enough = pyo.Constraint(range(3), rule=lambda m, k: 1e-5 * m.x[k] + 2e-5 * m.x[(k + 1) % 3] >= 7e-5)
    m.cost = pyo.Objective(expr=1e-6 * sum(m.x.values()))
    written = [str(part.expr) for part in (*m.enough.values(), m.cost)]
    answers = at_every_stage(lambda: sp.solve(m, solver="scip", time_limit=LIMIT), 12)
    assert 1 < len(answers) < 8
    assert all(answer.objective == pytest.approx(8e-6) for answer in answers)
    assert [
        str(part.expr) for part in m.component_data_objects((pyo.Constraint, pyo.Objective), True)
    ] == written


def test_a_compiled_kernel_leaves_at_the_alarm(monkeypatch):
    """The alarm rings before the first call, so that only the kernel itself can have stopped the search."""

    class AtOnce(program.Timer):
        def start(self):
            self.function(*self.args)

    monkeypatch.setattr(program, "Timer", AtOnce)
    monkeypatch.setattr(_search, "_LONG_CALL", 0)
    answer = sp.select(plants.candidates(12), 5, time_limit=LIMIT)
    assert (answer.status, answer.solver) == ("feasible", "greedy search")


def test_a_shortlist_beats_the_greedy_choice_and_keeps_the_rules(monkeypatch):
    plant, model = plants.candidates(200, 2, 2, correlation=0.6), exact.ExactSelector.model

    def only_if_small(self, n):
        if self.request.plant.ny == 200:
            raise NoAnswerInTime("Too large.")
        return model(self, n)

    monkeypatch.setattr(exact.ExactSelector, "model", only_if_small)
    rules = {"required": ["y7"], "excluded": plant.measurements[100:150], "budget": 7.0}
    answer = sp.select(plant, 4, time_limit=LIMIT, **rules)
    rows = plant.positions(answer.selected)
    assert 6 in rows
    assert not any(100 <= row < 150 for row in rows)
    assert plant.cost[rows].sum() <= 7
    assert answer.loss == pytest.approx(least_loss(plant, rows))
    assert answer.status == "feasible"
    assert answer.loss < 0.99 * sp.select(plant, 4, time_limit=LIMIT, solver="scip", **rules).loss


def test_screening_lists_the_sets_that_it_did_not_reach():
    result = sp.screen(sp.casestudies.load("shell-fractionator"), 2, time_limit=0)
    assert set(result.table["verdict"]) == {"undecided"}
    assert "time limit" in result.notes[0]


def test_refine_validates_on_fewer_scenarios():
    plant = sp.casestudies.load("evaporator", sp.NonlinearPlant)
    result = sp.refine(plant, measurements=["F3", "F200"], samples=8, time_limit=0)
    assert "only 20 new scenarios" in " ".join(result.notes)


def lmi(order, *, is_banded):
    m = pyo.ConcreteModel()
    m.t = pyo.Var()
    pattern = np.eye(order, k=1) + np.eye(order, k=-1) if is_banded else np.ones((order, order))
    m.above = pyo.Constraint(expr=sp.as_matrix(np.eye(order)) * m.t - pattern >> 0)
    m.cost = pyo.Objective(expr=m.t)
    return m


def test_a_dense_lmi_is_refused_and_a_banded_one_is_not():
    with pytest.raises(sp.SolverError, match="clarabel's work on this model takes about"):
        sp.solve(lmi(200, is_banded=False), time_limit=30)
    result = sp.solve(lmi(70, is_banded=True), solver="clarabel", time_limit=30)
    assert result.objective == pytest.approx(2 * np.cos(np.pi / 71))
    assert dense_entries(conic_form(lmi(70, is_banded=True)), is_decomposed=True) == 69 * 3**2 / 2


def test_an_lmi_beyond_the_memory_goes_to_the_next_solver(monkeypatch):
    monkeypatch.setattr(clarabel, "memory", lambda: 1e6)
    with pytest.raises(sp.SolverError, match="more than this computer has"):
        sp.solve(lmi(50, is_banded=False), solver="clarabel")
    pytest.importorskip("scs")
    assert sp.solve(lmi(50, is_banded=False)).objective == pytest.approx(50)


@pytest.mark.parametrize(
    ("call", "step"),
    [
        (lambda: (sp.design_sensors, plants.flows(400), 390, {"failures": 3}), "first design for 400"),
        (lambda: (sp.worst_case_gain, plants.complex_matrix(500), [(2, 2)] * 249, {}), "first bound"),
        (lambda: (sp.screen, sp.casestudies.load("column-a", sp.UncertainPlant), 5, {}), "749,398 sets"),
        (
            lambda: (
                sp.back_off_sensors,
                plants.tube_for_back_off(150, 2).replace(C=np.eye(4, 150), Wn=1, measurements=list("abcd")),
                2,
                {},
            ),
            "150 states",
        ),
    ],
)
def test_what_cannot_fit_is_refused_with_its_cause(call, step):
    workflow, *arguments, keywords = call()
    with pytest.raises(sp.SolverError, match=f"{step}.* takes about"):
        workflow(*arguments, time_limit=1, **keywords)
