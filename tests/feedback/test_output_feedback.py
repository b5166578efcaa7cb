import itertools
import json

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal

import sosc_pyomo as sp
from sosc_pyomo.solvers import run
from sosc_pyomo.solvers.clarabel import Clarabel
from tests.feedback.plants import random_plant, slycot_norm
from tests.support import outside, solvers

COMPLEIB = "AC15 AC17 AC2 AC3 AC6 AC8 AGS DIS1 DIS2 HE1 HE2 HE4 HF2D11 MFP NN15 NN2 REA1 REA2".split()  # noqa: SIM905
# HIFOO's values as Guo et al. (2023) print them, with half a unit of the last digit.
HIFOO = {"AC15": 15.29195, "HE4": 22.83825, "HF2D11": 77237.5}


@pytest.mark.parametrize("method", ["auto", "lmi"])
@pytest.mark.parametrize("dt", [None, 0.1])
def test_with_the_full_state_measured_h2_is_the_riccati_optimum(method, dt):
    plant = random_plant(1, dt=dt, ny=4, stable=False)
    riccati = scipy.linalg.solve_continuous_are if dt is None else scipy.linalg.solve_discrete_are
    P = riccati(plant.A, plant.B, plant.C1.T @ plant.C1, np.eye(2))
    result = sp.output_feedback(plant, method=method)
    assert result.norm == pytest.approx(np.sqrt(np.trace(plant.B1.T @ P @ plant.B1)), rel=1e-6)
    assert result.status == "optimal"


@pytest.mark.parametrize("solver", solvers("clarabel", "scs", "mosek"))
@pytest.mark.parametrize(("norm", "dt"), [("h2", None), ("hinf", None), ("h2", 0.5), ("hinf", 0.5)])
def test_the_lmi_method_certifies_its_design(norm, dt, solver):
    plant = random_plant(2, dt=dt, nx=3, feedthrough=(norm, dt) != ("h2", None))
    result = sp.output_feedback(plant, norm=norm, method="lmi", solver=solver)
    assert result.norm == pytest.approx(slycot_norm(result.closed_loop, norm), rel=1e-7)
    assert result.norm < sp.system_norm(plant.closed_loop(np.zeros((2, 2))), norm=norm)
    assert result.solver == solver
    if solver != "scs":
        assert result.norm <= result.certificate < 1.05 * result.norm


@pytest.mark.parametrize("method", ["auto", "lmi"])
@pytest.mark.parametrize("norm", ["h2", "hinf"])
def test_a_structured_bounded_gain_against_a_grid(norm, method):
    plant = random_plant(5)
    result = sp.output_feedback(
        plant, norm=norm, structure=[["y1"], ["y2"]], max_gain=0.3, method=method, starts=4
    )
    assert result.K[0, 1] == result.K[1, 0] == 0
    assert abs(result.K).max() == pytest.approx(0.3, rel=1e-3)
    assert abs(result.K).max() <= 0.3
    gains = itertools.product(np.linspace(-0.3, 0.3, 9), repeat=2)
    best = min(sp.system_norm(plant.closed_loop(np.diag(gain)), norm=norm) for gain in gains)
    assert result.norm <= best * (1.0001 if method == "auto" else 1.02)


def test_the_answer_does_not_depend_on_units():
    plant = random_plant(7, stable=False, ny=3)
    x, u, y = np.array([1e4, 1, 1e-3, 10]), np.array([1e-4, 1e3]), np.array([[1e5], [1e-2], [1]])
    other = sp.GeneralizedPlant(
        A=3600 * plant.A * x / x[:, None], B1=3600 * plant.B1 / x[:, None], B=3600 * plant.B * u / x[:, None],
        C1=1e-3 * plant.C1 * x, D12=1e-3 * plant.D12 * u, C=y * plant.C * x,
    )  # fmt: skip
    assert sp.output_feedback(other).norm == pytest.approx(60e-3 * sp.output_feedback(plant).norm, rel=1e-6)


def test_a_large_plant_is_reduced_and_verified_in_full():
    plant = sp.casestudies.load("column-a", sp.GeneralizedPlant)
    result = sp.output_feedback(plant, starts=1)
    assert (len(result.poles), result.certificate) == (82, None)
    assert result.bound < result.norm == pytest.approx(slycot_norm(result.closed_loop, "h2"), rel=1e-7)
    for row, column in np.ndindex(2, 4):
        nudge = 1e-3 * np.outer(np.eye(2)[row], np.eye(4)[column])
        assert (
            min(sp.system_norm(plant.closed_loop(result.K + s * nudge)) for s in (1, -1))
            > result.norm * 0.99999
        )


def test_systems_of_other_libraries():
    control = pytest.importorskip("control")
    p = random_plant(4, dt=0.2)
    matrices = (
        p.A,
        np.hstack([p.B1, p.B]),
        np.vstack([p.C1, p.C]),
        np.block([[p.D11, p.D12], [p.D21, np.zeros((2, 2))]]),
    )
    system = control.ss(*matrices, 0.2)
    result = sp.output_feedback(system, ny=2, nu=2, starts=2)
    assert slycot_norm(system.lft(result.to_control()), "h2") == pytest.approx(result.norm)
    assert (
        sp.output_feedback(scipy.signal.StateSpace(*matrices, dt=0.2), ny=2, nu=2, starts=2).norm
        == result.norm
    )
    with pytest.raises(sp.InputError, match="Give ny and nu"):
        sp.output_feedback(system)
    direct = control.ss(*matrices[:3], np.pad(np.full((2, 2), 0.3), ((4, 0), (2, 0))))
    shifted = sp.output_feedback(direct, ny=2, nu=2, starts=2)
    assert control.norm(direct.lft(shifted.to_control()), 2) == pytest.approx(shifted.norm)
    with pytest.raises(sp.InputError, match="D22"):
        sp.output_feedback(direct, ny=2, nu=2, max_gain=10)


SPLIT = {"A": np.diag([2.0, -1.0]), "B1": [1, 1], "B": [1, 1], "C1": [1, 1], "C": np.eye(2)}


@pytest.mark.parametrize(
    ("changes", "options", "error", "message"),
    [
        ({"B": [0, 1]}, {}, sp.InfeasibleError, "unstabilizable.*at 2"),
        ({"C": [0, 1]}, {}, sp.InfeasibleError, "undetectable.*at 2"),
        ({}, {"structure": [["y2"]]}, sp.InfeasibleError, "undetectable"),
        ({"C": [1, 0], "dt": 1}, {}, sp.InfeasibleError, "undetectable.*at -1"),
        ({"D11": 1}, {}, sp.InputError, "feedthrough.*D11"),
        ({"D12": 1, "D21": [1, 0]}, {}, sp.InputError, "feedthrough.*D21"),
        ({}, {"norm": "h3"}, sp.InputError, "norm"),
        ({}, {"max_gain": -1}, sp.InputError, "max_gain"),
        ({}, {"solver": "clarabell"}, sp.SolverError, "Did you mean"),
        ({"B": [1, 1, 1]}, {}, sp.InputError, "B has shape"),
        ({"A": [[np.nan, 0], [0, 1]]}, {}, sp.InputError, "NaN"),
    ],
)
def test_what_cannot_work_is_named_before_any_iteration(changes, options, error, message, monkeypatch):
    monkeypatch.setattr(Clarabel, "solve", None)
    with pytest.raises(error, match=message):
        sp.output_feedback(sp.GeneralizedPlant(**(SPLIT | changes)), **options)


@pytest.mark.parametrize("method", ["auto", "lmi"])
def test_an_unstable_controller_is_never_returned(method):
    double_integrator = sp.GeneralizedPlant(A=[[0, 1], [0, 0]], B1=[0, 1], B=[0, 1], C1=[1, 0], C=[1, 0])
    for plant, options in [(double_integrator, {}), (sp.GeneralizedPlant(**SPLIT), {"max_gain": 0.1})]:
        with pytest.raises(sp.SolverError, match="No stabilizing controller"):
            sp.output_feedback(plant, method=method, starts=3, **options)


@pytest.mark.parametrize("failure", [sp.SolverError("it broke"), KeyboardInterrupt()])
def test_a_failure_midway_returns_the_best_verified_design(failure):
    class Failing(Clarabel):
        calls = 0

        def solve(self, problem, options):
            self.calls += 1
            if self.calls > 5:
                raise failure
            return super().solve(problem, options)

    result = sp.output_feedback(random_plant(2), norm="hinf", method="lmi", solver=Failing())
    assert result.norm == pytest.approx(slycot_norm(result.closed_loop, "hinf"))
    assert "early" in result.notes[0]


def test_the_time_limit_ends_the_search_with_a_design(monkeypatch):
    with pytest.raises(sp.SolverError, match="more time"):
        sp.output_feedback(random_plant(2), time_limit=0)
    monkeypatch.setattr(run, "perf_counter", itertools.count(run.perf_counter(), 1.0).__next__)
    result = sp.output_feedback(random_plant(2), norm="hinf", time_limit=60)
    assert "stopped early" in result.notes[0]
    assert result.norm == pytest.approx(slycot_norm(result.closed_loop, "hinf"))


@pytest.mark.parametrize(
    "name",
    [name if name in ("NN2", "AC17") else pytest.param(name, marks=pytest.mark.slow) for name in COMPLEIB],
)
def test_compleib(name):
    path = outside(f"compleib/{name}.json")
    plant, listed = sp.read_plant(path), json.loads(path.read_text())["own_search"]
    for norm in {"h2", "hinf"} & set(listed):
        result = sp.output_feedback(plant, norm=norm)
        assert result.norm <= 1.01 * listed[norm]["value"]
        assert slycot_norm(result.closed_loop, norm) <= result.norm * (1 + 1e-6)
        assert norm == "h2" or result.norm <= HIFOO.get(name, np.inf)


@pytest.mark.slow
def test_a_flat_response_does_not_stall_the_search():
    path = outside("compleib/REA1.json")
    plant, best = sp.read_plant(path), json.loads(path.read_text())["own_search"]["hinf"]["value"]
    norms = [sp.output_feedback(plant, norm="hinf", seed=seed).norm for seed in range(8)]
    # It has a second minimum, 2.4 % above the best.
    assert sum(norm > 1.001 * best for norm in norms) <= 2


def with_a_fixed_slow_mode(seed):
    """Four states, of which the last is slow, and is hidden from either the inputs or the measurements."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(4, 4)) - 1.5 * np.eye(4)
    B1, B, C1, C = (random.normal(size=shape) for shape in ((4, 2), (4, 1), (2, 4), (2, 4)))
    slow = 10.0 ** -(3 + seed % 5)
    if seed % 2:
        A[:, -1] = C[:, -1] = C1[:, -1] = 0
    else:
        A[-1], B[-1], B1[-1] = 0, 0, slow * B1[-1]
    A[-1, -1] = -slow
    return sp.GeneralizedPlant(A=A, B1=B1, B=B, C1=np.pad(C1, ((0, 1), (0, 0))), C=C, D12=[[0], [0], [0.3]])


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 10))])
def test_a_direct_search_gains_next_to_nothing(seed):
    plant = with_a_fixed_slow_mode(seed)
    result = sp.output_feedback(plant, norm="hinf")

    def norm(K):
        return min(sp.system_norm(plant.closed_loop([K]), norm="hinf"), 1e300)

    found = scipy.optimize.minimize(norm, result.K[0], method="Nelder-Mead", options={"maxfev": 150})
    assert found.fun > 0.995 * result.norm


def test_a_plant_too_large_for_its_time_is_refused():
    into = np.ones((600, 1))
    plant = sp.GeneralizedPlant(A=-np.eye(600), B1=into, B=into, C1=into.T, C=into.T)
    with pytest.raises(sp.SolverError, match="600 states takes about"):
        sp.output_feedback(plant, time_limit=1)
