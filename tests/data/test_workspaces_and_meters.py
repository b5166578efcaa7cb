"""MATLAB files as people save them, stream tables, and the search for a faulty meter."""

import control
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy.io.matlab import MatlabObject
from scipy.stats import chi2

import sosc_pyomo as sp
from tests.support import sosc

A, B, Bd, C = (
    np.array([[-0.5, 0], [0.5, -0.1]]),
    np.array([[1.0], [0]]),
    np.array([[0], [0.25]]),
    np.array([[0, 1.0]]),
)
PLANT = sp.DynamicPlant(A=A, B=B, Bd=Bd, C=C)


def _read(tmp_path, variables, **arguments):
    scipy.io.savemat(tmp_path / "w.mat", variables)
    return sp.read_plant(tmp_path / "w.mat", **arguments)


def _twins(B, method="zoh"):
    return dict(
        zip(
            ("Ad", "Bd", "Cd", "Dd"),
            control.ssdata(control.c2d(control.ss(A, B, C, 0), 0.1, method)),
            strict=True,
        )
    ) | {"Ts": 0.1}


@pytest.mark.parametrize("columns", [["u2"], [1], [-1], "u2"])
@pytest.mark.parametrize("twins", [{}, _twins(np.c_[B, Bd])])
def test_columns_of_b_are_named_as_disturbances(columns, twins, tmp_path):
    variables = {"A": A, "B": np.c_[B, Bd], "C": C, "D": [[0, 0.5]]} | twins
    found = _read(tmp_path, variables, disturbances=columns)
    assert found == PLANT.replace(Dd=0.5, Dzd=0.5, disturbances=["u2"])
    with pytest.raises(sp.InputError, match="--disturbances u2"):
        _read(tmp_path, variables)


def test_the_flag_says_the_same(tmp_path):
    scipy.io.savemat(tmp_path / "w.mat", {"A": A, "B": np.c_[B, Bd], "C": C, "D": 0, "InputDelay": [1, 0]})
    assert "exact delay" in sosc("tune", tmp_path / "w.mat", "--disturbances", "u2").stdout


def test_models_that_are_plainly_one_or_the_other_are_read(tmp_path):
    sampled = PLANT.sampled(0.1)
    assert _read(tmp_path, {"A": sampled.A, "B": sampled.B, "Bd": sampled.Bd, "C": C, "dt": 0.1}) == sampled
    assert _read(tmp_path, {"A": A, "B": B, "Bd": Bd, "C": C, "Ad": sampled.A, "Ts": 0.1}) == PLANT
    assert _read(tmp_path, {"A": A, "B": B, "Bd": Bd, "C": C, "sampling_time": 2}).dt == 2
    assert _read(tmp_path, {"A": A, "B": B, "E": Bd, "C": C}) == PLANT
    assert _read(tmp_path, {"A": A, "B": B, "E": np.eye(2), "C": C, "Wd": [1, 2]}).Bd.shape == (2, 2)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"Bd": Bd, "dt": 0.01}, "dt would make A a sampled model"),
        ({"Bd": Bd, "Ts": 1}, "Ts would make A"),
        ({"B1": Bd, "C1": C, "dt": 0.01}, "dt would make A"),
        ({"Bd": Bd, "A": [[0.3, 0], [1, -2]], "dt": 0.01}, "dt would make A"),
        ({"E": np.diag([10, 2.0])}, "descriptor"),
        ({"B1": Bd, "C1": C, "E": np.diag([10, 2.0])}, "descriptor"),
        (_twins(B), "the Bd beside Ad is the sampled B"),
        ({key: value for key, value in _twins(B).items() if key != "Ts"}, "both A and Ad"),
        (_twins(10 * B, "bilinear") | {"Ts": 3.0}, "both A and Ad"),
    ],
)
def test_what_could_be_another_plant_is_refused_by_name(more, message, tmp_path):
    with pytest.raises(sp.InputError, match=message):
        _read(tmp_path, {"A": A, "B": B, "C": C} | more)


@pytest.mark.parametrize("kind", [None, sp.DynamicPlant])
def test_a_saved_object_is_told_how_to_be_saved(kind, tmp_path):
    system = MatlabObject(np.array([(A,)], dtype=[("a", object)]), "ss")
    with pytest.raises(sp.InputError, match=r"ssdata\(sys\)"):
        _read(tmp_path, {"sys": system}, kind=kind)


def _network(rng):
    units = int(rng.integers(3, 7))
    ends = (
        [(k, k + 1) for k in range(units)]
        + [(units, 0)]
        + [tuple(rng.choice(units + 1, 2, replace=False)) for _ in range(4)]
    )
    balances = np.array([np.eye(units + 1)[to] - np.eye(units + 1)[start] for start, to in ends]).T[:units]
    return sp.SensorNetwork(A=balances, sigma=rng.uniform(0.5, 2, len(ends)))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("correlation", [0, 0.4])
def test_a_meter_six_sigma_off_is_named_first_where_the_balances_can_tell(seed, correlation):
    rng = np.random.default_rng(seed)
    network = _network(rng)
    V, true = (
        np.outer(network.sigma, network.sigma)
        * (correlation + (1 - correlation) * np.eye(len(network.sigma))),
        network.C @ rng.normal(size=network.C.shape[1]),
    )
    for k, name in enumerate(network.variables):
        y = true + 6 * network.sigma * (np.arange(len(true)) == k)
        result, G = sp.reconcile(network, y, covariance=V), network.A
        assert result.estimate.to_numpy() == pytest.approx(y - V @ G.T @ np.linalg.solve(G @ V @ G.T, G @ y))
        assert result.limit == pytest.approx(chi2.ppf(0.95, len(G)))
        assert abs(result.ranking["residual"][name]) == pytest.approx(abs(result.ranking["residual"].iloc[0]))
        assert result.ranking["bias"][name] == pytest.approx(6 * network.sigma[k])
        if result.suspects:
            assert name in (result.suspects[0], *result.indistinguishable)
        if result.suspects[:1] == (name,):
            assert result.without_worst.to_numpy() == pytest.approx(true)


def test_sound_meters_pass_as_often_as_is_claimed():
    rng = np.random.default_rng(0)
    network = _network(rng)
    results = [
        sp.reconcile(network, network.sigma * rng.normal(size=len(network.sigma)), confidence=0.8)
        for _ in range(300)
    ]
    assert np.mean([result.passed for result in results]) == pytest.approx(0.8, abs=0.06)


def test_the_verdict_is_printed_and_a_covariance_may_cover_some_meters():
    splitter = sp.SensorNetwork(A=[[1, -1, -1]], sigma=1, variables=list("abc"))
    assert "cannot tell it from b, c" in str(sp.reconcile(splitter, {"a": 100, "b": 60, "c": 30}))
    shared = pd.DataFrame([[1, 0.8], [0.8, 1]], ["b", "a"], ["b", "a"])
    assert sp.reconcile(
        splitter, {"a": 100, "b": 60, "c": 38}, covariance=shared
    ).chi_square == pytest.approx(4 / 1.4)


@pytest.mark.parametrize(
    ("units", "is_mixed"), [(("t/h", "kg/h"), True), (("kg/hr", "KG/H"), False), (("CDU", "VDU"), False)]
)
def test_a_column_of_mixed_units_is_refused(units, is_mixed, tmp_path):
    (tmp_path / "s.csv").write_text(
        "Stream,Source,Destination,Flow,Units,Accuracy\nin,,S,9,{},+/-2%\nout,S,,9,{},n/a\n".format(*units)
    )
    if is_mixed:
        with pytest.raises(sp.InputError, match="different units"):
            sp.read_plant(tmp_path / "s.csv")
    else:
        assert sp.read_plant(tmp_path / "s.csv").candidates == ("in",)
