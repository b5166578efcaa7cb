from itertools import count
from pathlib import Path

import control
import numpy as np
import pytest

import sosc_pyomo as sp
from sosc_pyomo.analysis.robust.central import least_level
from sosc_pyomo.formulations.robust._hinf import ControllerBlock
from sosc_pyomo.plants.state_space import StateSpace
from tests.support import solvers


def random_plant(seed, dt=None):
    r = np.random.default_rng(seed).normal
    shapes = {
        "B1": (3, 3),
        "B": (3, 1),
        "C1": (3, 3),
        "C": (2, 3),
        "D11": (3, 3),
        "D12": (3, 1),
        "D21": (2, 3),
    }
    return sp.GeneralizedPlant(
        A=0.6 * r(size=(3, 3)), **{k: r(size=shape) for k, shape in shapes.items()}, dt=dt
    )


def norm_by_control(p, K):
    D = np.block([[p.D11, p.D12], [p.D21, np.zeros((p.ny, p.nu))]])
    closed = control.ss(p.A, np.hstack([p.B1, p.B]), np.vstack([p.C1, p.C]), D, p.dt or 0).lft(K.to_control())
    assert (abs(closed.poles()) < 1 if p.dt else closed.poles().real < 0).all()
    return control.linfnorm(closed)[0]


def reactor(**changes):
    plant = sp.read_plant(Path(__file__).parent / "fixtures" / "reactor.json")
    return plant.replace(
        plant=plant.plant.replace(delay=0), uncertainty=plant.uncertainty[:1], Wu=0.1, **changes
    )


@pytest.mark.parametrize("solver", ["auto", *solvers("clarabel", "mosek")])
@pytest.mark.parametrize("seed", range(4))
def test_the_lmis_and_the_riccati_equations_agree(seed, solver):
    plant = random_plant(seed)
    result, least = sp.hinf_synthesis(plant, solver=solver), least_level(plant)
    assert result.norm == pytest.approx(norm_by_control(plant, result.controller), rel=1e-5)
    assert 0.998 * least <= result.bound <= least <= result.norm * (1 + 1e-4) <= 1.0101 * least
    assert result.status == "optimal"


@pytest.mark.parametrize("spoilt", [0, 1])
@pytest.mark.parametrize("solver", solvers("clarabel", "mosek"))
def test_a_singular_problem_reaches_the_limit_of_its_zero(solver, spoilt, monkeypatch):
    """Even if rounding spoils the first controller."""
    recover, calls = ControllerBlock.controller, count()

    def controller(block):
        K = recover(block)
        return K._replace(A=-K.A) if next(calls) < spoilt else K

    monkeypatch.setattr(ControllerBlock, "controller", controller)
    # The sensitivity of (1 - s) / (s + 1)^2 is 1 at the zero, so the least norm is the weight there.
    G, W = control.tf([-1, 1], [1, 2, 1]), control.tf([0.5, 2], [1, 0.5])
    blocks = [control.ss(G, inputs="u", outputs="g"), control.ss(W, inputs="y", outputs="z")]
    system = control.interconnect(
        [*blocks, control.summing_junction(["w", "g"], "y")], inputs=["w", "u"], outputs=["z", "y"]
    )
    result = sp.hinf_synthesis(sp.GeneralizedPlant.from_system(system, ny=1, nu=1), solver=solver, gap=0.02)
    assert W(1).real <= result.norm <= 1.02 * W(1).real


@pytest.mark.parametrize("solver", solvers("clarabel", "scs", "mosek"))
def test_a_first_order_plant_on_every_solver(solver):
    plant = sp.GeneralizedPlant(A=-1, B1=[[1, 0]], B=1, C1=[[1], [0]], C=1, D12=[[0], [1]], D21=[[0, 1]])
    assert sp.hinf_synthesis(plant, solver=solver).norm == pytest.approx(np.sqrt(3) - 1, rel=0.01)


def test_a_sampled_plant_has_the_least_norm_of_its_bilinear_image():
    p = random_plant(5, dt=0.5)
    result = sp.hinf_synthesis(p)
    assert result.norm == pytest.approx(norm_by_control(p, result.controller), rel=1e-5)
    inverse, B, C = np.linalg.inv(p.A + np.eye(3)), np.hstack([p.B1, p.B]), np.vstack([p.C1, p.C])
    D = np.block([[p.D11, p.D12], [p.D21, np.zeros((2, 1))]]) - C @ inverse @ B
    D[3:, 3:] = 0
    image = StateSpace(np.eye(3) - 2 * inverse, 2 * inverse @ B, C @ inverse, D)
    least = least_level(sp.GeneralizedPlant.from_system(image, ny=2, nu=1))
    assert result.bound <= least <= result.norm <= 1.01 * least


def test_the_nominal_test_is_the_least_norm():
    least = sp.mu_synthesis(reactor().replace(uncertainty=()), measurements=["T1"]).norm
    for share, verdict in ((0.9, "kept"), (1.1, "removed")):
        size = share / least
        plant = reactor(Wd=size, Wn=0.05 * size)
        row = sp.screen(plant, sets=[["T1"]], tests=["nominal"]).table.iloc[0]
        assert (row["verdict"], row["value"]) == (verdict, pytest.approx(share, rel=0.01))


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_dk_iteration_lowers_mu_and_stays_above_the_general_tools(solver):
    plant = reactor()
    result = sp.mu_synthesis(plant, measurements=["T1"], order=1, rounds=3, solver=solver)
    assert result.norm == min(result.history) < 0.9 * result.history[0]
    assert result.norm >= sp.screen(plant, sets=[["T1"]]).values.max(axis=None)
    again = sp.robust_performance(plant, measurements=["T1"], controller=result.controller.to_control())
    assert again.upper == pytest.approx(result.norm, rel=1e-3)
    assert result.plot().axes[0].get_ylabel() == "Mu"


def benchmark_column():
    """The distillation example of Skogestad and Postlethwaite, with a little noise."""
    G = np.array([[87.8, -86.4], [108.2, -109.6]])
    p = sp.DynamicPlant(A=-np.eye(2) / 75, B=G / 75, Bd=np.zeros((2, 2)), C=np.eye(2), Dd=np.eye(2))
    error = sp.Uncertainty("input", sp.Weight([1, 0.2], [0.5, 1]))
    return sp.UncertainPlant(p, uncertainty=error, Wp=sp.Weight([0.5, 0.05], [1, 1e-4]), Wn=1e-3), G


def test_a_controller_with_integral_action_is_analysed_and_its_sign_checked():
    plant, G = benchmark_column()
    inverse = -0.7 * np.linalg.inv(G)
    K = control.ss(np.zeros((2, 2)), np.eye(2), inverse, 75 * inverse)
    result = sp.robust_performance(plant, controller=K, frequencies=[0, *np.geomspace(0.01, 100, 41)])
    assert result.upper == pytest.approx(5.78, abs=0.02)
    with pytest.raises(sp.InputError, match="does not stabilize"):
        sp.robust_performance(plant, controller=-K)


def test_dk_iteration_on_an_ill_conditioned_column():
    result = sp.mu_synthesis(benchmark_column()[0], order=3)
    assert result.history[0] == pytest.approx(1.18, abs=0.02)
    assert result.norm < 1.05


def test_a_plant_that_no_controller_stabilizes():
    plant = sp.GeneralizedPlant(A=np.diag([1, -1]), B1=[[1], [1]], B=[[0], [1]], C1=[[1, 1]], C=[[1, 1]])
    with pytest.raises(sp.InfeasibleError, match="unstabilizable"):
        sp.hinf_synthesis(plant)
