"""Plant data and arguments, right and wrong."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sosc_pyomo as sp
from tests.selection.oracle import random_plant

GOOD = {
    "Gy": [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]],
    "Gyd": [[1.0], [2.0], [0.0]],
    "Juu": [[2.0, 0.5], [0.5, 1.0]],
    "Jud": [[1.0], [0.0]],
    "Wd": 1.0,
    "Wn": [0.1, 0.2, 0.3],
    "measurements": ["a", "b", "c"],
    "inputs": ["L", "V"],
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Gy": [[1, 0], [0, np.nan], [1, 1]]}, r"Gy\[b, V\] is NaN"),
        ({"Wn": [1, np.inf, 1]}, r"Wn\[b\] is infinite"),
        ({"Wn": [1, -1, 1]}, "Wn is negative for b"),
        ({"Wn": [1, 1]}, "Wn has shape .* 3 values"),
        ({"Wn": None}, "Wn is missing"),
        ({"Wd": None}, "Wd is missing"),
        ({"Gyd": [[1.0], [2.0]]}, r"Gyd has shape \(2, 1\), but needs \(3, 1\)"),
        ({"Jud": None}, "Jud is missing"),
        ({"Gyd": None, "Jud": None}, r"Gyd and Jud \(or F\) are missing"),
        ({"F": [1, 2, 3]}, "not both"),
        ({"Gy": [[1, 0], [0], [1, 1]]}, "Gy must hold real numbers"),
        ({"Gy": [["x", 0], [0, 1], [1, 1]]}, "Gy must hold real numbers"),
        ({"Juu": [[1j, 0], [0, 1]]}, "complex"),
        ({"Juu": [[1, 2], [2, 1]]}, "Juu is indefinite.*L, V"),
        ({"Juu": [[1, 1], [1, 1]]}, "Juu is singular"),
        ({"Juu": [[1, 0], [0, -1]]}, "not positive for V"),
        ({"Juu": [[1, 0.5], [-0.5, 1]]}, "Juu is not symmetric"),
        ({"Gy": [[1, 0], [2, 0], [3, 0]]}, "Gy is rank deficient.* move of V,"),
        ({"Gy": [[1, 2], [2, 4], [3, 6]]}, "Gy is rank deficient.*L, V"),
        ({"measurements": ["a", "b", "a"]}, "repeated: a"),
        ({"measurements": ["a", "b"]}, r"Gy has shape \(3, 2\), but needs \(2, 2\)"),
        ({"Wn": {"a": 1, "b": 1, "z": 1}}, "Wn: unknown measurement 'z'"),
        ({"Wn": {"a": 1, "b": 1}}, "nothing is given for measurement c"),
        ({"cost": [1, -1, 1]}, "cost is negative for b"),
    ],
)
def test_bad_data_is_named(change, message):
    with pytest.raises(sp.InputError, match=message):
        sp.SteadyStatePlant(**(GOOD | change))


def test_tables_are_aligned_by_label():
    plant = sp.SteadyStatePlant(**GOOD, disturbances=["feed"])
    y, u = list("abc"), ["L", "V"]
    assert plant == sp.SteadyStatePlant(
        Gy=pd.DataFrame(GOOD["Gy"], y, u),
        Gyd=pd.DataFrame(GOOD["Gyd"], y, ["feed"]).iloc[::-1],
        Juu=pd.DataFrame(GOOD["Juu"], u, u).iloc[::-1, ::-1],
        Jud=pd.Series({"V": 0.0, "L": 1.0}),
        Wd=[[1.0]],
        Wn=pd.DataFrame(np.diag(GOOD["Wn"]), y, y).iloc[[1, 2, 0]],
    )


def test_F_can_stand_for_Gyd_and_Jud():
    plant = sp.SteadyStatePlant(**GOOD)
    F = plant.Gyd - plant.Gy @ np.linalg.inv(plant.Juu) @ plant.Jud
    assert sp.combine(plant.replace(F=F)).loss == pytest.approx(sp.combine(plant).loss)


def test_a_plant_is_immutable_and_leaves_the_callers_arrays_alone():
    given = {name: np.array(value) for name, value in GOOD.items()}
    plant = sp.SteadyStatePlant(**given)
    sp.select(plant, 2)
    assert all(np.array_equal(given[name], GOOD[name]) and given[name].flags.writeable for name in GOOD)
    given["Gy"][0, 0] = 7
    assert plant == sp.SteadyStatePlant(**GOOD) == pickle.loads(pickle.dumps(plant))
    with pytest.raises(ValueError, match="read-only"):
        plant.Gy[0, 0] = 7
    with pytest.raises(AttributeError):
        plant.Wn = 1


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"n": 1}, sp.InputError, "n = 1 is too few: 2 inputs"),
        ({"n": 9}, sp.InputError, "the plant has 8 measurements"),
        ({"n": 2.5}, sp.InputError, "n must be a whole number"),
        ({}, sp.InputError, "with n, or give a budget"),
        ({"n": 3, "loss": "worst"}, sp.InputError, "Did you mean 'worst_case'"),
        ({"n": 3, "best": 0}, sp.InputError, "best must be"),
        ({"n": 3, "time_limit": -1}, sp.InputError, "time_limit must be"),
        ({"n": 3, "budget": float("nan")}, sp.InputError, "budget must be"),
        (
            {"n": 3, "required": ["Y1"]},
            sp.InputError,
            "required: unknown measurement 'Y1'. Did you mean 'y1'",
        ),
        ({"n": 3, "required": "y1", "excluded": "y1"}, sp.InputError, "y1 cannot be both"),
        ({"n": 3, "groups": [["y1"]]}, sp.InputError, "groups must hold"),
        ({"n": 3, "formulation": "perspective", "M": 5}, sp.InputError, "M belongs to"),
        ({"n": 3, "method": "l1", "budget": 5}, sp.InputError, "does not take budget"),
        ({"n": 3, "method": "min_singular_value"}, sp.InputError, "n must be 2"),
        ({"n": 2, "required": ["y1", "y2", "y3"]}, sp.InfeasibleError, "size = 2; required: y1, y2, y3"),
        ({"n": 4, "budget": 2}, sp.InfeasibleError, "size = 4; a budget of 2"),
        ({"budget": 0.5}, sp.InfeasibleError, "responds to every input"),
        (
            {"n": 3, "groups": [sp.Group(["y1"], at_least=2)]},
            sp.InfeasibleError,
            r"at least 2 of group 1 \(y1\)",
        ),
        ({"n": 3, "solver": "highs"}, sp.SolverError, "does not solve MIQP"),
        ({"n": 3, "solver": "scpi"}, sp.InputError, "Did you mean 'scip'"),
    ],
)
def test_bad_requests_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        sp.select(random_plant(0), **arguments)


def test_other_bad_arguments():
    plant = sp.SteadyStatePlant(**GOOD)
    for call, message in [
        (lambda: sp.select(plant, budget=3), "needs a price"),
        (lambda: sp.select("plant.csv", 2), "read_plant"),
        (lambda: sp.sweep(plant, sizes=[]), "at least one size"),
        (lambda: sp.combine(plant, measurements=["a"]), "at least 2 measurements"),
        (lambda: sp.combine(plant, measurements=["a", "a"]), "repeated: a"),
        (lambda: sp.loss(plant, [[1, 0, 0], [2, 0, 0]]), "H Gy is singular"),
        (lambda: sp.loss(plant, [[1, 1, -1], [1, 0, 0]]), "H Gy is singular"),
        (lambda: sp.loss(plant, [[1, 0], [0, 1]]), r"needs \(2, 3\)"),
        (lambda: sp.loss(plant, [[1, 0, np.nan], [0, 1, 0]]), r"H\[c1, c\] is NaN"),
        (lambda: sp.Group(["a"]), "at_least or at_most"),
    ]:
        with pytest.raises(sp.InputError, match=message):
            call()


def test_a_sweep_leaves_out_the_sizes_that_the_budget_rules_out():
    result = sp.sweep(random_plant(0, cost=1), budget=4)
    assert result.table.index.tolist() == result.table["cost"].tolist() == [2, 3, 4]
    assert "n = 5, 6, 7, 8 left out" in result.notes[0]
