from itertools import combinations

import control
import numpy as np
import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from sosc_pyomo.casestudies.evaporator.backoff import PRINTED_C
from sosc_pyomo.formulations import backoff
from tests.backoff.plants import case, design, random_plant


def test_the_evaporator():
    printed = sp.back_off_sensors(case("evaporator").replace(C=PRINTED_C), 2, alpha=2)
    model = sp.back_off_sensors(case("evaporator"), 2, alpha=2)
    assert printed.selected == model.selected == ("X2", "T2")
    assert (printed.loss, model.loss) == pytest.approx((75.74, 77.15), abs=0.005)
    assert printed.status == model.status == "optimal"


@pytest.mark.parametrize("seed", [0, 1])
def test_the_filter_is_kalmans_and_perfect_sensors_are_the_state(seed):
    p = random_plant(seed)
    r, V = sp.back_off(p, measurements=p.measurements), np.diag(p.sigma_v**2)
    gain = (control.dlqe if p.dt else control.lqe)(p.A, p.G, p.C, p.Sigma_d, V)[0]
    assert np.allclose(p.A @ r.K if p.dt else r.K, gain)
    perfect = sp.back_off(p.replace(sigma_v=1e-8), measurements=p.measurements)
    assert r.loss > perfect.loss == pytest.approx(sp.back_off(p).loss, rel=1e-3)


@pytest.mark.parametrize(
    "plant",
    [case("evaporator"), random_plant(2), random_plant(1)],
    ids=["evaporator", "continuous", "discrete"],
)
def test_the_corrected_lmi_agrees_with_the_riccati_equation(plant):
    used = plant.measurements[::2]
    m = pyo.ConcreteModel()
    m.b = backoff.sensor_choice(plant, alpha=2)
    for name, use in m.b.use.items():
        use.fix(int(name in used))
    m.objective = pyo.Objective(expr=m.b.loss)
    expected = sp.back_off(plant, alpha=2, measurements=used).loss
    assert sp.solve(m).objective == pytest.approx(expected, rel=1e-3)
    assert m.b.result().measurements == used


@pytest.mark.parametrize("plant", [case("evaporator"), random_plant(1)], ids=["continuous", "discrete"])
def test_the_search_agrees_with_the_mixed_integer_sdp(plant):
    m = pyo.ConcreteModel()
    m.b = backoff.sensor_choice(plant, alpha=1)
    m.count = pyo.Constraint(expr=sum(m.b.use.values()) == 2)
    m.objective = pyo.Objective(expr=m.b.loss)
    sp.solve(m, solver="sosc_misdp")
    model, search = m.b.result(), sp.back_off_sensors(plant, 2, alpha=1)
    assert (model.measurements, model.loss) == (search.selected, pytest.approx(search.loss, rel=1e-4))


def enumerated(p, admits):
    losses = {}
    for size in range(1, p.ny + 1):
        for names in filter(admits, combinations(p.measurements, size)):
            try:
                losses[names] = sp.back_off(p, measurements=names, gap=1e-5).loss
            except sp.InfeasibleError:
                continue
    return sorted(losses.items(), key=lambda item: item[1])


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 8))]
)
def test_the_search_agrees_with_enumeration(seed):
    p = random_plant(seed, ny=4 if seed < 2 else 6)
    expected = enumerated(p, lambda names: len(names) == 2)[:3]
    r = sp.back_off_sensors(p, 2, best=3)
    assert r.ranking["selected"].tolist() == [names for names, _ in expected]
    assert r.ranking["loss"].tolist() == pytest.approx([loss for _, loss in expected], rel=1e-4)

    price = dict(zip(p.measurements, p.cost, strict=True))
    budget = price["y1"] + 4
    expected = enumerated(
        p, lambda s: sum(map(price.get, s)) <= budget and "y1" in s and not {"y2", "y3"} <= {*s}
    )
    r = sp.back_off_sensors(p, budget=budget, required=["y1"], groups=[sp.Group(["y2", "y3"], at_most=1)])
    assert (r.selected, r.loss) == (expected[0][0], pytest.approx(expected[0][1], rel=1e-4))
    assert r.gap < 1e-4


def test_no_set_will_do():
    p = case("evaporator")
    with pytest.raises(sp.InfeasibleError, match=r"excluded: X2, T2.*With P2, T3.*z_max\[X2\]"):
        sp.back_off_sensors(p, 2, alpha=2, excluded=["X2", "T2"])
    with pytest.raises(sp.InfeasibleError, match="rules together"):
        sp.back_off_sensors(p, 1, required=["X2", "T2"])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({}, "Give n"), ({"n": 5}, "only 4"), ({"budget": 1}, "price"), ({"n": 0}, "n must")],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(sp.InputError, match=message):
        sp.back_off_sensors(case("evaporator"), **keywords)


def test_a_plant_without_sensors_is_refused():
    with pytest.raises(sp.InputError, match="no measurements"):
        sp.back_off_sensors(design("furnace").plant, 1)


@pytest.mark.parametrize("how", ["fixed", "row", "price"])
def test_a_stable_plant_may_do_without_sensors(how):
    plant = sp.BackoffPlant(
        A=-1, B=1, Bd=1, Sigma_d=2, Zx=[[1], [0]], Zu=[[0], [1]], z_nominal=0, z_min=[-5, -4], z_max=[0, 4],
        Jx=-1, C=[[1], [1]], Wn=[0.5, 1],
    )  # fmt: skip
    m = pyo.ConcreteModel()
    m.b = backoff.sensor_choice(plant)
    count = sum(m.b.use.values())
    m.objective = pyo.Objective(expr=m.b.loss + 0.5 * count if how == "price" else m.b.loss)
    if how == "fixed":
        m.b.use.fix(0)
    if how == "row":
        m.none = pyo.Constraint(expr=count <= 0)
    sp.solve(m)
    # In open loop the standard deviation is 1.
    assert (m.b.result().selected, m.b.result().loss) == ((), pytest.approx(1, rel=1e-4))
