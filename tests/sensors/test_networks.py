"""Networks, their files, and data reconciliation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.linalg

import sosc_pyomo as sp
from sosc_pyomo.formulations import sensors
from tests.sensors.oracle import random_network
from tests.support import solvers, sosc, sosc_json

FIXTURES = Path(__file__).with_name("fixtures")
STREAMS = (FIXTURES / "streams.csv").read_text()


def test_balances_and_process_matrices_say_the_same():
    network = random_network(1)
    shared = {"sigma": network.sigma, "R": network.R, "cost": network.cost}
    redundant = sp.SensorNetwork(A=np.vstack([network.A, network.A.sum(axis=0), 0 * network.A[0]]), **shared)
    C = scipy.linalg.null_space(network.A) @ np.random.default_rng(0).standard_normal((5, 6))
    for other in (redundant, sp.SensorNetwork(C=C, **shared)):
        assert other.degrees_of_freedom == 5
        assert sp.design_sensors(other, 6).loss == pytest.approx(sp.design_sensors(network, 6).loss)


def test_the_weight_follows_from_the_hessians():
    assert pytest.approx(np.array([[2, 0, -2], [0, 0, 0], [-2, 0, 2]])) == sp.casestudies.load("splitter").W


def test_ways_to_say_that_a_variable_cannot_be_measured():
    shared = {"A": [[1, -1, -1]], "variables": list("abc")}
    ways = [{"sigma": [1, missing, 1]} for missing in (np.nan, np.inf, None)]
    ways += [{"sigma": {"c": 1, "a": 1}}, {"sigma": 1, "unmeasurable": ["b"]}]
    for way in ways:
        assert sp.design_sensors(sp.SensorNetwork(**shared, **way), 2, objective="error").selected == (
            "a",
            "c",
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C": [[1], [1], [0]]}, "either the balances A"),
        ({"A": [[1, np.nan, 1]]}, "NaN"),
        ({"A": np.eye(3)}, "fixes every variable"),
        ({"sigma": [1, 0, 1]}, "above zero, but is not for z2"),
        ({"sigma": [1, 1]}, "needs 3 values"),
        ({"cost": [1, np.nan, 1]}, r"cost\[z2\] is NaN"),
        ({"W": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "not positive semidefinite"),
        ({"W": [[1, 1, 0], [0, 1, 0], [0, 0, 1]]}, "not symmetric"),
        ({"W": 1, "R": [1, 1, 1]}, "one way only"),
        ({"Juu": 2}, "which variables are the inputs"),
    ],
)
def test_bad_networks_are_named(change, message):
    with pytest.raises(sp.InputError, match=message):
        sp.SensorNetwork(**({"A": [[1, -1, -1]], "sigma": 1} | change))


@pytest.mark.parametrize("solver", solvers("clarabel", "gurobi", "scip"))
@pytest.mark.parametrize("seed", range(3))
def test_reconciliation(seed, solver):
    network = random_network(seed)
    readings = pd.Series(np.random.default_rng(seed).uniform(5, 10, 8), network.variables)
    Sigma, A = np.diag(network.sigma**2), network.A
    projection = np.eye(8) - Sigma @ A.T @ np.linalg.solve(A @ Sigma @ A.T, A)
    result = sp.reconcile(network, readings)
    assert result.estimate.to_numpy() == pytest.approx(projection @ readings)
    assert result.covariance.to_numpy() == pytest.approx(projection @ Sigma)
    assert (result.redundancy, result.redundant) == (3, network.variables)

    m = pyo.ConcreteModel()
    m.fit = sensors.reconciliation(network, readings)
    m.objective = pyo.Objective(expr=m.fit.chi_square)
    assert sp.solve(m, solver=solver).objective == pytest.approx(result.chi_square, rel=1e-5)
    assert [pyo.value(z) for z in m.fit.z.values()] == pytest.approx(result.estimate.tolist(), abs=1e-2)


def test_what_is_observable_and_redundant():
    result = sp.reconcile(sp.casestudies.load("ammonia"), {"F2": 10, "F3": 12, "F8": 1, "F4": np.nan})
    assert (result.observable, result.redundant) == (("F2", "F3", "F4", "F8"), ("F2", "F3"))
    assert result.estimate.dropna().to_dict() == pytest.approx({"F2": 11, "F3": 11, "F4": 11, "F8": 1})
    assert (result.chi_square, result.redundancy) == (pytest.approx(2), 1)
    assert sorted(bar.get_width() for bar in result.plot().axes[0].patches) == pytest.approx([-1, 0, 1])


def test_a_linearized_network_reconciles_around_its_nominal_point():
    network = sp.casestudies.load("evaporator", sp.SensorNetwork)
    nominal = pd.Series(network.nominal, network.variables)
    assert sp.reconcile(network, nominal[list(network.candidates)]).estimate.to_numpy() == pytest.approx(
        nominal.to_numpy()
    )
    with pytest.raises(sp.InputError, match="X1 cannot be measured"):
        sp.reconcile(network, {"X1": 5})


def test_a_network_from_a_frame_of_streams():
    streams = pd.DataFrame(
        {
            "name": ["feed", "mixed", "recycle", "product"],
            "from": [None, "mixer", "splitter", "splitter"],
            "to": ["mixer", "splitter", "mixer", "env"],
            "flow": [100, 140, 40, 100],
            "accuracy": [0.02, np.nan, 0.05, 0.5],
            "sigma": [np.nan, np.nan, np.nan, 1.0],
            "cost": [120, np.nan, 80, 250],
            "weight": [0, np.nan, 0, 4.0],
        }
    )
    network = sp.stream_network(streams)
    assert network.A.tolist() == [[1, -1, 1, 0], [0, 1, -1, -1]]
    assert network.sigma == pytest.approx([2, np.nan, 2, 1], nan_ok=True)
    assert network.candidates == ("feed", "recycle", "product")
    # The feed equals the product, so the two readings together have the variance 1 / (1/4 + 1).
    result = sp.design_sensors(network, 3)
    assert (result.loss, result.cost) == (pytest.approx(4 * 0.8 / 2), 450)
    for wrong, message in [(streams.drop(columns="to"), "lacks the column to"), ([], "Expected a DataFrame")]:
        with pytest.raises(sp.InputError, match=message):
            sp.stream_network(wrong)


def test_a_stream_table(tmp_path):
    network = sp.read_plant(FIXTURES / "streams.csv")
    assert pytest.approx(0) == network.A @ [100.5, 140.25, 140.25, 39.75, 90.5, 10]
    assert network.sigma == pytest.approx([2.01, 4.2075, np.nan, 1.9875, 0.905, 0.4], nan_ok=True)
    assert (network.degrees_of_freedom, network.W.diagonal().tolist()) == (
        3,
        pytest.approx([0, 0, 0, 0, 4.5, 0.5]),
    )
    european = "Unit 7\n\n" + STREAMS.replace(",", ";").replace(".", ",").replace(
        "name;from", " Stream ;FROM"
    )
    (tmp_path / "european.csv").write_text(european, encoding="utf-16")
    pd.read_csv(FIXTURES / "streams.csv").to_excel(tmp_path / "streams.xlsx", index=False)
    assert sp.read_plant(tmp_path / "european.csv") == sp.read_plant(tmp_path / "streams.xlsx") == network


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("recycle,separator,mixer", "recycle,separator,mixxer", "Dangling unit: 'mixxer' has no stream out"),
        ("recycle,separator,mixer", "recycle,mixer,mixer", "recycle ends where it begins"),
        ("0.05", "5", "accuracy of recycle is 1 or more"),
        ("39.75", "", "recycle has an accuracy but no flow"),
        ("39.75", "low", "cell D5 holds 'low'"),
        ("39.75", "39,75", "decimal comma"),
        (",80,", ",,", r"cost\[recycle\] is NaN"),
        ("purge", "feed", "repeated: feed"),
    ],
)
def test_bad_stream_tables_are_named(old, new, message, tmp_path):
    (path := tmp_path / "streams.csv").write_text(STREAMS.replace(old, new))
    with pytest.raises(sp.InputError, match=message):
        sp.read_plant(path)


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx"])
def test_a_network_reads_back_equal(suffix, tmp_path):
    by_C = sp.SensorNetwork(C=[[1, 0], [0, 1], [1, 1]], sigma={"=a": 1, "2": 2}, variables=["=a", "2", "A"])
    for network in (sp.casestudies.load("evaporator", sp.SensorNetwork), by_C):
        sp.write_plant(network, tmp_path / f"network.{suffix}")
        assert sp.read_plant(tmp_path / f"network.{suffix}") == network
    assert sp.design_sensors(sp.read_plant(FIXTURES / f"network_v1.{suffix}"), 3).loss == pytest.approx(3)


def test_the_commands():
    assert sosc_json("sensors", "evaporator", "--budget", 650, "--failures", 1)["loss"] == pytest.approx(
        9.570, abs=1e-3
    )
    assert sosc_json("sensors", "evaporator", "--budget", 650, "--worst-case")["loss"] == pytest.approx(
        1571.94, abs=0.01
    )
    assert [row["cost"] for row in sosc_json("sensors", "splitter", "--sweep")["table"]] == [2, 3]
    assert (
        "purge" in sosc_json("sensors", FIXTURES / "streams.csv", "-n", 3, "--installed", "purge")["selected"]
    )
    assert sosc_json("reconcile", "splitter", "F1=101", "F2=60", "F3=38")["estimate"]["F1"] == pytest.approx(
        100
    )
    assert sosc("sensors", "evaporator", "--budget", 100).exit_code == 1
    assert (
        sosc("sensors", "column-a", "-n", 3).exit_code == sosc("reconcile", "splitter", "F1").exit_code == 2
    )
