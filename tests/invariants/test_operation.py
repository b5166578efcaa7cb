import math
from functools import partial

import numpy as np
import pytest

import sosc_pyomo as sp
from sosc_pyomo.casestudies import reversible_cstr, waste_incineration
from tests.invariants.plants import random_plant


def thermostat(dwell):
    transitions = [("low", "high", lambda s: s["x"] > 1), ("high", "low", lambda s: s["x"] < 0)]
    return sp.Switching(transitions, start="low", dwell=dwell)


def test_a_condition_must_hold_for_the_dwell_time_without_a_break():
    switching = thermostat(2)
    regions = [switching.step(time, {"x": x}) for time, x in enumerate([2, 2, 0.5, 2, 2, 2, -1, -1, -1])]
    assert regions == ["low"] * 5 + ["high"] * 3 + ["low"]
    assert switching.history == [(5, "low", "high"), (8, "high", "low")]


@pytest.mark.parametrize("seed", range(5))
def test_switches_are_never_closer_than_the_dwell_time(seed):
    switching = thermostat(3)
    for time, x in enumerate(np.random.default_rng(seed).normal(0.5, 5, 500)):
        switching.step(time, {"x": x})
    assert np.diff([time for time, *_ in switching.history]).min() > 3


def test_switching_names_its_faults():
    with pytest.raises(sp.InputError, match="needs the signal 'x'"):
        thermostat(0).step(0, {})
    with pytest.raises(sp.InputError, match="Unknown start"):
        sp.Switching([("a", "b", bool)], start="c")
    with pytest.raises(sp.InputError, match="A transition is"):
        sp.Switching([("a", "b")], start="a")
    switching = thermostat(0)
    switching.step(1, {"x": 0})
    with pytest.raises(sp.InputError, match="backward"):
        switching.step(0, {"x": 0})


def run(tracker, cost, samples):
    values = [tracker.value]
    for _ in range(samples):
        values.append(tracker.step(cost(values[-1])))
    return np.array(values)


@pytest.mark.parametrize("seed", range(3))
def test_one_full_step_solves_a_quadratic_and_a_limit_shortens_it(seed):
    plant, best = random_plant(seed), np.array([3.0, -8.0])

    def cost(u):
        return (u - best) @ plant.Juu @ (u - best) / 2

    free = run(sp.NCOTracker(plant, start=0, perturbation=1e-6, max_step=100, damping=1), cost, 3)
    assert free[-1] == pytest.approx(best, abs=1e-4)
    limited = run(sp.NCOTracker(plant, start=0, perturbation=1e-6, max_step=1, damping=1), cost, 30)[::3]
    assert limited[1] == pytest.approx(best / 8, abs=1e-4)
    assert np.abs(np.diff(limited, axis=0)).max() <= 1 + 1e-12
    assert limited[-1] == pytest.approx(best, abs=1e-4)


def test_on_setpoints_the_inputs_move_as_they_would_alone():
    plant = random_plant(0)
    H = sp.combine(plant).H
    gain, tuning = H.to_numpy() @ plant.Gy, {"start": 0, "perturbation": 0.01, "max_step": 0.5}

    def cost(u):
        return np.cosh(u - [1, 2]).sum()

    alone = run(sp.NCOTracker(plant, **tuning), cost, 12)
    on_top = run(sp.NCOTracker(plant, H=H, **tuning), lambda c: cost(np.linalg.solve(gain, c)), 12)
    assert on_top == pytest.approx(alone @ gain.T)


def test_the_tracker_finds_an_optimum_on_its_limit_and_never_passes_it():
    Juu = np.array([[2.0, 1.0], [1.0, 2.0]])
    tracker = sp.NCOTracker(Juu, start=0, perturbation=1e-5, max_step=1, upper=[1, 9])
    values = run(tracker, lambda u: (u - 3) @ Juu @ (u - 3) / 2, 120)
    assert values[:, 0].max() <= 1
    assert values[-1] == pytest.approx([1, 4], abs=1e-3)


def test_a_lost_reading_starts_the_cycle_again():
    tracker = sp.NCOTracker(1.0, start=2, perturbation=0.1, max_step=1)
    assert [tracker.step(cost).item() for cost in (5.0, math.nan, 5.0)] == [2.1, 2.0, 2.1]
    with pytest.raises(sp.InputError, match="above zero"):
        sp.NCOTracker(1.0, start=0, perturbation=0, max_step=1)


def ranking(scenario):
    profits = {
        name: reversible_cstr.simulate(name, scenario)["profit"].mean() for name in reversible_cstr.STRATEGIES
    }
    return sorted(profits, key=profits.get, reverse=True)


@pytest.mark.parametrize(("ramp", "place"), [(100, 3), (150, 2), (300, 1)])
def test_the_ranking_for_expected_disturbances(ramp, place):
    expected = ["self-optimizing", "both", "NCO tracking"]
    expected.insert(place, "constant input")
    assert ranking(partial(reversible_cstr.changing_feed, ramp=ramp)) == expected


def test_the_ranking_for_an_unexpected_disturbance():
    assert ranking(reversible_cstr.changed_kinetics) == [
        "NCO tracking",
        "both",
        "constant input",
        "self-optimizing",
    ]
    best = sp.operating_point(reversible_cstr.plant(energy=1.03 * reversible_cstr.E2))
    last = reversible_cstr.simulate("both", reversible_cstr.changed_kinetics).iloc[-1]
    assert last["profit"] == pytest.approx(best.objective, abs=1e-4)


@pytest.mark.parametrize("cold", [0.3, 0.98, 1.02, 4.0])
def test_the_exchanger_is_equation_a_3(cold):
    beta, gamma = cold, math.exp(-2.0 * (1 - 1 / cold))
    printed = np.array([[gamma * (1 - beta), beta * (gamma - 1)], [gamma - 1, 1 - beta]]) / (gamma - beta)
    assert waste_incineration.exchanger(2.0, 1.0, cold) == pytest.approx(printed)


def test_the_balanced_exchanger_has_the_effectiveness_of_its_transfer_units():
    assert waste_incineration.exchanger(2.0, 1.0, 1.0) == pytest.approx(np.array([[1, 2], [2, 1]]) / 3)


def test_the_waste_plant_passes_through_its_regions_and_back():
    switching, idle = sp.casestudies.load("waste-incineration"), {"u1": 50, "u4": 50, "u5": 50, "u7": 50}
    events = [{"u4": 100}, {"u5": 0}, {"u1": 0}, {"u7": 0}, {"u1": 95}, {"u5": 100}]
    for minute in range(24):
        switching.step(minute, idle | events[minute // 4])
    assert [to for *_, to in switching.history] == ["beta", "gamma", "delta", "gamma", "beta", "alpha"]
