"""The least IAE after load steps, within limits on Ms and Mt."""

import re
from functools import cache
from itertools import combinations

import numpy as np
import pytest
import scipy.optimize

import sosc_pyomo as sp
from tests.feedback import delayed
from tests.feedback.delayed import WOOD_BERRY, F, loaded

# Each plant with the least J that two independent methods reach on it, and a time by which it has settled.
REFERENCES = {
    "delay": (F(gain=1, delay=1), 1.590, 40),
    "short lag": (F(gain=1, time_constant=0.1, delay=1), 1.726, 40),
    "equal lag": (F(gain=1, time_constant=1, delay=1), 1.997, 40),
    "long lag": (F(gain=1, time_constant=10, delay=1), 0.972, 100),
    "very long lag": (F(gain=1, time_constant=100, delay=1), 0.1406, 100),
    "level": (F(gain=1, integrating=1, delay=1), 14.77, 100),
    "inverse response": (loaded(np.eye(3, k=-1) - np.eye(3), [[1], [0], [0]], [[0, -2, 3]]), 8.52, 150),
    "unstable": (loaded(0.1, 0.1, 1, input_delay=1), 3.29, 200),
    "Wood-Berry": (WOOD_BERRY, 42.85, 600),
    "Vinante-Luyben": (delayed.VINANTE_LUYBEN, 2.426, 200),
    "Ogunnaike-Ray": (delayed.OGUNNAIKE_RAY, 7.52, 600),
    "seconds and hours": (
        F(gain=np.eye(2), time_constant=np.diag([5, 3600]), delay=np.diag([0.5, 360])),
        13.04,
        15e3,
    ),
}


@cache
def _reference(name):
    return sp.tune(REFERENCES[name][0], keep="H", Ms=1.6)


@cache
def _column():
    steady, dynamic = (
        sp.casestudies.load("column-a", kind) for kind in (sp.SteadyStatePlant, sp.DynamicPlant)
    )
    cv = sp.combine(steady, measurements=["T12", "T30", "T31"])
    return dynamic, cv, sp.tune(dynamic, cv, delay=1.0)


def _keeps_limits(plant, loops, limit=1.6, in_manual=True):
    n = len(loops.H)
    assert delayed.growth(plant, loops) < 0
    for size in {1, n - 1, n} - {0} if in_manual else {n}:
        for on in combinations(range(n), size):
            assert delayed.peaks(plant, loops, on).max() <= limit


@pytest.mark.parametrize("name", REFERENCES)
def test_the_classic_plants(name):
    (plant, reference, settled), design = REFERENCES[name], _reference(name)
    _keeps_limits(plant, design.controller)
    # A Pade model rings at a jump, and one step of a simulation does not suit both seconds and hours.
    if name in ("delay", "short lag", "seconds and hours"):
        assert design.load_cost >= 0.995 * reference
    else:
        assert design.load_cost == pytest.approx(
            delayed.load_cost(plant, design.controller, settled), rel=0.01
        )
    assert design.load_cost <= 1.02 * reference
    assert design.objective == "load"
    assert 0 < design.norm < np.inf


def test_wood_berry_has_half_the_error_of_blt_and_is_more_robust():
    blt = sp.evaluate_pi(
        WOOD_BERRY, sp.PIController(H=np.eye(2), kp=[0.375, -0.075], ki=[0.375 / 8.29, -0.075 / 23.6])
    )
    assert (blt.Ms, blt.load_cost) == pytest.approx((1.95, 86.2), rel=5e-3)
    assert _reference("Wood-Berry").load_cost < 0.5 * blt.load_cost


def test_column_a_is_mixed_at_the_same_loss_and_holds_as_printed():
    dynamic, cv, design = _column()
    assert design.load_cost <= 1.02 * 12.73
    assert design.loss == pytest.approx(cv.loss)
    H = [[1.0, *(-float(x) for x in re.findall(r"- ([\d.]+) T", line))] for line in design.equations]
    kp, ki = ([float(f"{x:.4g}") for x in design.loops[name]] for name in ("kp", "ki"))
    typed, plant = sp.PIController(H=H, kp=kp, ki=ki), dynamic.measuring(cv.selected).replace(input_delay=1.0)
    assert delayed.growth(plant, typed) < 0
    for on in ([0], [1], [0, 1]):
        assert delayed.peaks(plant, typed, on, np.geomspace(1e-3, 10, 600)).max() < 1.601


def test_column_a_unmixed_needs_both_loops_and_says_so():
    dynamic, cv, _ = _column()
    design = sp.tune(dynamic, cv, delay=1.0, keep="H", form="ideal")
    assert design.load_cost <= 1.02 * 49.5
    assert re.search("negative relative gain.*kp is zero", " ".join(design.notes))
    assert re.search(r"kp +ki", str(design))


def test_decoupling_that_the_sensors_cannot_bear_is_warned_of():
    dynamic, cv, design = _column()
    H = np.linalg.solve(cv.H.to_numpy() @ cv.plant.Gy[cv.plant.positions(cv.selected)], cv.H.to_numpy())
    decoupled = sp.tune(dynamic.measuring(cv.selected), H, delay=1.0, keep="H")
    assert decoupled.sensor_peak > 20
    assert "sensors" in " ".join(decoupled.notes)
    assert design.sensor_peak == pytest.approx(2.7, abs=0.1)


def test_the_nonlinear_plant_is_simulated_with_the_delay():
    dynamic, _, design = _column()
    plant = sp.casestudies.load("column-a", sp.NonlinearPlant)
    run = sp.simulate_loops(plant, design, disturbances={"F": 1e-3}, duration=20, points=101)
    linear = (
        sp.step_response(design, disturbances=["F"], duration=20).responses["F"]["inputs"].to_numpy()[::10]
    )
    assert (run.inputs - run.inputs.iloc[0]).to_numpy() * dynamic.Wd[0] / 1e-3 == pytest.approx(
        linear, abs=2e-3
    )
    assert (
        "unstable"
        in sp.simulate_loops(plant, design, delay={"T12": 9}, disturbances={"F": 1e-3}, duration=5).notes[0]
    )


@pytest.mark.parametrize("keep", ["H", pytest.param("loss", marks=pytest.mark.slow)])
def test_units_change_nothing(keep):
    u, y, minute = np.array([1e-3, 50]), np.array([2e4, 0.01]), 60.0
    p = delayed.VINANTE_LUYBEN
    other = F(gain=y[:, None] * p.gain / u, time_constant=minute * p.time_constant, delay=minute * p.delay)
    one, two = (sp.tune(each, ["y1", "y2"], keep=keep).controller for each in (p, other))
    for gain, time in (("kp", 1), ("ki", minute)):
        first, second = (getattr(each, gain)[:, None] * each.H for each in (one, two))
        assert second * y / u[:, None] * time == pytest.approx(first, rel=2e-3)


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 6, 18, 24, 35])
def test_random_plants_keep_the_limits(seed):
    kind, n = (
        ("plain", "resonant", "integrating", "unstable", "table")[seed % 5],
        (1, 2, 2, 1, 2, 3)[seed // 5 % 6],
    )
    plant = delayed.random_plant(np.random.default_rng(seed), kind, n)
    _keeps_limits(plant, sp.tune(plant, keep="H").controller)


def test_a_direct_search_finds_nothing_better():
    plant = F(gain=2, time_constant=5, second_time_constant=2, delay=0.7)
    design = sp.tune(plant, Ms=1.4, Mt=1.2)

    def cost(x):
        loops = sp.PIController(H=[[1]], kp=x[0], ki=x[1])
        excess = max((delayed.peaks(plant, loops) / [1.4, 1.2]).max() - 1, 0)
        return delayed.load_cost(plant, loops, 150, 1500) * (1 + 20 * excess)

    found = scipy.optimize.minimize(cost, [0.3, 0.05], method="Nelder-Mead", options={"maxfev": 120})
    assert design.load_cost < 1.005 * found.fun


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_each_lmi_solver_gets_there(solver):
    design = sp.tune(delayed.VINANTE_LUYBEN, keep="H", solver=solver)
    assert (design.solver, design.load_cost < 1.02 * 2.426) == (solver, True)


def test_a_longest_integral_time_and_a_structure_are_kept():
    assert sp.tune(
        REFERENCES["long lag"][0], max_integral_time=2.0
    ).controller.integral_time == pytest.approx(2.0)
    design = sp.tune(delayed.VINANTE_LUYBEN, structure=[["y1"], ["y1", "y2"]])
    assert design.H.loc["c1", "y2"] == 0 != design.H.loc["c2", "y1"]


def test_h_is_chosen_where_there_are_more_measurements_than_loops():
    plant = loaded([[-1, 0], [0.2, -0.2]], [[1], [0]], np.eye(2), input_delay=0.5)
    _keeps_limits(plant, sp.tune(plant, starts=1).controller)


@pytest.mark.parametrize(
    ("plant", "error", "message"),
    [
        (
            loaded(0.25, 0.25, 1, input_delay=1),
            sp.InfeasibleError,
            r"nearest reach Ms = 1\.9.*unstable plant",
        ),
        (
            loaded([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], input_delay=1),
            sp.InfeasibleError,
            "double integrator",
        ),
        (F(gain=1, time_constant=10), sp.InputError, "without end.*It reached kp.*delay"),
        (F(gain=[[1, 2], [2, 4]], time_constant=1, delay=1), sp.InfeasibleError, "singular"),
    ],
)
def test_where_there_is_no_answer_it_says_why(plant, error, message):
    with pytest.raises(error, match=message):
        sp.tune(plant)


def test_wider_limits_bring_an_unstable_plant_within_reach():
    loops = sp.tune(loaded(0.25, 0.25, 1, input_delay=1), Ms=2.5, Mt=2.5).controller
    assert [loops.kp.item(), loops.integral_time.item()] == pytest.approx([2.375, 10.5], rel=0.02)


@pytest.mark.parametrize("settings", [{"delay": 30.0}, {"dt": 20.0, "sensor_lag": 30.0}])
def test_a_control_structure_gets_a_tuned_override_for_each_selector(settings):
    plant = sp.casestudies.load("williams-otto", sp.NonlinearPlant)
    built = sp.control_structure(plant, 3)
    design, dynamic = sp.tune(plant, built, **settings), sp.linearize_dynamics(plant)
    assert design.H.to_numpy() == pytest.approx(built.loop_H.to_numpy())
    for selector in built.selectors if "delay" in settings else ():
        k, own = built.inputs.index(selector.input), design.overrides.loc[selector.limit]
        H, kp, ki = (
            part.copy()
            for part in (np.pad(design.H, ((0, 0), (0, 1))), design.controller.kp, design.controller.ki)
        )
        H[k], kp[k], ki[k] = [0, 0, 0, 1], own["kp"], own["ki"]
        sensed = dynamic.measuring([*built.selected, selector.sensor]).replace(input_delay=30.0)
        _keeps_limits(sensed, sp.PIController(H=H, kp=kp, ki=ki), in_manual=False)
    run = sp.simulate_loops(plant, design, disturbances={"FA": -0.8}, duration=2e4)
    assert run.table.loc["FA -0.8", ["outcome", "violated"]].tolist() == ["settled", ()]
    assert run.in_charge["TR"].iloc[-1] == "xE <= 0.3"


def test_a_study_tunes_for_loads_and_falls_back_where_the_limits_are_out_of_reach():
    steady = sp.SteadyStatePlant(Gy=[[1.0]], Gyd=[[1.0]], Juu=[[1.0]], Jud=[[0.5]], Wd=1, Wn=0.1)
    assert sp.study(steady, dynamic=loaded(-1, 1, 1), dt=0.1).tuning.objective == "load"
    assert sp.study(steady, dynamic=loaded(-1, 1, 1)).tuning.objective == "norm"
    tuning = sp.study(steady, dynamic=loaded(0.25, 0.25, 1), sensor_lag=1.5).tuning
    assert (tuning.objective, "not for loads" in tuning.notes[0]) == ("norm", True)


def test_each_integral_time_is_capped_by_the_modes_that_its_loop_sees():
    A, R = -np.diag([1 / 5, 1 / 3600, 1e-6]), np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    design = sp.tune(
        loaded(R @ A @ R.T, -R @ A[:, :2], np.eye(2, 3) @ R.T), ["y1", "y2"], keep="H", dt=1, starts=1
    )
    assert (design.controller.integral_time <= np.array([5, 3600]) * 1.001).all()
    assert design.controller.integral_time[1] > 100


@pytest.mark.slow
def test_the_lmis_of_an_h_infinity_trade_run_to_their_end():
    rng, names = np.random.default_rng(3), list("abcdef")
    A = 0.3 * rng.normal(size=(5, 5)) - np.eye(5)
    B, Bd, C, Cz = (rng.normal(size=shape) for shape in ((5, 2), (5, 2), (6, 5), (2, 5)))
    (Gy, Gyd), (G, Gd) = ([-out @ np.linalg.solve(A, into) for into in (B, Bd)] for out in (C, Cz))
    steady = sp.SteadyStatePlant(
        Gy=Gy, Gyd=Gyd, Juu=2 * G.T @ G, Jud=2 * G.T @ Gd, Wd=1.0, Wn=0.1, measurements=names
    )
    plant = sp.DynamicPlant(A=A, B=B, Bd=Bd, C=C, Cz=Cz, measurements=names)
    for structure in (None, [names[:3], names[3:]]):
        lmi, polished = (
            sp.tune(plant, steady, method=method, loss_weight=1.0, norm="hinf", structure=structure, starts=1)
            for method in ("lmi", "auto")
        )
        assert "ended early" not in " ".join(lmi.notes)
        assert lmi.norm**2 + lmi.loss < 3 * (polished.norm**2 + polished.loss)


def test_the_load_cost_does_not_depend_on_how_the_combination_is_given():
    steady = sp.SteadyStatePlant(Gy=[[2.0], [1.0]], Gyd=[[1.0], [-1.0]], Juu=30, Jud=4, Wd=1, Wn=0.1)
    plant = sp.DynamicPlant(A=[[-1, 0], [0, -0.5]], B=[[2], [0.5]], Bd=[[1], [-0.5]], C=np.eye(2))
    best = sp.combine(steady)
    for cv in (steady, best, 7 * best.H):
        design = sp.tune(plant, cv, delay=1.0)
        assert design.load_cost == pytest.approx(design.iae.to_numpy().item())
