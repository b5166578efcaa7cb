"""Every selection formulation on every solver that takes it."""

import numpy as np
import pytest

import sosc_pyomo as sp
from tests.selection.oracle import (
    enumerate_subsets,
    from_outside,
    loss_of,
    precise_loss,
    random_plant,
    random_rules,
)
from tests.support import solvers

GENERAL = solvers("scip", "gurobi", "mosek")
ROUTES = [
    pytest.param(
        {"formulation": formulation, "solver": solver.values[0]},
        marks=solver.marks,
        id=f"{formulation}-{solver.values[0]}",
    )
    for formulation in ("big_m", "perspective")
    for solver in [*GENERAL, *solvers("sosc_bnb")]
] + [pytest.param({}, id="auto")]
TABLE_4_1 = {
    2: (0.543703, "T12 T30"),
    3: (0.439491, "T12 T30 T31"),
    4: (0.341409, "T11 T12 T30 T31"),
    5: (0.283236, "T12 T13 T21 T29 T30"),
    6: (0.245869, "T12 T13 T21 T29 T30 T31"),
    10: (0.162319, "T10 T11 T12 T13 T21 T29 T30 T31 T32 T33"),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("n", [4, 10, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 3, 5, 6))])
def test_column_a(column_a, n, route):
    result = sp.select(column_a, n, **route)
    loss, subset = TABLE_4_1[n]
    assert (result.status, result.selected) == ("optimal", tuple(subset.split()))
    assert result.loss == pytest.approx(loss, abs=5e-7)
    assert loss_of(column_a, result.H) == pytest.approx(result.loss, rel=1e-9)


@pytest.mark.parametrize("route", ROUTES)
def test_evaporator(evaporator, route):
    result = sp.select(evaporator, 2, **route)
    assert result.selected == ("F3", "F200")
    assert result.loss == pytest.approx(56.026, abs=5e-4)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(k, marks=pytest.mark.slow) for k in range(6, 30))]
)
def test_against_enumeration(seed, route):
    plant = random_plant(seed, ny=7, nu=1 + seed % 3)
    n, rules = random_rules(seed, plant, 3) if seed % 3 else (3, {})
    expected = enumerate_subsets(plant, n, **rules)[:2]
    if not expected:
        with pytest.raises(sp.InfeasibleError):
            sp.select(plant, n, **rules, **route)
        return
    result = sp.select(plant, n, best=2, **rules, **route)
    assert result.status == "optimal"
    assert result.ranking["selected"].tolist() == [names for _, names in expected]
    assert result.ranking["loss"].tolist() == pytest.approx([loss for loss, _ in expected], rel=1e-9)
    assert result.bound <= expected[0][0] * (1 + 1e-12)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_order_and_units_do_not_matter(evaporator, factor, route):
    random = np.random.default_rng(0)
    order = random.permutation(10)
    y, u = np.where(random.random(10) < 0.5, factor, 1.0)[order], np.array([1.0, factor])
    changed = sp.SteadyStatePlant(
        Gy=y[:, None] * evaporator.Gy[order] * u,
        Gyd=y[:, None] * evaporator.Gyd[order],
        Juu=factor * evaporator.Juu * np.outer(u, u),
        Jud=factor * evaporator.Jud * u[:, None],
        Wd=evaporator.Wd,
        Wn=y * evaporator.Wn[order],
        measurements=np.array(evaporator.measurements)[order],
    )
    loss, names = enumerate_subsets(evaporator, 4)[0]
    result = sp.select(changed, 4, **route)
    assert (result.status, set(result.selected)) == ("optimal", set(names))
    assert result.loss == pytest.approx(factor * loss, rel=1e-9)


def degenerate_plants():
    plant = random_plant(5, ny=6)
    twins = [0, 0, 1, 2, 3, 3]
    no_gain = np.array([0, 0, 1, 1, 1, 1])[:, None]
    return {
        "zero noise": (plant.replace(Wn=0), 3),
        "zero noise and zero loss": (plant.replace(Wn=0), 4),
        "one exact sensor": (plant.replace(Wn=plant.Wn * [1, 1, 0, 1, 1, 1]), 3),
        "tiny noise": (plant.replace(Wn=plant.Wn * [1, 1e-6, 1e-6, 1, 1e-3, 1]), 3),
        "duplicates": (plant.replace(Gy=plant.Gy[twins], F=plant.F[twins], Wn=0.3), 3),
        "no gain": (plant.replace(Gy=plant.Gy * no_gain, F=plant.F), 3),
        "dead sensors": (plant.replace(Gy=plant.Gy * no_gain, F=plant.F * no_gain, Wn=[0, 1, 1, 1, 1, 1]), 5),
        "one input": (random_plant(5, ny=6, nu=1), 1),
        "no disturbance": (sp.SteadyStatePlant(Gy=plant.Gy, Juu=plant.Juu, Wn=plant.Wn), 3),
    }


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", degenerate_plants())
def test_degenerate_plants(name, route):
    plant, n = degenerate_plants()[name]
    if route.get("solver") == "mosek" and plant.Wn.min() < 1e-5:
        pytest.skip("MOSEK has no SOS constraints")
    result = sp.select(plant, n, **route)
    assert result.status == "optimal"
    assert result.loss == pytest.approx(enumerate_subsets(plant, n, evaluate=precise_loss)[0][0], 1e-6, 1e-20)


@pytest.mark.parametrize("solver", [*GENERAL, "auto"])
def test_correlated_noise_and_disturbances(solver):
    random = np.random.default_rng(2)
    plant = random_plant(2, ny=7, Wn=0.3 * random.standard_normal((7, 7)), Wd=random.standard_normal((2, 2)))
    loss, names = enumerate_subsets(plant, 3)[0]
    result = sp.select(plant, 3, solver=solver)
    assert (result.status, result.selected) == ("optimal", names)
    assert result.loss == pytest.approx(loss, rel=1e-9)


@pytest.mark.parametrize("name", ["evaporator_pysoc", "c4_isomerization", "random_40x15_pysoc"])
def test_plants_of_other_projects(name):
    plant, expected = from_outside(name)
    for row in expected["enumerated"]:
        for kind, key in (("average", "frobenius"), ("worst_case", "worst_case")):
            result = sp.select(plant, row["n"], loss=kind)
            assert result.status == "optimal"
            assert result.loss == pytest.approx(row[key], rel=1e-6)
    # Some of the listed subsets are singular but for rounding, so their losses have few correct digits.
    for row in (row for row in expected["published"] if row["computed"] < 1e9):
        H = sp.combine(plant, measurements=row["subset"]).H
        kind = "uniform" if row["loss"] == "uniform_average" else row["loss"]
        assert sp.loss(plant, H, kind=kind) == pytest.approx(row["computed"], rel=1e-6)


@pytest.mark.parametrize("solver", GENERAL[:2])
@pytest.mark.parametrize("n", [3, 4, 5])
@pytest.mark.slow
def test_noise_over_six_decades_on_general_solvers(n, solver):
    plant, expected = from_outside("c4_isomerization")
    optimum = next(row["frobenius"] for row in expected["enumerated"] if row["n"] == n)
    result = sp.select(plant, n, solver=solver, time_limit=30)
    assert result.bound is None or result.bound <= optimum * (1 + 1e-6)
    assert result.loss == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("solver", GENERAL)
def test_a_given_M(evaporator, solver):
    optimum = enumerate_subsets(evaporator, 3)[0][0]
    large = sp.select(evaporator, 3, M=1000, solver=solver)
    assert (large.status, large.notes) == ("optimal", ())
    assert large.loss == pytest.approx(optimum)

    unproved = sp.select(evaporator, 3, M=150, solver=solver)
    assert unproved.loss == pytest.approx(optimum)
    assert unproved.status == "feasible"
    assert "may have cut off" in unproved.notes[0]

    small = sp.select(evaporator, 3, M=3, solver=solver)
    assert small.status == "feasible"
    assert "cut off the optimum" in small.notes[0]
    assert small.bound <= optimum < small.loss

    with pytest.raises(sp.InfeasibleError, match="M = 0.001 may be too small"):
        sp.select(evaporator, 3, M=1e-3, solver=solver)


def test_a_general_solver_out_of_time_still_answers(column_a):
    result = sp.select(column_a, 5, solver="scip", time_limit=0)
    assert (result.status, len(result.selected)) == ("feasible", 5)
    assert 0 < result.bound <= 0.283236 < result.loss + 1e-6
