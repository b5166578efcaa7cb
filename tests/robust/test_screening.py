import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import control
import numpy as np
import pytest
from scipy.optimize import minimize

import sosc_pyomo as sp
from sosc_pyomo.analysis.feedback.frequency import frequency_response
from sosc_pyomo.analysis.robust.interconnection import Diagram
from sosc_pyomo.casestudies.multicomponent_column import estimation as column
from sosc_pyomo.casestudies.shell_fractionator import screening as shell
from sosc_pyomo.solvers.clarabel import Clarabel
from tests.support import sosc, sosc_json

FILE = Path(__file__).parent / "fixtures" / "reactor.json"
NAMES = {
    "outputs": ["z1", "z2"],
    "measurements": ["a", "b", "c"],
    "inputs": ["u1", "u2"],
    "disturbances": ["d1", "d2"],
}


def random_plant(seed, delay=0.0):
    rng = np.random.default_rng(seed)
    return sp.FirstOrderPlant(
        gain=rng.normal(size=(5, 4)),
        time_constant=rng.uniform(1, 9, (5, 4)),
        delay=delay * rng.random((5, 4)),
        **NAMES,
    )


def test_the_interconnection_is_the_perturbed_plant():
    p, w, rng = random_plant(0, delay=2), np.array([0.3]), np.random.default_rng(1)
    Wi, Wp = sp.Weight([1, 0.2], [0.5, 1], delay=0.3), sp.Weight(2, [3, 1])
    errors = [
        sp.Uncertainty("input", Wi, structure="repeated"),
        sp.Uncertainty("output", 0.3, on="outputs", structure="full"),
        sp.Uncertainty("output", {"a": 0.1, "b": 0.2, "c": 0.3}, structure="shared", path="disturbances"),
        sp.Uncertainty("additive", 0.4, structure="full", path="inputs"),
        sp.Uncertainty("output", 0.5, on="analysers"),
    ]
    plant = sp.UncertainPlant(
        p, uncertainty=errors, Wp=Wp, Wd=[2, 3], Wu=0.7, Wn=0.1, common_noise=0.6, analysers={"z2": 5}
    )
    loop = Diagram(plant, ["c", "a"]).at(w)
    assert loop.structure.sizes == (
        (2, 2, True),
        (2, 2, False),
        (2, 3, False),
        (2, 2, False),
        (1, 1, False),
        (5, 4, False),
    )
    Di, Dz, Dy, Da, Dc = (
        0.7 * np.eye(2),
        *(rng.normal(size=shape) for shape in [(2, 2), (2, 3), (2, 2), (1, 1)]),
    )
    d, noise, common, u = rng.normal(size=2), rng.normal(size=2), rng.normal(size=1), rng.normal(size=2)

    G, real_u = p.response(w)[0], u + Wi.response(w) * (Di @ u)
    from_u, from_d = G[:, :2] @ real_u, G[:, 2:] @ ([2, 3] * d)
    z = (np.eye(2) + 0.3 * Dz) @ (from_u + from_d)[:2]
    y = (
        (from_u + from_d)[[4, 2]]
        + [0.3, 0.1] * (Dy @ from_d[2:])
        + 0.4 * Da @ real_u
        + 0.1 * noise
        + 0.6 * common
    )
    expected = np.concatenate([Wp.response(w) * z, 0.7 * u, y, np.exp(-5j * w) * (1 + 0.5 * Dc[0]) * z[1]])

    delta, P = (
        sp.block_diag(Di, Dz, Dy, Da, Dc).value,
        np.block([[loop.R[0], loop.U[0]], [loop.V[0], loop.Gyu[0]]]),
    )
    closed = P[10:, 9:] + P[10:, :9] @ delta @ np.linalg.solve(np.eye(10) - P[:10, :9] @ delta, P[:10, 9:])
    assert closed @ np.concatenate([d, noise, common, u]) == pytest.approx(expected)


def test_the_state_space_form_has_the_same_response():
    diagram, grid = Diagram(shell.plant(), ["TT", "IRT"]), np.array([0, 1e-3, 3e-3])
    loop = diagram.at(grid)
    expected = np.block([[loop.R, loop.U], [loop.V, loop.Gyu]])
    assert frequency_response(diagram.state_space(), grid) == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_a_sampled_table_has_the_exact_step_response():
    p = random_plant(2, delay=3)
    p = p.replace(time_constant=p.time_constant * (1 - np.eye(5, 4)))
    s = p.sampled(0.5)
    B, C, D = np.hstack([s.B, s.Bd]), np.vstack([s.Cz, s.C]), np.block([[s.Dz, s.Dzd], [s.D, s.Dd]])
    x = 0 * B
    for k in range(12):
        since = 0.5 * k - p.delay
        expected = (
            p.gain * (since > 0) * (1 - np.exp(-np.maximum(since, 0) / np.maximum(p.time_constant, 1e-12)))
        )
        assert C @ x + D == pytest.approx(expected, abs=1e-12)
        x = s.A @ x + B


def test_the_general_tools_lie_below_the_best_estimator():
    plant, names = column.with_uncertainty("B").replace(Wp=25), ["T14", "T16"]
    best = sp.robust_estimator(plant, measurements=names).error
    values = sp.screen(plant.replace(Wp=25 / best * 0.999), sets=[names], frequencies=0).values.iloc[0]
    assert values["full_information"] < 1e-3 < values["full_control"] < values["two_block"]
    assert 0.999 <= values["two_block"] < 1
    removed = sp.screen(plant.replace(Wp=25 / best * 1.001), sets=[names], frequencies=0).table.iloc[0]
    assert (removed["verdict"], removed["test"], removed["frequency"]) == ("removed", "two_block", 0)


@pytest.mark.parametrize("seed", range(3))
def test_no_general_tool_exceeds_mu_of_a_controller(seed):
    errors = [
        sp.Uncertainty("input", 0.1),
        sp.Uncertainty("output", 0.1, structure=["independent", "repeated"][seed % 2]),
    ]
    plant, grid = (
        sp.UncertainPlant(random_plant(seed), uncertainty=errors, Wp=0.3, Wn=0.3, Wu=0.2),
        [0, 0.1, 1],
    )
    for test in ("two_block", "full_control", "full_information"):
        value = sp.screen(plant, sets=[["a", "b"]], tests=[test], frequencies=grid).table["value"].iloc[0]
        for F in (0.0, 0.5, 1.0):
            assert (
                0
                < value
                <= sp.robust_performance(plant, measurements=["a", "b"], filter=F, frequencies=grid).upper
            )


def test_without_model_error_the_tools_give_the_projection_error():
    p = sp.FirstOrderPlant(
        gain=[[1, 1, 0.5], [0, 1, -1]],
        outputs=["z"],
        measurements=["y"],
        inputs=["u"],
        disturbances=["d", "e"],
    )
    values = sp.screen(sp.UncertainPlant(p, Wp=0.5), 1).values.iloc[0]
    assert [values["two_block"], values["full_control"]] == pytest.approx([0.5 * 1.5 / np.sqrt(2)] * 2)


def test_large_weights_do_not_remove_sets_that_are_robust():
    result = sp.screen(
        shell.plant(), sets=shell.SETS[1:3], tests=["full_control"], frequencies=[0, 2e-6, 1e-5]
    )
    assert len(result.kept) == 2


def test_integral_action_has_the_nominal_error_whatever_the_input_error():
    p = random_plant(3)
    G = p.gain
    nominal = np.linalg.norm(G[:2, 2:] - G[:2, :2] @ np.linalg.solve(G[2:4, :2], G[2:4, 2:]), 2)
    plant = sp.UncertainPlant(p, uncertainty=sp.Uncertainty("input", 0.2), Wp=0.9 / nominal)
    table = sp.screen(plant, sets=[["a", "b"], ["a", "b", "c"]], tests=["integral"]).table
    assert table["value"].tolist() == [pytest.approx(0.9, rel=1e-4), np.inf]
    assert table["verdict"].tolist() == ["kept", "removed"]


def test_a_static_controller():
    plant = sp.UncertainPlant(sp.DynamicPlant(A=-1, B=1, Bd=1, C=1), uncertainty=sp.Uncertainty("input", 0.1))
    result = sp.robust_performance(plant, controller=[[-2]], kind="worst_case_gain", frequencies=0)
    assert result.upper == pytest.approx(1 / (1 + 2 * 0.9))


def test_the_grid_avoids_poles_on_the_axis():
    for A in ([[0, 1], [-1, 0]], [[0, 1], [0, -1]]):
        plant = sp.UncertainPlant(sp.DynamicPlant(A=A, B=[[0], [1]], Bd=[[0], [1]], C=[[1, 0]]), Wn=0.1)
        assert sp.screen(plant, 1).table["value"].tolist() == [pytest.approx(0.1, rel=1e-3)]
        with pytest.raises(sp.InputError, match="Leave"):
            sp.screen(plant, 1, frequencies=[0, 1])


def test_the_indicators():
    table = sp.screen(column.with_uncertainty("A"), sets=[["T1", "T3"], ["T1", "T3", "T14"]], tests=[])
    three, two = (table.indicators.iloc[k] for k in range(2))
    assert [two["projection_error"], two["condition_number"]] == pytest.approx(
        [0.0804027, 7.9603501], rel=1e-6
    )
    G = column.plant().plant.gain[[2, 3, 5], 2:]
    search = minimize(lambda x: np.linalg.cond(np.exp([0, *x])[:, None] * G), [0, -1], method="Nelder-Mead")
    assert three["scaled_condition"] == pytest.approx(search.fun, rel=1e-4)
    square = sp.screen(shell.plant(), 2, tests=[]).indicators
    assert (square["rga_norm"] - 1 <= square["scaled_condition"]).all()
    assert (square["scaled_condition"] <= square["condition_number"]).all()


def test_the_dead_time_bound_is_the_gain_of_an_integrator_over_the_delay():
    p = sp.FirstOrderPlant(
        gain=[[1, 1e6], [0, 1]], time_constant=[[0, 1e6], [0, 0]], delay=[[1, 0], [0, 2]],
        outputs=["z"], measurements=["y"], inputs=["u"], disturbances=["d"],
    )  # fmt: skip
    row = sp.screen(sp.UncertainPlant(p), 1).table.iloc[0]
    assert (row["test"], row["verdict"]) == ("dead_time", "removed")
    assert 0.999 * 6 / np.pi < row["value"] < 6 / np.pi


def test_the_loop_shaping_limits_are_tight():
    plant, grid = sp.read_plant(FILE), [0.01, 3.0]
    result = sp.loop_shaping_bounds(plant, measurements=["T1"], frequencies=grid)
    (closed, near_one), (near_zero, _) = result.table.to_numpy()
    assert closed == 0
    assert result.feasible
    for w, centre, limit in ((0.01, 1, near_one), (3.0, 0, near_zero)):
        loop = Diagram(plant, ["T1"]).at(np.array([w]))
        F = centre + limit * np.exp(2j * np.pi * np.arange(200) / 200)
        M = loop.closed(-F[:, None, None] * loop.Gzd / loop.Gyd / loop.Gzu)
        assert 0.98 < sp.mu(M, loop.structure).upper < 1 + 1e-4
    assert len(result.plot().axes[0].lines) == 2


def test_a_solver_failure_leaves_a_set_undecided(monkeypatch):
    def fail(*arguments):
        raise sp.SolverError("it broke")

    plant, options = (
        column.plant().replace(Wp=100),
        {"sets": [["T1"]], "tests": ["full_control"], "frequencies": 0},
    )
    assert sp.screen(plant, **options).table["verdict"].tolist() == ["removed"]
    monkeypatch.setattr(Clarabel, "optimize", fail)
    result = sp.screen(plant, **options)
    assert (result.table["verdict"].tolist(), result.status, result.kept) == (["undecided"], "feasible", [])
    assert "it broke" in result.notes[0]


def test_cheap_tests_come_first_and_an_executor_changes_nothing():
    plant, options = (
        pickle.loads(pickle.dumps(column.plant())),
        {"tests": ["two_block", "lqg"], "frequencies": [0, 0.1]},
    )
    alone = sp.screen(plant, 2, required=["T14"], **options)
    assert list(alone.values) == ["lqg", "two_block"]
    assert alone.values["two_block"].isna().tolist() == (alone.values["lqg"] > 1).tolist()
    assert sorted(alone.table["selected"]) == [("T1", "T14"), ("T14", "T16"), ("T3", "T14"), ("T8", "T14")]
    with ThreadPoolExecutor(1) as pool:
        assert sp.screen(plant, 2, required=["T14"], executor=pool, **options).table.equals(alone.table)
    assert len(alone.plot().axes[0].patches) == 4


def test_the_command_reads_a_file():
    rows = sosc_json("screen", FILE, "-n", 1, "--tests", "lqg,two-block", "--frequencies", "1e-2:1:5")[
        "table"
    ]
    assert [(row["selected"], row["verdict"]) for row in rows] == [
        (["T1"], "kept"),
        (["T3"], "removed"),
        (["T2"], "removed"),
    ]
    assert rows[0]["value"] < 1 < rows[1]["value"] < rows[2]["value"]
    assert (
        "1 of 2 sets kept"
        in sosc("screen", "column-a", "--set", "T7,T35", "--set", "T1,T41", "--tests", "lqg").stdout
    )
    for wrong in (["-n", 1, "--frequencies", "0:1"], ["--set", "T9"], [], ["-n", 1, "--tests", "lgq"]):
        assert sosc("screen", FILE, *wrong).exit_code == 2


@pytest.mark.slow
def test_worker_processes_give_the_same_table():
    arguments = "screen", FILE, "-n", 1, "--filter", 2
    assert sosc_json(*arguments, "--jobs", 2)["table"] == sosc_json(*arguments)["table"]


def test_a_file_may_hold_state_space_matrices(tmp_path):
    fields = {
        "A": [[-1]],
        "B": [[1]],
        "Bd": [[2]],
        "C": [[1]],
        "Wn": 0.5,
        "uncertainty": {"kind": "input", "weight": 0.1},
    }
    (file := tmp_path / "plant.json").write_text(json.dumps(fields))
    gain = sp.robust_performance(sp.read_plant(file), filter=0, kind="worst_case_gain")
    assert gain.upper == pytest.approx(2)
    for change, message in (
        ({"gain": 1}, "either gain"),
        ({"uncertainty": [{"kind": "input", "weight": 1, "struct": 1}]}, "Did you mean 'structure'"),
    ):
        file.write_text(json.dumps(fields | change))
        with pytest.raises(sp.InputError, match=message):
            sp.read_plant(file)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: sp.Weight(1, [1, -2]), "weight .* is unstable: it has a pole at 2"),
        (lambda p: sp.UncertainPlant(p, Wp=control.tf(1, [1, 0])), "Wp: .* is unstable: it has a pole at 0"),
        (lambda p: sp.Weight([1, 1]), "improper"),
        (lambda p: sp.UncertainPlant(p, Wd=[1, 2, 3]), "Wd has 3 entries"),
        (lambda p: sp.UncertainPlant(p, Wn={"a": 1}), "nothing is given for measurement b, c"),
        (lambda p: sp.UncertainPlant(p, analysers={"z3": 1}), "unknown output 'z3'"),
        (lambda p: sp.UncertainPlant(p, uncertainty=sp.Uncertainty("output", 1, on="analysers")), "has none"),
        (lambda p: sp.Uncertainty("inputs", 0.1), "Did you mean 'input'"),
        (lambda p: p.replace(delay=-1), r"delay\[z1, u1\] is negative"),
        (lambda p: sp.screen(p, 1), "Expected an UncertainPlant"),
        (lambda p: sp.screen(sp.UncertainPlant(p), 4), "only 3 measurements"),
        (lambda p: sp.screen(sp.UncertainPlant(p), 0), "no analysers"),
        (lambda p: sp.screen(sp.UncertainPlant(p), 1, required=["a", "b"]), "no set to test"),
        (lambda p: sp.screen(sp.UncertainPlant(p), 1, tests=["imc"]), "needs a filter"),
        (
            lambda p: sp.screen(sp.UncertainPlant(sp.DynamicPlant(A=1, B=1, Bd=1, C=1)), 1, tests="lqg"),
            "stable plant",
        ),
        (lambda p: sp.robust_performance(sp.UncertainPlant(p)), "either a controller"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(sp.InputError, match=message):
        call(random_plant(0))


def test_the_unit_of_a_sensor_does_not_change_a_verdict():
    def value(pascals):
        gain = [[2e-3, 1e-3], [1.5e4 / pascals, 1e4 / pascals], [6, 0.5]]
        plant = sp.FirstOrderPlant(
            gain=gain, time_constant=120, outputs=["x"], measurements=["P", "T"], inputs=["u"],
            disturbances=["d"],
        )  # fmt: skip
        errors = [sp.Uncertainty("input", 0.2), sp.Uncertainty("output", 0.05)]
        uncertain = sp.UncertainPlant(plant, uncertainty=errors, Wp=2e3, Wn=[500 / pascals, 0.05])
        return sp.screen(uncertain, 2, tests=["lqg"]).table["value"].iloc[0]

    assert value(1) == pytest.approx(value(1e5), rel=1e-4)
