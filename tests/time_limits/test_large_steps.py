"""The ways that only large problems take, each against the plain way."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.linalg

import sosc_pyomo as sp
from sosc_pyomo.analysis import estimation
from sosc_pyomo.analysis.feedback import riccati
from sosc_pyomo.analysis.feedback.transfer import Transfer
from sosc_pyomo.analysis.greedy import greedy_subset
from sosc_pyomo.modeling import matrix
from sosc_pyomo.plants.sensed import SensedPlant
from tests.time_limits import plants
from tests.time_limits.test_giving_up import least_loss, network_loss


def mixers(streams, balances, spread, seed):
    """Balances with more than two terms a stream, which can stand several failures."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(balances, streams)) * (random.random((balances, streams)) < 0.45)
    sigma = spread ** random.uniform(-0.5, 0.5, streams)
    return sp.SensorNetwork(A=A + np.eye(balances, streams), sigma=sigma, R=random.normal(size=(streams, 2)))


def worst_by_enumeration(network, rows, failures):
    return max(network_loss(network, set(rows) - set(lost)) for lost in combinations(rows, failures))


@pytest.mark.parametrize("seed", range(24))
def test_the_worst_failures_are_those_of_enumeration(seed):
    spread, failures = 10.0 ** (seed % 4), 1 + seed % 3
    network = plants.flows(13, spread=spread, seed=seed) if seed < 6 else mixers(13, 8, spread, seed)
    rows = sorted(np.random.default_rng(seed).permutation(13)[: 13 - seed // 8].tolist())
    worst, K = worst_by_enumeration(network, rows, failures), estimation.weight_factor(network, "loss")
    assert estimation.survives(network, rows, failures) == (worst < np.inf)
    if worst < np.inf:
        assert estimation.worst_after(network, rows, K, failures)[0] == pytest.approx(worst, rel=1e-7)
    data = network.C, network.sigma, np.zeros((0, len(K))), K, "trace", failures
    assert sp.modeling.InformationCriterion(*data, True).of_subset(rows) == pytest.approx(worst, rel=1e-7)
    nominal = network_loss(network, rows) if worst < np.inf else np.inf
    assert sp.modeling.InformationCriterion(*data).of_subset(rows) == pytest.approx(nominal, rel=1e-7)


@pytest.mark.parametrize(("failures", "n"), [(0, 5), (1, 7), (2, 9)])
def test_thinning_drops_the_sensors_that_recomputing_would(failures, n):
    network, rows = mixers(14, 9, 30.0, 0), list(range(14))
    while len(rows) > n:
        smaller = sorted(map(list, combinations(rows, len(rows) - 1)), key=lambda s: network_loss(network, s))
        rows = next(s for s in smaller if worst_by_enumeration(network, s, failures) < np.inf)
    assert sp.formulations.sensors.SensorBlock(network, n, failures=failures).goal.greedy(n, ()) == rows


def test_a_large_network_survives_a_failure_from_the_start():
    network = plants.flows(300)
    block = sp.formulations.sensors.SensorBlock(
        network, budget=480, failures=1, excluded=network.variables[:1]
    )
    rows = block.goal.greedy(None, block.requirements)
    assert min(rows) >= 1
    assert network.cost[rows].sum() <= 480
    leverage = np.square(scipy.linalg.orth(network.C[rows])).sum(axis=1)
    assert leverage.sum() == pytest.approx(network.degrees_of_freedom)
    assert leverage.max() < 1 - 1e-6
    result = block.goal.result(rows, bound=None, gap=1e-6, method="", solver="", seconds=0.0)
    assert result.loss == pytest.approx(network_loss(network, rows))


@pytest.mark.parametrize("spread", [1e4, 1e8])
def test_the_loss_of_a_very_accurate_meter(spread):
    network, rows = mixers(14, 9, spread, 3), list(range(14))
    K = estimation.weight_factor(network, "loss")
    anew = [np.square(K.T @ estimation.estimator(network, rows[:k] + rows[k + 1 :])).sum() for k in rows]
    assert estimation.after_each_failure(network, rows, K)[1] == pytest.approx(anew, rel=1e-7)


def test_the_greedy_choice_allows_for_correlated_noise():
    plant = plants.candidates(15, 1, 2, correlation=0.9)
    rows = greedy_subset(plant, 4, ())
    for n in range(5, 9):
        best = min(set(range(15)) - set(rows), key=lambda row: least_loss(plant, [*rows, row]))
        rows = sorted([*rows, best])
        assert rows == greedy_subset(plant, n, ())


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("effort", "shift", "seen"), [(1.0, 0.0, 1), (1e-6, 0.1, 1), (1.0, 0.1, 0)])
def test_doubling_agrees_with_scipy(discrete, effort, shift, seen):
    """Where the cost does not see an unstable mode, doubling ends at a solution that does not stabilize."""
    A, B, _, C = plants.tube(70, 3)
    A = np.eye(70) + 0.1 * (A + shift * np.eye(70)) if discrete else A + shift * np.eye(70)
    Q, R, S = seen * C.T @ C, effort * np.eye(3), seen * 0.3 * np.sqrt(effort) * C.T
    solve = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    expected = solve(A, B, Q, R, s=S)
    assert abs(riccati.stabilizing(A, B, Q, R, S, discrete) - expected).max() < 1e-7 * abs(expected).max()
    assert (riccati._by_doubling(A, B @ B.T / effort, Q, discrete) is not None) == bool(seen)


@pytest.mark.parametrize("swirl", [0.0, 2.0])
def test_the_transfer_matrix_of_a_large_plant(swirl):
    A, B, Bd, C = plants.tube(110, 2)
    A = (A + A.T) / 2 + swirl * (np.eye(110, k=1) - np.eye(110, k=-1))
    s = np.array([0.01j, 0.3 + 1j, 20j])
    found = Transfer(SensedPlant.of(sp.DynamicPlant(A=A, B=B, Bd=Bd, C=C), None, 0.0, None).loop).at(s)
    assert np.allclose(found, C @ np.linalg.solve(s[:, None, None] * np.eye(110) - A, B[None]), atol=1e-12)


@pytest.mark.parametrize(("coupling", "kind"), [(1.9, "QP"), (2.1, "QCQP")])
def test_convexity_is_tested_block_by_block(coupling, kind):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(601))
    pairs = sum(m.x[k] * m.x[k + 300] * (coupling if k == 123 else 1.0) for k in range(300))
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()) + pairs)
    assert sp.solvers.Problem(m).problem_class == kind


def test_a_sparse_product_of_matrices(monkeypatch):
    monkeypatch.setattr(matrix, "_DENSE_IS_FAST", 0)
    random, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.H = pyo.Var(range(2), range(150), initialize=lambda *_: random.normal())
    Y, H = np.hstack([random.normal(size=(150, 3)), np.diag(random.normal(size=150))]), sp.as_matrix(m.H)
    assert np.allclose((H @ Y).value, H.value @ Y)
