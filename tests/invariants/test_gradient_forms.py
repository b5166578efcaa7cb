import numpy as np
import pytest

import sosc_pyomo as sp
from tests.invariants.plants import random_plant
from tests.support import solvers


@pytest.mark.parametrize("seed", range(5))
def test_the_gradient_norm_is_the_excess_of_a_quadratic_cost(seed):
    plant, rng = random_plant(seed), np.random.default_rng(seed)
    u, d = rng.normal(size=2), rng.normal(size=3)

    def cost(u):
        return u @ plant.Juu @ u / 2 + u @ plant.Jud @ d

    excess = cost(u) - cost(np.linalg.solve(plant.Juu, -plant.Jud @ d))
    assert sp.gradient_loss(plant, plant.Juu @ u + plant.Jud @ d) == pytest.approx(excess)


def test_gradient_loss_checks_its_data():
    assert sp.gradient_loss(4.0, 2.0) == pytest.approx(0.5)
    with pytest.raises(sp.InputError, match="indefinite"):
        sp.gradient_loss([[1, 2], [2, 1]], [1, 1])
    with pytest.raises(sp.InputError, match="needs 2 values"):
        sp.gradient_loss(np.eye(2), [1, 1, 1])


@pytest.mark.parametrize("seed", range(5))
def test_the_estimator_is_theorem_2(seed):
    plant = random_plant(seed)
    expected = np.hstack([plant.Juu, plant.Jud]) @ np.linalg.inv(np.hstack([plant.Gy, plant.Gyd]))
    assert sp.gradient_estimator(plant).to_numpy() == pytest.approx(expected)
    noisy = sp.gradient_estimator(plant, method="exact_local")
    assert noisy.to_numpy() @ plant.Gy == pytest.approx(plant.Juu)
    assert sp.loss(plant, noisy) == pytest.approx(sp.combine(plant).loss)


@pytest.mark.parametrize("solver", ["auto", *solvers("clarabel", "gurobi", "scs")])
def test_a_known_disturbance_is_as_good_as_none(solver):
    plant = random_plant(1, ny=4)
    law = sp.setpoint_law(plant, measured=["d3"], solver=solver)
    assert law.loss == pytest.approx(sp.combine(plant.replace(Wd=[1, 1, 0])).loss, rel=1e-5)
    assert law.Hs["d3"].to_numpy() == pytest.approx(law.H.to_numpy() @ plant.F[:, 2], abs=1e-4)
    assert law.loss < law.constant_loss == pytest.approx(sp.combine(plant).loss)
    assert "setpoint" in str(law)
    assert law.to_dict()["Hs"]["c1"].keys() == {"d3"}


def test_a_useless_reading_of_the_disturbance_changes_nothing():
    plant = random_plant(2, Wn=np.random.default_rng(0).normal(size=(5, 5)))
    law = sp.setpoint_law(plant, measured="d1", noise=1e6, measurements=["y1", "y3", "y4"])
    assert law.loss == pytest.approx(law.constant_loss)
    with pytest.raises(sp.InputError, match="unknown disturbance 'price'"):
        sp.setpoint_law(plant, measured=["price"])
