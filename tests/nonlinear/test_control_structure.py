import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from sosc_pyomo.formulations.nonlinear import closed_loop
from tests.support import sosc, sosc_json

GAINS = {"FB": (0.02, 2e-4), "TR": (0.5, 4e-3), "xA <= 0.12": (10.0, 0.1), "xE <= 0.3": (50.0, 0.5)}


@cache
def case(name):
    return sp.casestudies.load(name, sp.NonlinearPlant)


@cache
def structure(name, n, **options):
    return sp.control_structure(case(name), n, **options)


def figures(validation):
    return tuple(validation.table.iloc[0][["loss", "violations", "failed"]])


@pytest.mark.parametrize(
    ("name", "measurements", "loss"),
    [("evaporator", ["F2", "F100", "F200"], 11.2678), ("williams-otto", ["xB", "xG", "dp"], 0.1436)],
)
def test_selectors_reach_the_solution_of_the_complementarity_system(name, measurements, loss):
    design = sp.combine(sp.linearize(case(name)), measurements=measurements)
    built = sp.control_structure(case(name), design=design, limit_errors=0)
    validation = sp.validate(case(name), {"with": built, "without": design})
    assert figures(validation) == (pytest.approx(loss, abs=1e-4), 0, 0)
    without = validation.table.loc["without"]
    assert without["violations"] > 400
    assert without["average"] < loss < without["loss"]
    assert validation.shut_downs == (25 if name == "evaporator" else 0)


def test_allowing_for_the_change_of_the_gains_leaves_no_scenario_without_a_steady_state():
    built = structure("evaporator", 5, limit_errors=0)
    local = structure("evaporator", 5, limit_errors=0, allow_for_gain_changes=False)
    assert (built.selected, built.status) == (("F2", "F100", "F3", "F5", "F200"), "optimal")
    assert built.loss == pytest.approx(9.53957, abs=1e-4)
    validation = sp.validate(case("evaporator"), [built, local], seed=99)
    assert figures(validation) == (pytest.approx(8.689, abs=1e-3), 0, 0)
    assert validation.table["failed"].iloc[1] > 0


@pytest.mark.parametrize(("name", "n"), [("evaporator", 5), ("williams-otto", 3)])
def test_a_back_off_of_three_errors_keeps_the_limits_with_noisy_sensors(name, n):
    table = sp.validate(case(name), [structure(name, n), structure(name, n, back_off=0)]).table
    assert table["violations"].iloc[0] <= 2 < 100 < table["violations"].iloc[1]


def test_the_back_off_of_a_held_limit_is_priced_beside_the_loss():
    built = sp.control_structure(case("evaporator"), 3, limit_errors={"X2": 0.5}, back_off=1)
    assert built.back_off_cost == pytest.approx(105.5, abs=0.05)
    assert built.loss == pytest.approx(structure("evaporator", 3).loss)
    assert {"X2", "P2"} <= set(built.limit_sensors.index)


def test_a_plant_with_no_limit_in_reach_gets_no_selector():
    built = structure("column-a", 3)
    both = sp.validate(case("column-a"), [built, built.H], samples=10).table["loss"]
    assert (built.selectors, both.iloc[0]) == ((), pytest.approx(both.iloc[1], rel=1e-6))


def quadratic_plant(seed):
    """The cost u' Juu u / 2 + u' Jud d, and limits A u + B d <= room."""
    rng = np.random.default_rng(seed)
    nu, nd, ny = 2 + seed % 2, 2, 6
    root = rng.normal(size=(nu, nu))
    Juu, Jud = root @ root.T + np.eye(nu), rng.normal(size=(nu, nd))
    Gy, Gd = rng.normal(size=(ny, nu)), rng.normal(size=(ny, nd))
    A, B = rng.normal(size=(2, nu)), rng.normal(size=(2, nd))
    room = 0.7 * np.linalg.norm(B - A @ np.linalg.solve(Juu, Jud), axis=1)
    m = pyo.ConcreteModel()
    m.u, m.d = pyo.Var(range(nu), initialize=0.0), pyo.Param(range(nd), initialize=0.0, mutable=True)
    u, d = np.array(list(m.u.values()), dtype=object), np.array(list(m.d.values()), dtype=object)
    m.cost = pyo.Objective(expr=u @ Juu @ u / 2 + u @ Jud @ d)
    m.limit = pyo.Constraint(range(2), rule=lambda _, k: A[k] @ u + B[k] @ d <= room[k])
    plant = sp.NonlinearPlant(
        m, inputs=list(m.u.values()), disturbances=list(m.d.values()),
        measurements={f"y{j}": Gy[j] @ u + Gd[j] @ d for j in range(ny)}, Wd=1.0, Wn=0.2,
    )  # fmt: skip
    return plant, Juu, Jud, Gy, Gd, A, B, room


def least_point(P, q, A, b):
    """The minimum of u' P u / 2 + q' u with A u <= b, by trying every active set."""
    for active in (list(rows) for size in range(3) for rows in combinations(range(2), size)):
        kkt = np.block([[P, A[active].T], [A[active], np.zeros((len(active),) * 2)]])
        u, prices = np.split(np.linalg.solve(kkt, np.concatenate([-q, b[active]])), [len(q)])
        if (prices >= -1e-10).all() and (A @ u <= b + 1e-10).all():
            return u
    raise AssertionError("Two independent limits can always be kept.")


@pytest.mark.parametrize("seed", range(8))
def test_on_a_quadratic_plant_every_limit_holds_and_no_scenario_loses_more_than_its_local_loss(seed):
    plant, Juu, Jud, Gy, Gd, A, B, room = quadratic_plant(seed)
    built = sp.control_structure(plant, len(Juu) + 1, limit_errors=0)
    validation = sp.validate(plant, built, samples=60, seed=seed)
    assert (len(built.selectors), set(validation.scenarios["outcome"])) == (2, {"solved"})
    H, rows = built.H.to_numpy(), built.plant.positions(built.selected)
    noise = validation.noise[list(built.selected)].to_numpy()
    for d, n, loss in zip(
        validation.disturbances.to_numpy(), noise, validation.scenarios["loss"], strict=True
    ):
        error = H @ (Gd[rows] @ d + n) - Jud @ d
        reached, best = (least_point(Juu, Jud @ d + e, A, room - B @ d) for e in (error, 0))
        expected = (reached @ Juu @ reached - best @ Juu @ best) / 2 + (reached - best) @ Jud @ d
        assert loss == pytest.approx(expected, rel=1e-6, abs=1e-8)
        assert loss <= error @ np.linalg.solve(Juu, error) / 2 + 1e-8
    assert H @ Gy[rows] == pytest.approx(Juu)


@pytest.mark.parametrize(("name", "n"), [("evaporator", 5), ("williams-otto", 3)])
def test_the_pyomo_model_of_the_closed_loop_has_the_steady_states_that_validate_finds(name, n):
    plant, built = case(name), structure(name, n)
    validation, overridden = sp.validate(plant, built, samples=8, seed=1), 0
    for k, d in validation.disturbances.iterrows():
        m, optimum = pyo.ConcreteModel(), pyo.ConcreteModel()
        noise = validation.noise.loc[k].to_dict()
        m.loop = closed_loop(plant, built, disturbances=d.to_dict(), noise=noise)
        optimum.plant = sp.formulations.nonlinear.steady_state(plant)
        optimum.plant.d.store_values(d.to_dict())
        loss = sp.solve(m, solver="ipopt").objective - sp.solve(optimum, solver="ipopt").objective
        assert loss == pytest.approx(validation.scenarios["loss"].iloc[k], rel=1e-4, abs=1e-4)
        read = [(pyo.value(m.loop.y[s.sensor]) + noise[s.sensor], s.setpoint) for s in built.selectors]
        overridden += any(value == pytest.approx(setpoint, rel=1e-5) for value, setpoint in read)
    assert overridden


def test_a_step_into_another_region_and_back_settles_at_the_steady_states_without_windup():
    plant, built = case("williams-otto"), structure("williams-otto", 3, limit_errors=0)
    m = pyo.ConcreteModel()
    m.loop = closed_loop(plant, built, disturbances={"FA": 1.8275 - 0.8})
    sp.solve(m, solver="ipopt")
    runs = {
        stay: sp.simulate_loops(
            plant, built, gains=GAINS, disturbances={"FA": -0.8}, step_back_at=stay, duration=stay + 2e4,
            points=int(stay / 100) + 201,
        )
        for stay in (2e4, 1e5)
    }  # fmt: skip
    returns = []
    for stay, run in runs.items():
        path, in_charge = run.inputs.droplevel(0), run.in_charge.droplevel(0)["TR"]
        for name in ("FB", "TR"):
            assert path[name].loc[: stay - 1].iloc[-1] == pytest.approx(m.loop.x[name].value, rel=1e-5)
            assert path[name].iloc[-1] == pytest.approx(path[name].iloc[0], rel=1e-5)
        assert in_charge.loc[: stay - 1].iloc[-1] == "xE <= 0.3" != in_charge.iloc[-1]
        returns.append(path["TR"].to_numpy()[-200:])
    # An integrator that had wound up would take longer after the longer stay.
    assert returns[0] == pytest.approx(returns[1], abs=0.02)
    assert runs[2e4].plot().axes


def test_refining_a_structure_keeps_its_selectors_and_lowers_the_loss():
    plant, built = case("williams-otto"), structure("williams-otto", 4, limit_errors=0)
    refined = sp.refine(plant, built, samples=60)
    assert [s.limit for s in refined.control_structure.selectors] == [s.limit for s in built.selectors]
    table = sp.validate(plant, {"refined": refined, "start": built}, samples=300, seed=7).table
    assert table["loss"]["refined"] < 0.95 * table["loss"]["start"]
    assert table["violations"].sum() == 0


def test_a_structure_is_pickled_and_workers_change_nothing():
    plant, built = case("evaporator"), structure("evaporator", 3)
    with ThreadPoolExecutor(2) as executor:
        spread = sp.validate(plant, pickle.loads(pickle.dumps(built)), samples=60, executor=executor)
    assert spread.scenarios.equals(sp.validate(plant, built, samples=60).scenarios)


def test_a_violation_never_lowers_the_loss():
    plant = case("williams-otto")
    validation = sp.validate(plant, sp.select(sp.linearize(plant), 3), samples=200)
    assert validation.table["average"].iloc[0] < 0 < validation.loss


def test_on_the_recycle_plant_a_ratio_beats_every_flow():
    local = sp.linearize(case("recycle"))
    assert [sp.loss(local, [name]) for name in ("L/F", "L")] == pytest.approx([0.68, 62.6], rel=1e-2)


def test_a_ratio_has_the_error_of_its_meters_and_adds_no_information():
    before = sp.linearize(case("evaporator"))
    after = sp.linearize(sp.with_ratios(case("evaporator"), ["F200", "F1"]))
    rows = before.positions(["F200", "F1"])
    (a, b), errors = before.nominal[rows], before.Wn[rows]
    assert np.linalg.norm(after.Wn[-1]) == pytest.approx(a / b * np.hypot(errors[0] / a, errors[1] / b))
    assert sp.combine(after).loss == pytest.approx(sp.combine(before).loss, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 3, "back_off": -1}, "back_off"),
        ({"n": 3, "limit_errors": {"P22": 1.0}}, "P22"),
        ({"n": 3, "design": ["F3", "F200"]}, "leave out n"),
        ({"design": [["F3", "F200"], ["F2", "F200"]]}, "one design"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(sp.InputError, match=message):
        sp.control_structure(case("evaporator"), **arguments)


def test_a_structure_is_refused_on_another_plant():
    with pytest.raises(sp.InputError, match="no limit of this plant"):
        sp.validate(case("williams-otto"), structure("evaporator", 3), samples=2)


def test_a_loop_has_no_term_that_is_only_rounding():
    structure = sp.control_structure(
        sp.casestudies.load("evaporator", sp.NonlinearPlant), design=["F3", "F200"]
    )
    assert structure.loop_H.loc["F200", "F3"] == 0
    assert "F3" not in structure.loops.loc["F200", "holds"]


def test_a_study_backs_off_by_the_errors_that_it_is_given():
    errors = {"X2": 0.5, "P2": 0.1}
    built = sp.study(case("evaporator"), 2, limit_errors=errors, samples=20).control_structure
    assert built.back_off_cost == pytest.approx(3 * 0.5 * 211.024, rel=1e-5)
    assert [each.setpoint for each in built.selectors] == pytest.approx([40.3])
    with pytest.raises(sp.InputError, match="P3"):
        sp.study(case("evaporator"), 2, limit_errors={"P3": 1})
    with pytest.raises(sp.InputError, match="no such model"):
        sp.study(sp.casestudies.load("evaporator"), 2, limit_errors=errors)


def test_the_commands_take_selectors():
    limited = ("evaporator", "-m", "F2,F100,F200", "--samples", "40")
    bare, kept = (sosc_json("validate", *limited, *flag)["table"] for flag in ([], ["--selectors"]))
    assert bare[0]["violations"] > 0 == kept[0]["violations"]
    assert "give --selectors too" in sosc("validate", *limited, "--limit-error", "P2=1").stderr
