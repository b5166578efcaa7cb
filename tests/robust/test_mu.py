import control
import numpy as np
import pyomo.environ as pyo
import pytest
import slycot
from scipy.linalg import block_diag
from scipy.optimize import brentq

import sosc_pyomo as sp
from sosc_pyomo.formulations import robust
from sosc_pyomo.solvers.clarabel import Clarabel
from tests.support import solvers


def random_matrix(rng, rows, columns):
    return rng.normal(size=(rows, columns)) + 1j * rng.normal(size=(rows, columns))


def ab13md(M, blocks):
    """SLICOT takes square blocks only, so each is padded with zeros."""
    sizes = np.array([max(block) for block in blocks])
    into, out = (block_diag(*(np.eye(max(b), b[side]) for b in blocks)) for side in (0, 1))
    return slycot.ab13md(out @ M @ into.T, sizes, np.full(len(sizes), 2))[0]


def random_problem(seed):
    rng = np.random.default_rng(seed)
    blocks = [tuple(size) for size in rng.integers(1, 3, (rng.integers(2, 7), 2))]
    rows, columns = np.sum(blocks, axis=0)
    M = random_matrix(rng, columns, rows)
    return [M, M.real, M * (rng.random(M.shape) < 0.5)][seed % 3], blocks, rng


def assert_proved(M, result):
    assert np.linalg.norm(result.D_left @ M @ np.linalg.inv(result.D_right), 2) == pytest.approx(result.upper)
    delta = result.perturbation
    assert np.allclose(result.D_right @ delta @ np.linalg.inv(result.D_left), delta, atol=1e-8 / result.lower)
    assert np.linalg.norm(delta, 2) == pytest.approx(1 / result.lower)
    assert abs(np.linalg.eigvals(M @ delta) - 1).min() < 1e-6


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize("seed", range(15))
def test_mu_agrees_with_slicot_however_it_is_scaled(seed, solver):
    M, blocks, rng = random_problem(seed)
    expected = ab13md(M, blocks)
    result = sp.mu(M, blocks, solver=solver)
    assert result.upper == pytest.approx(expected, rel=1e-4)
    assert result.status == "optimal"
    assert 0.9 * result.upper <= result.lower <= result.bound <= result.upper
    assert_proved(M, result)
    d, (rows, columns) = 10 ** rng.uniform(-6, 6, len(blocks)), np.transpose(blocks)
    scaled = 1e7 * np.repeat(d, columns)[:, None] * M / np.repeat(d, rows)
    assert sp.mu(scaled, blocks, solver=solver).upper == pytest.approx(1e7 * expected, rel=1e-4)


@pytest.mark.parametrize("solver", solvers("clarabel", "scs", "mosek"))
def test_every_sdp_solver_gives_mu_and_the_gain(solver):
    M, blocks = random_matrix(np.random.default_rng(1), 4, 4) / 5, [(1, 1), (1, 1), (2, 2)]
    result = sp.mu(M, blocks, solver=solver)
    assert (result.upper, result.solver) == (pytest.approx(ab13md(M, blocks), rel=1e-4), solver)
    gain = brentq(lambda g: ab13md(M / [1, 1, g, g], blocks) - 1, 0.01, 100)
    assert sp.worst_case_gain(M, blocks[:2], solver=solver).upper == pytest.approx(gain, rel=1e-4)


def test_closed_forms():
    M = random_matrix(np.random.default_rng(2), 3, 3)
    assert sp.mu(M, [(3, 3)]).upper == pytest.approx(np.linalg.norm(M, 2))
    repeated = sp.mu(M, [sp.RepeatedScalar(3)])
    assert [repeated.lower, repeated.upper] == pytest.approx([abs(np.linalg.eigvals(M)).max()] * 2, rel=1e-5)
    assert sp.mu(np.outer(M[0], M[1]), [(1, 1)] * 3).upper == pytest.approx(abs(M[0] * M[1]).sum())
    assert sp.mu(np.triu(M), [(1, 1)] * 3).upper == pytest.approx(abs(M.diagonal()).max(), rel=1e-6)
    assert sp.mu(np.triu(M, 1), [(1, 1)] * 3).upper < 1e-6
    assert sp.mu(0 * M, [(1, 1)] * 3).upper == 0


def test_a_repeated_scalar_beside_a_full_block_matches_a_search_over_its_phase():
    M = random_matrix(np.random.default_rng(3), 4, 3) / 5
    circle = np.exp(2j * np.pi * np.arange(4000) / 4000)[:, None, None]
    closed = M[2:, 2:] + circle * M[2:, :2] @ np.linalg.solve(np.eye(2) - circle * M[:2, :2], M[None, :2, 2:])
    result = sp.worst_case_gain(M, [sp.RepeatedScalar(2)])
    assert [result.lower, result.upper] == pytest.approx(
        [np.linalg.norm(closed, 2, (1, 2)).max()] * 2, rel=1e-5
    )
    M[:, 2:] /= result.upper
    both = sp.mu(M, [sp.RepeatedScalar(2), (1, 2)])
    assert both.upper == pytest.approx(1, rel=1e-5)
    assert_proved(M, both)


@pytest.mark.parametrize("seed", range(9))
def test_the_worst_case_gain_is_where_mu_crosses_one(seed):
    M, blocks, _ = random_problem(seed)
    rows, columns = np.sum(blocks[:-1], axis=0)
    M[:columns, :rows] *= [0.3, 0.9, 0.99][seed // 3] / max(ab13md(M[:columns, :rows], blocks[:-1]), 0.1)
    result = sp.worst_case_gain(M * np.where(np.arange(len(M)) < columns, 1, 1e6)[:, None], blocks[:-1])
    assert 0.9 * result.upper <= result.lower <= result.upper
    assert np.linalg.norm(result.perturbation, 2) <= 1 + 1e-9
    M[columns:] /= result.upper / 1e6
    assert ab13md(M, blocks) == pytest.approx(1, rel=1e-4)


def test_the_gain_of_a_loop_that_is_not_robustly_stable_is_infinite():
    result = sp.worst_case_gain([[1.5, 1], [1, 0]], [(1, 1)])
    assert result.upper == result.lower == np.inf
    assert 1.5 * result.perturbation[0, 0] == pytest.approx(1)
    assert result.to_dict()["upper"] is None


def test_a_system_is_swept_over_frequency():
    system, grid = (
        control.ss([[-0.1, 1], [-1, -0.1]], np.eye(2), [[1, 5], [0, 1]], 0),
        np.geomspace(0.1, 10, 21),
    )
    result = sp.mu(system, [(1, 1)] * 2, frequencies=grid)
    expected = [ab13md(system(1j * w), [(1, 1)] * 2) for w in grid]
    assert result.table["upper"].tolist() == pytest.approx(expected, rel=1e-4)
    assert result.frequency == pytest.approx(1)
    assert result.plot().axes[0].lines[0].get_ydata() == pytest.approx(expected, rel=1e-4)


def test_the_blocks_drop_into_a_model():
    M, m = np.array([[0.5, 2], [3, 1]]), pyo.ConcreteModel()
    m.gain = robust.worst_case_gain(M, [(1, 1)])
    m.objective = pyo.Objective(expr=m.gain.squared_gain)
    assert sp.solve(m).objective == pytest.approx((1 + 2 * 3 / 0.5) ** 2, rel=1e-5)
    for share in (0.99, 1.01):
        m = pyo.ConcreteModel()
        m.mu = robust.mu_margin(M, [(1, 1)] * 2, level=share * ab13md(M, [(1, 1)] * 2))
        m.objective = pyo.Objective(expr=-m.mu.margin)
        assert (sp.solve(m).objective < 0) == (share > 1)


def test_after_a_solver_failure_the_bounds_still_hold(monkeypatch):
    def fail(*arguments):
        raise sp.SolverError("it broke")

    M, blocks, _ = random_problem(0)
    monkeypatch.setattr(Clarabel, "optimize", fail)
    result = sp.mu(M, blocks, solver="clarabel")
    assert result.status == "feasible"
    assert "it broke" in result.notes[0]
    assert result.lower <= ab13md(M, blocks) * (1 + 1e-9) < result.upper


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.mu(np.eye(3), [(1, 1), (1, 1)]), "block sizes 1x1, 1x1 do not fit M, which is 3x3"),
        (lambda: sp.mu(np.ones((3, 2)), [(1, 1), (2, 1)]), "shape of M'"),
        (lambda: sp.worst_case_gain(np.eye(2), [(1, 1), (1, 1)]), "Leave the performance block out"),
        (lambda: sp.mu(np.eye(2), [(2, 0)]), "RepeatedScalar"),
        (lambda: sp.mu(np.eye(2), []), "must list the blocks"),
        (lambda: sp.mu([[np.nan]], [(1, 1)]), "NaN"),
        (lambda: sp.mu(np.eye(2), [(2, 2)], frequencies=[1, 2]), "2 frequencies for 1"),
        (lambda: sp.mu(control.ss(-1, 1, 1, 0), [(1, 1)]), "give the frequencies"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(sp.InputError, match=message):
        call()


def test_a_solver_without_lmis_is_refused():
    with pytest.raises(sp.SolverError, match="highs does not solve SDP"):
        sp.mu(np.eye(2), [(2, 2)], solver="highs")
