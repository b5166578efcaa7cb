"""Robustness verdicts at resonances, with exact delays, and with modes that a sensor cannot see."""

import control
import numpy as np
import pytest

import sosc_pyomo as sp
from tests.feedback import delayed

NAMES = {"outputs": ["z"], "measurements": ["y"], "inputs": ["u"], "disturbances": ["d"]}


@pytest.mark.parametrize("seed", range(16))
def test_the_peak_and_the_verdict_of_a_rank_one_loop(seed):
    rng = np.random.default_rng(seed)
    process = delayed.random_plant(rng, ("plain", "resonant", "integrating", "unstable")[seed % 4], 1)
    speed = 10 ** rng.uniform(-1, -0.3)
    kp = rng.uniform(0.3, 1.5) / delayed.response(process, [speed]).real.item()
    loops = sp.PIController(H=[[1]], kp=kp, ki=0.2 * kp * speed)
    plant = sp.UncertainPlant(process, uncertainty=sp.Uncertainty("input", 0.02), Wp=0.3)
    if delayed.growth(process, loops) >= 0:
        with pytest.raises(sp.InputError, match="does not stabilize the model with its exact delay"):
            sp.robust_performance(plant, controller=loops.state_space())
        return
    s = 1j * delayed.dense_frequencies(process, loops)
    G = delayed.response(process, s).ravel()
    L = (loops.kp + loops.ki / s) * G
    robust, nominal = abs(0.02 * L / (1 + L)), abs(0.3 * G / (1 + L))
    found = sp.robust_performance(plant, controller=loops.state_space())
    assert found.upper == pytest.approx((robust + nominal).max(), rel=5e-3)
    worst = sp.robust_performance(plant, controller=loops.state_space(), kind="worst_case_gain").upper
    assert worst == pytest.approx((nominal / (1 - robust)).max() if robust.max() < 1 else np.inf, rel=5e-3)


def test_given_frequencies_that_miss_the_peak_are_told_so():
    process = delayed.loaded(np.eye(3, k=-1) - np.eye(3), [[1], [0], [0]], [[0, 0, 1]])
    plant = sp.UncertainPlant(process, uncertainty=sp.Uncertainty("input", 0.1), Wp=0.3)
    assert sp.robust_performance(plant, controller=[[-7.9]]).upper == pytest.approx(21.9, rel=5e-3)
    found = sp.robust_performance(plant, controller=[[-7.9]], frequencies=[0.1, 1, 10])
    assert (len(found.frequencies), "miss the peak, which is 21." in found.notes[-1]) == (3, True)


@pytest.mark.parametrize("delay", [3, 10])
def test_mu_synthesis_is_stable_with_the_exact_delay(delay):
    process = sp.FirstOrderPlant(gain=1, time_constant=2, delay=[[delay, 0]] * 2, **NAMES)
    error, Wp = sp.Uncertainty("input", sp.Weight([1, 0.2], [0.5, 1])), sp.Weight([0.5, 0.05], [1, 1e-3])
    found = sp.mu_synthesis(sp.UncertainPlant(process, uncertainty=error, Wp=Wp, Wn=0.01, Wu=0.01), rounds=3)
    G = delayed.late(delay / 2) * delayed.late(delay / 2) * control.ss(control.tf(1, [2, 1]))
    assert control.feedback(G, found.controller.to_control(), sign=1).poles().real.max() < 0


def test_screening_finds_the_notch_at_which_a_sensor_is_blind():
    s = control.tf("s")
    blind, lag = (s**2 + 1e-3 * s + 1.7) / (s + 1.3) ** 2 / (s + 1), 1 / (s + 1)
    A, B, C, _ = control.ssdata(
        control.ss(control.combine_tf([[lag, 3 * lag], [0 * lag, blind], [0 * lag, lag]]))
    )
    process = sp.DynamicPlant(
        A=A, B=B[:, :1], Bd=B[:, 1:], C=C[1:], Cz=C[:1], measurements=["blind", "seeing"]
    )
    found = sp.screen(sp.UncertainPlant(process, Wn=0.002), 1)
    assert list(found.kept) == [("seeing",)]
    assert found.table["frequency"].iloc[1] == pytest.approx(1.7**0.5, rel=1e-2)


def test_screening_removes_sensors_that_cannot_see_an_unstable_mode():
    dynamic = sp.DynamicPlant(A=np.diag([0.1, -1]), B=[[1], [1]], Bd=[[1], [1]], C=np.eye(2), Cz=[[1, 0]])
    table = sp.FirstOrderPlant(
        gain=1,
        time_constant=1,
        integrating=[[1, 1], [1, 1], [0, 0]],
        **(NAMES | {"measurements": ["y1", "y2"]}),
    )
    for process in (dynamic, table):
        found = sp.screen(sp.UncertainPlant(process, Wn=0.01, Wu=0.01), 1)
        assert (list(found.kept), found.table["test"].iloc[1]) == ([("y1",)], "hidden_mode")


def test_the_dead_time_test_is_the_same_for_both_kinds_of_plant():
    table = sp.FirstOrderPlant(gain=2, time_constant=3, delay=[[1, 0], [2.5, 1.5]], **NAMES)
    dynamic = delayed.loaded(-1 / 3, 2 / 3, 1, input_delay=1, measurement_delay=1.5)
    one, other = (
        sp.screen(sp.UncertainPlant(p), 1, tests=["dead_time"]).values.iloc[0, 0] for p in (table, dynamic)
    )
    assert one == pytest.approx(other)
    assert one > 0.5


@pytest.mark.parametrize("kind", [sp.KalmanFilter, sp.CascadedFilter])
@pytest.mark.parametrize("Cz", [None, [[2.0, 2.0, 0], [0, 0, -3.0]]])
def test_outputs_that_the_measurements_show_keep_no_offset(kind, Cz):
    B, C = np.array([[1, 0.3, 0.5], [0.2, 0.1, 0], [-0.4, 1, 0.3]]), np.array([[1.0, 1, 0], [0, 0, 1]])
    plant = sp.DynamicPlant(A=-np.diag([1, 0.3, 0.5]), B=B[:, :2], Bd=B[:, 2:], C=C, Cz=Cz)
    mpc = sp.InferentialMPC(kind(plant, dt=1.0, noise=0.1, disturbance=0.1), horizon=20, move_weight=3)
    run = sp.simulate_inferential(plant, mpc, steps=1500, setpoint=[1, 0], input_gain=[1.2, 0.8])
    assert run.outputs.to_numpy()[-1] == pytest.approx([1, 0], abs=1e-4)
