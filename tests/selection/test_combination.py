"""Losses, the closed forms for H and their QPs, and the heuristics."""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import sosc_pyomo as sp
from tests.selection.oracle import errors, from_outside, loss_of, precise_loss, random_plant, textbook_loss
from tests.support import solvers

QP_SOLVERS = solvers("clarabel", "gurobi", "highs", "scip", "mosek")


@pytest.mark.parametrize("seed", range(10))
def test_losses_of_any_H(seed):
    plant = random_plant(seed, nu=1 + seed % 3)
    H = pd.DataFrame(
        np.random.default_rng(seed).standard_normal((plant.nu, 5)), columns=plant.measurements[:2:-1]
    )
    result = sp.evaluate(plant, H)
    assert sp.loss(plant, H) == result.average == pytest.approx(loss_of(plant, H))
    assert sp.loss(plant, H, kind="worst_case") == pytest.approx(loss_of(plant, H, "worst_case"))
    assert sp.loss(plant, H, kind="uniform") == pytest.approx(result.average / (3 * (5 + 2)))
    assert sp.loss(plant, H.reindex(columns=plant.measurements, fill_value=0).to_numpy()) == pytest.approx(
        result.loss
    )
    assert result.by_disturbance["d2"] == pytest.approx(loss_of(plant.replace(Wd=plant.Wd * [0, 1], Wn=0), H))
    only_y5 = plant.replace(Wd=0, Wn=plant.Wn * (np.arange(8) == 4))
    assert result.by_sensor["y5"] == pytest.approx(loss_of(only_y5, H))
    assert result.by_disturbance.sum() + result.by_sensor.sum() == pytest.approx(result.average)


def test_the_average_loss_is_the_mean_of_the_cost_given_up():
    plant, random = random_plant(0), np.random.default_rng(0)
    H = sp.combine(plant).H.to_numpy()
    d, noise = plant.Wd[:, None] * random.standard_normal((2, 200_000)), random.standard_normal((8, 200_000))
    u = -np.linalg.solve(H @ plant.Gy, H @ (plant.Gyd @ d + plant.Wn[:, None] * noise))
    miss = u + np.linalg.solve(plant.Juu, plant.Jud @ d)
    assert sp.loss(plant, H) == pytest.approx((miss * (plant.Juu @ miss)).sum(axis=0).mean() / 2, rel=0.01)


@pytest.mark.parametrize("kind", ["average", "worst_case"])
@pytest.mark.parametrize("seed", range(8))
def test_the_exact_local_method_for_any_noise(seed, kind):
    plant = random_plant(seed, ny=6, nd=3, Wn=np.random.default_rng(seed).choice([0, 1e-6, 1e-3, 0.5], 6))
    result = sp.combine(plant, measurements=plant.measurements[:5], loss=kind)
    assert result.status == "optimal"
    assert result.loss == pytest.approx(precise_loss(plant, range(5), kind), rel=1e-9, abs=1e-24)


@pytest.mark.parametrize("solver", QP_SOLVERS)
@pytest.mark.parametrize("method", ["exact_local", "null_space", "extended_null_space"])
def test_each_closed_form_solves_its_qp(evaporator, method, solver):
    closed, solved = (sp.combine(evaporator, method=method, solver=each) for each in ("auto", solver))
    assert (closed.solver, solved.solver) == ("closed form", solver)
    assert solved.loss == pytest.approx(closed.loss, rel=2e-3 if method == "null_space" else 1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_null_space_methods(seed):
    plant = random_plant(seed)
    plain, extended = (sp.combine(plant, method=method) for method in ("null_space", "extended_null_space"))
    for result in (plain, extended):
        assert result.H.to_numpy() @ plant.F == pytest.approx(0, abs=1e-10)
        assert result.status == "feasible"
        assert result.bound == pytest.approx(textbook_loss(plant, range(8)))
    gains = np.hstack([plant.Gy, plant.Gyd]) / plant.Wn[:, None]
    alstad = np.hstack([plant.Juu, plant.Jud]) @ np.linalg.pinv(gains) / plant.Wn
    assert extended.loss == pytest.approx(sp.loss(plant, alstad))
    assert extended.loss < plain.loss
    assert sp.combine(plant.replace(Wn=0), method="extended_null_space").loss < 1e-20


def test_too_few_measurements_for_a_null_space(evaporator):
    with pytest.raises(sp.InfeasibleError, match="nu \\+ nd = 5"):
        sp.combine(evaporator, measurements=["F2", "F100", "F200"], method="null_space")
    rows = evaporator.positions(["F2", "F100", "F200"])
    gains = np.hstack([evaporator.Gy, evaporator.Gyd])[rows] / evaporator.Wn[rows, None]
    H = np.hstack([evaporator.Juu, evaporator.Jud]) @ np.linalg.pinv(gains) / evaporator.Wn[rows]
    result = sp.combine(evaporator, measurements=["F2", "F100", "F200"], method="extended_null_space")
    assert result.loss == pytest.approx(loss_of(evaporator, pd.DataFrame(H, columns=result.selected)))


def test_the_extended_null_space_method_agrees_with_pysoc():
    plant, expected = from_outside("evaporator_pysoc")
    for row in expected["extended_nullspace_n3"]:
        result = sp.combine(
            plant, measurements=row["subset"], method="extended_null_space", loss="worst_case"
        )
        assert result.loss == pytest.approx(row["worst_case"], rel=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_the_minimum_singular_value_rule(seed):
    plant = random_plant(seed, nu=3)
    scaled = plant.Gy @ np.linalg.inv(scipy.linalg.sqrtm(plant.Juu))
    scaled /= np.abs(errors(plant, range(8))).sum(axis=1, keepdims=True)
    sigma, rows = max(
        (scipy.linalg.svdvals(scaled[list(rows)])[-1], rows) for rows in combinations(range(8), 3)
    )
    result = sp.select(plant, 3, method="min_singular_value")
    assert plant.positions(result.selected) == list(rows)
    assert sp.min_singular_value(plant, measurements=result.selected) == pytest.approx(sigma)
    assert (result.status, result.loss) == ("feasible", pytest.approx(textbook_loss(plant, rows)))


def test_reweighted_l1_finds_the_published_subset(column_a):
    result = sp.select(column_a, 4, method="l1")
    assert (result.status, result.selected) == ("feasible", ("T12", "T13", "T29", "T30"))
    assert "lambda" in result.notes[0]


@pytest.mark.parametrize("solver", QP_SOLVERS[:3])
def test_reweighted_l1_gives_the_size_asked(solver):
    plant = random_plant(1)
    results = sp.sweep(
        plant, sizes=[2, 4, 7], method="l1", required=["y1"], excluded=["y2"], solver=solver
    ).results
    for n, result in results.items():
        assert (len(result.selected), result.solver) == (n, solver if n < 7 else result.solver)
        assert {"y1", "y2"} & set(result.selected) == {"y1"}
        assert result.loss == pytest.approx(textbook_loss(plant, plant.positions(result.selected)))


def test_a_result_reads_as_an_engineer_writes(column_a):
    plant = column_a.replace(nominal=np.arange(41.0), cost=2)
    result = sp.select(plant, 3)
    assert result.equations == ("c1 = T12 + 0.04527 T31", "c2 = T30 + 1.022 T31")
    assert result.setpoints.tolist() == pytest.approx(result.H @ np.array([11, 29, 30]))
    assert result.cost == 6
    assert "Average loss: 0.439491" in str(result)
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert data["H"]["c1"]["T12"] == 1
    assert data.keys() >= {"status", "bound", "gap", "solver", "seconds", "selected", "loss", "ranking"}


def test_the_notebook_form_keeps_tags_as_text():
    plant = random_plant(0, ny=3, measurements=["<script>", "b", "c"])
    for result in (sp.select(plant, 2, best=3), sp.sweep(plant), sp.evaluate(plant, ["<script>", "b"])):
        assert "&lt;script&gt;" in result._repr_html_()
        assert "<script>" not in result._repr_html_()


def test_plots(evaporator):
    sweep = sp.sweep(evaporator)
    assert sweep.plot().axes[0].lines[0].get_ydata().tolist() == sweep.table["loss"].tolist()
    bars = sweep.results[4].plot().axes[0].patches
    assert sum(bar.get_width() for bar in bars) == pytest.approx(sweep.results[4].loss)
