"""Dead times in plants, in the frequency-domain core, and in everything that reads a plant."""

import json
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest

import sosc_pyomo as sp
from tests.feedback import delayed
from tests.feedback.delayed import WOOD_BERRY, F, loaded

KINDS = ("plain", "resonant", "integrating", "unstable", "table")
BLT = sp.PIController(H=np.eye(2), kp=[0.375, -0.075], ki=[0.375 / 8.29, -0.075 / 23.6])


def _one(kp, ki, **more):
    return sp.PIController(H=[[1]], kp=kp, ki=ki, **more)


def _verdicts_and_peaks_agree(seeds):
    stable = 0
    for seed in seeds:
        rng, n = np.random.default_rng(seed), 1 + seed // 5 % 3
        plant, speed = delayed.random_plant(rng, KINDS[seed % 5], n), 10 ** rng.uniform(-1.5, 0)
        H, kp = np.linalg.pinv(delayed.response(plant, [speed])[0].real), 10 ** rng.uniform(-1, 0.6, n)
        loops = sp.PIController(H=H, kp=kp, ki=kp * speed * 10 ** rng.uniform(-1.5, 0.3, n))
        if delayed.growth(plant, loops) >= 0:
            with pytest.raises(sp.InfeasibleError, match="unstable"):
                sp.evaluate_pi(plant, loops)
            continue
        found, stable = sp.evaluate_pi(plant, loops), stable + 1
        true = delayed.peaks(plant, loops, frequencies=delayed.dense_frequencies(plant, loops))
        assert [found.Ms, found.Mt] == pytest.approx(true, rel=5e-3), seed
    assert 0.2 < stable / len(seeds) < 0.8


def test_stability_and_peaks_against_a_pade_model_and_a_dense_sweep():
    _verdicts_and_peaks_agree(range(30))


@pytest.mark.slow
def test_stability_and_peaks_on_many_plants():
    _verdicts_and_peaks_agree(range(1000, 1300))


@pytest.mark.parametrize(
    ("plant", "kp", "ki", "is_stable"),
    [
        (F(gain=1, delay=1), 0.99, 0.01, True),
        (F(gain=1, delay=1), 1.01, 0.01, False),
        (F(gain=1, delay=1), 0, 0.999 * np.pi / 2, True),
        (F(gain=1, delay=1), 0, 1.001 * np.pi / 2, False),
        (F(gain=1, delay=1), 0.5, 1e-8, True),
        (F(gain=1, delay=1), 0.5, -1e-8, False),
        (F(gain=1, time_constant=1, lead=0.5), 1e3, 1e3, True),
        (loaded([[0, 0], [0, -1]], [[1], [1]], [[0, 1]], input_delay=1), 0.1, 0.1, False),
        (
            loaded([[0, 2, 0], [-2, 0, 0], [0, 0, -1]], [[1], [0], [1]], [[0, 0, 1]], input_delay=1),
            0.1,
            0.1,
            False,
        ),
    ],
)
def test_loops_at_the_edge_of_stability(plant, kp, ki, is_stable):
    if is_stable:
        assert sp.evaluate_pi(plant, _one(kp, ki)).Ms < np.inf
    else:
        with pytest.raises(sp.InfeasibleError):
            sp.evaluate_pi(plant, _one(kp, ki))


def test_two_sensors_of_one_level_are_one_integrator():
    plant = F(gain=[[1], [2]], integrating=1, delay=[[1], [1.5]])
    assert sp.evaluate_pi(plant, sp.PIController(H=[[0.5, 0.25]], kp=0.3, ki=0.03)).norm < np.inf


def test_the_margins_of_simc_are_the_published_ones():
    """Skogestad (2003), Table 2."""
    lag, level = F(gain=1, time_constant=1, delay=1), F(gain=1, integrating=1, delay=1)
    for plant, kp, ki, published in (
        (lag, 0.5, 0.5, (3.14, 61.4, 2.14, 1.59)),
        (level, 0.5, 1 / 16, (2.96, 46.9, 1.59, 1.70)),
    ):
        found = sp.evaluate_pi(plant, _one(kp, ki))
        assert [*found.margins.iloc[0], found.Ms] == pytest.approx(
            [*published[:3], kp, ki, published[3]], rel=4e-3
        )
    inverse = loaded(np.eye(3, k=-1) - np.eye(3), [[1], [0], [0]], [[0, -2, 3]])
    rule = sp.evaluate_pi(inverse, _one(0.2, 0.1)).margins.iloc[0]
    assert [rule["simc_kp"], rule["simc_ki"]] == pytest.approx([1.5 / 7, 1 / 7], rel=1e-3)


def test_each_margin_is_where_the_loops_turn_unstable():
    margins = sp.evaluate_pi(WOOD_BERRY, BLT).margins
    for k, own in enumerate(np.eye(2)):
        for share in (0.99, 1.01):
            factor = 1 + own * (share * margins["gain_margin"].iloc[k] - 1)
            later = WOOD_BERRY.replace(delay=WOOD_BERRY.delay + share * own * margins["delay_margin"].iloc[k])
            for plant in (WOOD_BERRY.replace(gain=WOOD_BERRY.gain * factor), later):
                assert (delayed.growth(plant, BLT) < 0) == (share < 1)


def test_the_norms_and_steps_of_a_delayed_loop_are_those_of_a_pade_model():
    found = sp.evaluate_pi(WOOD_BERRY, BLT, effort=0, integral_effort=0)
    closed = delayed.closed(WOOD_BERRY, BLT)
    assert found.norm == pytest.approx(control.norm(closed, 2), rel=1e-3)
    peak = sp.evaluate_pi(WOOD_BERRY, BLT, norm="hinf", effort=0, integral_effort=0).norm
    assert peak == pytest.approx(control.norm(closed, "inf"), rel=1e-3)
    assert found.load_cost == pytest.approx(delayed.load_cost(WOOD_BERRY, BLT, 1500), rel=1e-3)
    steps = sp.step_response(found, duration=100).responses["load on u1"]["controlled"]
    expected = np.array(control.step_response(closed, steps.index.to_numpy()).outputs)[:, 0].T
    # The Pade model ripples until its longest delay is over.
    assert steps.to_numpy()[100:] == pytest.approx(expected[100:], abs=0.005 * abs(expected).max())
    assert not steps.loc[:0.9, "c1"].any()
    assert not steps.loc[:6.9, "c2"].any()


@pytest.mark.parametrize("seed", range(4))
def test_a_sampled_plant_has_the_step_response_of_the_delayed_one(seed):
    rng, dt = np.random.default_rng(seed), 0.4
    plant = delayed.random_plant(rng, KINDS[seed], 2).replace(D=rng.normal(size=(2, 2)))
    sampled, time = plant.sampled(dt), dt * np.arange(30)
    found = control.step_response(control.ss(sampled.A, sampled.B, sampled.C, sampled.D, dt), time).outputs
    for i, j in np.ndindex(2, 2):
        since = time - plant.input_delay[j] - plant.measurement_delay[i]
        own = control.ss(plant.A, plant.B[:, [j]], plant.C[[i]], plant.D[i, j])
        true = [control.step_response(own, [0, t]).outputs[-1] if t > 0 else 0.0 for t in since]
        assert found[i, j] == pytest.approx(true, abs=1e-9)


def test_sampled_loops_with_delays_are_those_of_the_plant_whose_states_hold_them():
    plant = delayed.random_plant(np.random.default_rng(3), "plain", 1)
    loops = sp.tune(plant, dt=0.25).controller
    exact, absorbed = (
        sp.evaluate_pi(p, loops, effort=0.1, integral_effort=1) for p in (plant, plant.sampled(0.25))
    )
    assert [exact.Ms, exact.norm, exact.load_cost] == pytest.approx(
        [absorbed.Ms, absorbed.norm, absorbed.load_cost], rel=1e-3
    )
    one, other = (
        sp.step_response(each, duration=20).responses["d1"].to_numpy() for each in (exact, absorbed)
    )
    assert one == pytest.approx(other, abs=1e-4 * abs(other).max())


def test_an_element_may_integrate_or_have_a_second_lag_or_a_lead():
    names = {"outputs": ["z"], "measurements": ["y"], "inputs": ["u"], "disturbances": ["d"]}
    plant = F(
        gain=2,
        time_constant=3,
        second_time_constant=1,
        lead=-0.5,
        integrating=[[1, 0], [1, 1]],
        delay=0.75,
        **names,
    )
    sampled, time = plant.sampled(0.5), 0.5 * np.arange(40)
    found = control.step_response(control.ss(sampled.A, sampled.B, sampled.C, sampled.D, 0.5), time).outputs
    true = control.step_response(control.tf([-1, 2], [3, 4, 1, 0]), 0.25 * np.arange(76)).outputs[1::2]
    assert found == pytest.approx(np.append([0, 0], true), abs=1e-9)


def test_no_function_ignores_a_delay():
    plant = loaded(-np.diag([1.0, 0.5]), [[1, 0.5], [0.3, 1]], np.eye(2), measurement_delay={"y2": 2.0})
    H = np.array([[1, 0.5], [0.2, 1]])
    G = H @ delayed.response(plant, [0.7j])[0]
    assert sp.rga(plant, H, frequencies=[0.7]).rga[0] == pytest.approx(G * np.linalg.inv(G).T)
    assert sp.KalmanFilter(plant, dt=1.0, noise=0.1).plant.nx == 4
    assert "delay" in sp.poles_and_zeros(plant, np.eye(2)).notes[0]
    steady = sp.SteadyStatePlant(Gy=np.eye(2), Gyd=np.eye(2), Juu=np.eye(2), Jud=np.eye(2), Wd=1, Wn=1)
    for refused in (
        lambda: sp.poles_and_zeros(plant, H),
        lambda: sp.tune(plant, objective="norm"),
        lambda: sp.tune(plant, steady, loss_weight=1.0),
        lambda: sp.tuning_front(plant, steady),
    ):
        with pytest.raises(sp.InputError, match="delay"):
            refused()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: loaded(-1, 1, 1, input_delay=-1), "input_delay is negative"),
        (lambda: loaded(0.5, 1, 1, input_delay=0.5, dt=1), "multiple"),
        (lambda: loaded(-1, 1, 1, measurement_delay={"y": 1}), "unknown measurement 'y'"),
        (lambda: F(gain=1, lead=1), "needs a time constant"),
        (lambda: F(gain=1, integrating=2), "0 or 1"),
        (lambda: sp.UncertainPlant(WOOD_BERRY), "no outputs"),
        (lambda: sp.tune(WOOD_BERRY, delay={"u3": 1}), "no input and no measurement"),
        (lambda: sp.tune(F(gain=[[1, 2]], delay=1)), "among the disturbances"),
        (lambda: sp.tune(WOOD_BERRY, Ms=1), "above 1"),
        (lambda: sp.tune(WOOD_BERRY, effort=1), "no use for effort"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(sp.InputError, match=message):
        build()


@pytest.mark.parametrize("suffix", [".json", ".csv", ".xlsx"])
def test_delays_are_saved_in_a_format_that_older_releases_refuse(suffix, tmp_path):
    table = sp.casestudies.load("slow-disturbance", F)
    for plant in (delayed.OGUNNAIKE_RAY, table, loaded(-1, 1, 1, input_delay=2, measurement_delay=0.5)):
        sp.write_plant(plant, tmp_path / f"plant{suffix}")
        assert sp.read_plant(tmp_path / f"plant{suffix}") == plant
        if suffix == ".json":
            assert json.loads((tmp_path / "plant.json").read_text())["format_version"] == 2 - (plant is table)


def test_files_of_format_2_open():
    folder = Path(__file__).parent / "fixtures"
    assert sp.read_plant(folder / "table-v2.csv") == delayed.OGUNNAIKE_RAY
    assert sp.read_plant(folder / "delayed-v2.json") == loaded(-1, 1, 1, input_delay=2, measurement_delay=0.5)


def test_a_workbook_with_a_sheet_for_each_table(tmp_path):
    with pd.ExcelWriter(tmp_path / "tests.xlsx") as book:
        for sheet, name in (("Gains", "gain"), ("Time constants", "time_constant"), ("Dead time", "delay")):
            pd.DataFrame(getattr(WOOD_BERRY, name), ["y1", "y2"], ["u1", "u2"]).iloc[::-1].to_excel(
                book, sheet_name=sheet
            )
    assert sp.read_plant(tmp_path / "tests.xlsx").measuring(["y1", "y2"]) == WOOD_BERRY


def test_a_delay_beside_the_matrices_is_read(tmp_path):
    (tmp_path / "plant.json").write_text(json.dumps({"A": -1, "B": 1, "Bd": 1, "C": 1, "delay": 2}))
    assert sp.read_plant(tmp_path / "plant.json").input_delay.item() == 2


@pytest.mark.parametrize("angle", [0.3, 1.0, 2.2])
def test_rounding_makes_no_time_scale_and_no_damping(angle):
    R = np.linalg.qr(np.sin(angle * np.arange(1, 10) ** 2).reshape(3, 3))[0]
    B, C = np.array([[1.0, 0], [0, 0], [0, 1]]), np.eye(2, 3)
    A = np.array([[0, 1.0, 0], [0, 0, 1], [0, 0, -1]])
    own, rotated = (sp.tune(loaded(T @ A @ T.T, T @ B, C @ T.T), starts=1).norm for T in (np.eye(3), R))
    assert rotated == pytest.approx(own, rel=0.3)
    for A in ([[0, 1, 0], [-1, 0, 1], [0, 0, -1]], [[0, 1, 0], [0, -2, 1], [0, 0, -1]]):
        for norm in ("h2", "hinf"):
            assert sp.system_norm(control.ss(R @ A @ R.T, R[:, 2], R[:, 0], 0), norm=norm) == np.inf
