import json

import numpy as np
import pytest

import sosc_pyomo as sp
from tests.nonlinear.models import quadratic, toy

THREE = ["F2", "F100", "F200"]


def test_on_a_quadratic_problem_refining_finds_the_exact_local_combination():
    plant, expected = quadratic(2)
    result = sp.refine(plant, np.random.default_rng(0).normal(size=(2, 5)), samples=30)
    best = sp.combine(sp.linearize(plant))
    assert result.start_loss > 2 * best.loss
    assert [result.loss, sp.loss(expected, result.H)] == pytest.approx([best.loss] * 2, rel=1e-7)
    assert list(result.setpoints) == pytest.approx(list(result.H.sum(axis=1)), abs=1e-6)


def test_refining_moves_the_setpoint_to_the_known_optimum():
    # With u held, E (u - d - d^2)^2 is least at u = E d^2 = Wd^2.
    plant = toy(lambda m: (m.u - m.d - m.d**2) ** 2, Wd=0.5, Wn=0)
    result = sp.refine(plant, ["y4"], samples=20)
    assert result.setpoints["c1"] == pytest.approx(0.25)
    assert result.start_loss - result.loss == pytest.approx(0.25**2)
    again = sp.validate(plant, result, method="corners")
    assert again.loss == pytest.approx(0.25)
    assert again.table["local_average"].iloc[0] == pytest.approx(0.25 + 0.25**2)


def test_the_refined_evaporator_design_is_no_worse_on_unseen_scenarios():
    plant = sp.casestudies.load("evaporator", sp.NonlinearPlant)
    local = sp.linearize(plant)
    start = sp.combine(local, measurements=THREE)
    refined = sp.refine(plant, start, samples=100)
    assert refined.loss < refined.start_loss
    table = sp.validate(plant, {"local": start, "refined": refined}, seed=99).table
    assert table["average"]["refined"] < table["average"]["local"]
    assert table["failed"].sum() == 0
    assert json.dumps(refined.to_dict(), allow_nan=False)
    assert len(refined.plot().axes) == 2


def test_refining_buys_nothing_with_violations():
    plant = toy(Wn=0)
    plant.model.u.setub(0.1)
    free = sp.refine(toy(Wn=0), [{"y2": 1, "y3": 1}], samples=40)
    bound = sp.refine(plant, [{"y2": 1, "y3": 1}], samples=40)

    def excess(design):
        d = np.linspace(-3, 3, 601)
        h2, h3 = design.H.iloc[0]
        u = (design.setpoints.iloc[0] + 5 * h3 * d) / (20 * h2 + 10 * h3)
        return np.average(np.maximum(u - 0.1, 0), weights=np.exp(-(d**2) / 2))

    start = excess(sp.evaluate(sp.linearize(plant), [{"y2": 1, "y3": 1}]))
    assert excess(free) > 5 * start
    assert excess(bound) < 1.5 * start


def test_structure_is_kept_and_the_best_of_several_is_chosen():
    plant, expected = quadratic(2)
    H = np.array([[1, 0.5, 0, 0, 0], [0, 0, 1, 0.5, 0.2]])
    structured = sp.refine(plant, H, keep_zeros=True, samples=20)
    assert ((structured.H.to_numpy() == 0) == (H == 0)).all()
    assert sp.combine(expected).loss < structured.loss < sp.loss(expected, H)
    subsets = [
        sp.combine(expected, measurements=names.split()) for names in ("y1 y2 y3", "y2 y4 y5", "y1 y3 y5")
    ]
    chosen = sp.refine(plant, subsets, samples=20)
    assert chosen.selected == min(subsets, key=lambda design: design.loss).selected


def test_with_no_time_the_start_is_returned():
    plant = sp.casestudies.load("evaporator", sp.NonlinearPlant)
    local = sp.linearize(plant)
    result = sp.refine(plant, measurements=THREE, samples=12, time_limit=0)
    assert result.loss == pytest.approx(result.start_loss)
    assert sp.loss(local, result.H) == pytest.approx(sp.combine(local, measurements=THREE).loss)
    with pytest.raises(sp.InputError, match="not both"):
        sp.refine(plant, THREE[:2], measurements=THREE)


@pytest.mark.slow
def test_the_refined_column_design_is_no_worse_on_unseen_scenarios():
    plant = sp.casestudies.load("column-a", sp.NonlinearPlant)
    start = sp.combine(sp.linearize(plant), measurements=["T11", "T12", "T30", "T31"])
    refined = sp.refine(plant, start, samples=100)
    table = sp.validate(plant, {"local": start, "refined": refined}, seed=99, samples=500).table
    assert table["average"]["refined"] < table["average"]["local"]


def test_no_uncertainty_at_all():
    assert sp.refine(toy(Wd=0, Wn=0), ["y2"]).loss == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
def test_a_fit_stays_near_its_feasible_start():
    plant = sp.casestudies.load("column-with-prices", sp.NonlinearPlant)
    result = sp.refine(plant, sp.select(sp.linearize(plant), 2), samples=8)
    assert "T9, T16, refined" in result.validation.table.index
