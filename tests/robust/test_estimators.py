from itertools import combinations

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from sosc_pyomo.casestudies.multicomponent_column import estimation as column
from sosc_pyomo.formulations import robust
from tests.support import solvers

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 4)) * [5, 3, 1, 0.1]
Y = X @ RNG.normal(size=(4, 2)) + 0.01 * RNG.normal(size=(40, 2))


def test_regression_follows_the_formulas():
    least = sp.fit_estimator(X, Y)
    assert least.E.to_numpy() == pytest.approx(Y.T @ X @ np.linalg.inv(X.T @ X))
    assert sp.fit_estimator(X, Y, method="pca", components=4).E.to_numpy() == pytest.approx(
        least.E.to_numpy()
    )
    for method, moments in (("pca", X.T @ X), ("pls", X.T @ Y @ Y.T @ X)):
        P = np.linalg.eigh(moments)[1][:, -2:]
        fit = sp.fit_estimator(X, Y, method=method, components=2)
        assert fit.E.to_numpy() == pytest.approx(Y.T @ X @ P @ np.linalg.inv(P.T @ X.T @ X @ P) @ P.T)
        assert (fit.error > least.error, fit.status, least.status) == (True, "feasible", "optimal")


def test_labels_and_an_offset():
    records = pd.DataFrame(X + 300, columns=list("abcd"))
    fit = sp.fit_estimator(records, (2 * records["b"] - 7).rename("purity"), center=True)
    assert fit.E.loc["purity"].to_dict() == pytest.approx({"a": 0, "b": 2, "c": 0, "d": 0}, abs=1e-9)
    assert fit.offset["purity"] == pytest.approx(-7)


@pytest.mark.parametrize("solver", solvers("clarabel", "scs", "mosek"))
def test_the_optimal_estimator_has_the_error_that_it_reports(solver):
    plant = column.with_uncertainty("B")
    result = sp.robust_estimator(plant, measurements=["T14", "T16"], solver=solver)
    assert result.error == pytest.approx(0.03539, abs=1e-5)
    G, E = plant.plant.gain[:, 2:], result.E.to_numpy()
    # For a direction v of the disturbances, the worst perturbation adds 0.1 |G v| |E' u| along u.
    v, u = (x / np.linalg.norm(x, axis=0) for x in (RNG.normal(size=(5, 20000)), RNG.normal(size=(2, 100))))
    sampled = u.T @ (G[:2] - E @ G[5:]) @ v + 0.1 * np.outer(
        np.linalg.norm(E.T @ u, axis=0), np.linalg.norm(G[2:] @ v, axis=0)
    )
    assert 0.98 * result.error < sampled.max() <= result.error


def test_without_model_error_the_best_error_is_that_of_the_projection():
    plant = column.plant().replace(uncertainty=(), Wp=1)
    result = sp.robust_estimator(plant, measurements=["T1", "T3"])
    assert (result.error, result.status) == (pytest.approx(0.0804027, rel=1e-6), "optimal")


@pytest.mark.parametrize(("n", "expected"), [(1, "T14"), (2, "T14 T16"), (3, "T3 T14 T16")])
def test_the_chosen_sensors_are_the_best_of_all_sets(n, expected):
    plant = column.with_uncertainty("B")
    result = sp.robust_estimator(plant, n)
    errors = [
        sp.robust_estimator(plant, measurements=s).error for s in combinations(plant.plant.measurements, n)
    ]
    assert (result.selected, result.status) == (tuple(expected.split()), "optimal")
    assert result.error == pytest.approx(min(errors), rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_selection_with_independent_errors_noise_and_rules(seed):
    rng, names = np.random.default_rng(seed), list("abcde")
    gain = rng.normal(size=(7, 4)) * np.array([1, 1, *10 ** rng.uniform(-3, 3, 5)])[:, None]
    p = sp.FirstOrderPlant(
        gain=gain, outputs=["x", "z"], measurements=names, inputs=["u"], disturbances=list("fgh")
    )
    errors = [
        sp.Uncertainty("output", 0.1),
        sp.Uncertainty("input", 0.2),
        sp.Uncertainty("output", 0.1, on="outputs"),
    ]
    plant = sp.UncertainPlant(p, uncertainty=errors[: seed + 1], Wn=0.01, Wp=[1, 3])
    best = min(sp.robust_estimator(plant, measurements=s).error for s in combinations(names[1:], 2))
    assert sp.robust_estimator(plant, 2, excluded=["a"]).error == pytest.approx(best, rel=1e-5)


def test_a_named_solver_is_used_or_refused():
    assert sp.robust_estimator(column.plant(), 1, solver="clarabel").selected == ("T14",)
    with pytest.raises(sp.SolverError, match="scip cannot solve"):
        sp.robust_estimator(column.plant(), 1, solver="scip")


def test_the_block_takes_further_constraints():
    m = pyo.ConcreteModel()
    m.estimator = robust.estimator(column.with_uncertainty("B"), 1)
    m.no_port = pyo.Constraint(expr=m.estimator.use["T14"] == 0)
    m.objective = pyo.Objective(expr=m.estimator.error)
    assert sp.solve(m).objective == pytest.approx(0.0754464, rel=1e-5)
    assert m.estimator.selected() == ("T16",)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.fit_estimator(X, Y, method="pls", components=3), "at most one for each output"),
        (lambda: sp.fit_estimator(X, Y, method="pca"), "number of components"),
        (lambda: sp.fit_estimator(X, Y[1:]), "40 samples and Y has 39"),
        (lambda: sp.fit_estimator([[1, np.nan]], [1]), r"X\[row 1, y2\] is NaN"),
        (lambda: sp.robust_estimator(column.with_uncertainty("A"), 2), "structure='shared'"),
        (lambda: sp.robust_estimator(column.plant(), 2, method="least_squares"), "method='optimal'"),
        (
            lambda: sp.robust_estimator(sp.casestudies.load("column-a", sp.UncertainPlant), 2),
            "give them noise",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(sp.InputError, match=message):
        call()
