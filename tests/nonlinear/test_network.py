from itertools import combinations

import numpy as np
import pytest

import sosc_pyomo as sp
from tests.nonlinear.models import toy
from tests.support import sosc_json


def test_the_evaporators_best_network_agrees_with_enumeration(tmp_path):
    stored = sp.casestudies.load("evaporator-exact")
    G = np.hstack([stored.Gy, stored.Gyd]) / stored.Wn[:, None]
    error = np.hstack([np.eye(2), np.linalg.solve(stored.Juu, stored.Jud)])
    losses = {}
    for rows in map(list, combinations(range(10), 5)):
        if np.linalg.cond(G[rows]) < 1e9:
            miss = error @ np.linalg.inv(G[rows])
            losses[frozenset(stored.measurements[row] for row in rows)] = (
                np.trace(miss.T @ stored.Juu @ miss) / 2
            )
    network = sp.linearize_network(sp.casestudies.load("evaporator", sp.NonlinearPlant))
    assert network.candidates == stored.measurements
    assert (network.variables[10:], list(network.nominal[10:])) == (stored.disturbances, [5, 40, 25])
    result = sp.design_sensors(network, n=5)
    assert set(result.selected) == min(losses, key=losses.get) == {"F2", "F3", "F100", "F200", "T201"}
    assert result.loss == pytest.approx(min(losses.values()))

    (tmp_path / "model.py").write_text("from sosc_pyomo.casestudies.evaporator.nonlinear import plant\n")
    assert sosc_json("sensors", f"{tmp_path / 'model.py'}:plant", "-n", 5)["loss"] == pytest.approx(
        result.loss
    )


def test_a_measurement_that_only_shares_a_name_with_an_input():
    plant = toy()
    m = plant.model
    network = sp.linearize_network(plant.replace(measurements={"u": 2 * m.u, "d": m.d}, cost=[3, 4]))
    assert (network.variables, list(network.cost)) == (("u", "d", "u'"), [3, 4, 0])
    # J = (u - d)^2, with errors of 1/2 in u and 1 in d.
    assert sp.design_sensors(network, n=2).loss == pytest.approx(1.25)


def test_no_disturbance_and_unusable_noise():
    assert sp.design_sensors(sp.linearize_network(toy(disturbances=[], Wd=None)), n=1).loss == pytest.approx(
        1 / 400
    )
    for Wn in (0, np.eye(4) + 0.1):
        with pytest.raises(sp.InputError, match="independent errors"):
            sp.linearize_network(toy(Wn=Wn))
