import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import sosc_pyomo as sp
from sosc_pyomo.analysis.feedback.norms import h2_slope, hinf_slope
from sosc_pyomo.analysis.feedback.reduction import Balancing
from sosc_pyomo.analysis.feedback.scaling import scaled
from sosc_pyomo.analysis.feedback.state_feedback import state_feedback
from sosc_pyomo.formulations import feedback
from sosc_pyomo.plants.state_space import StateSpace
from tests.feedback.plants import random_plant, slycot_norm

CASES = pytest.mark.parametrize(("norm", "dt"), [("h2", None), ("hinf", None), ("h2", 0.5), ("hinf", 0.5)])
SEEDS = st.integers(0, 10**6)


def plant_for(seed, norm, dt, **sizes):
    return random_plant(seed, dt=dt, feedthrough=seed % 2 and (norm, dt) != ("h2", None), **sizes)


@CASES
@settings(max_examples=25)
@given(seed=SEEDS, nx=st.sampled_from([1, 3, 8, 40]))
def test_norms_agree_with_slycot(norm, dt, seed, nx):
    loop = plant_for(seed, norm, dt, nx=nx).closed_loop(np.zeros((2, 2)))
    assert sp.system_norm(loop, norm=norm) == pytest.approx(slycot_norm(loop, norm), rel=1e-7)


def test_norms_in_closed_form():
    resonance = signal.TransferFunction([1], [1, 2e-4, 1])
    assert sp.system_norm(resonance, norm="hinf") == pytest.approx(1 / (2e-4 * np.sqrt(1 - 1e-8)))
    assert sp.system_norm(resonance, norm="h2") == pytest.approx(np.sqrt(1 / 4e-4))
    assert sp.system_norm(signal.TransferFunction([1], [1, -1]), norm="hinf") == np.inf
    assert sp.system_norm(signal.TransferFunction([2, 1], [1, 1]), norm="h2") == np.inf
    assert sp.system_norm(signal.TransferFunction([2, 1], [1, 1]), norm="hinf") == pytest.approx(2)
    assert sp.system_norm(signal.TransferFunction([1], [1, 0.5], dt=1), norm="hinf") == pytest.approx(2)


@CASES
@pytest.mark.parametrize("seed", range(4))
def test_derivatives_agree_with_differences(norm, dt, seed):
    slope = h2_slope if norm == "h2" else hinf_slope
    A, B, C, D, _ = plant_for(seed, norm, dt).closed_loop(np.zeros((2, 2)))
    whole = np.block([[A, B], [C, D]])
    step = 1e-6 * np.random.default_rng(seed).normal(size=whole.shape)

    def at(S):
        return slope(StateSpace(S[:4, :4], S[:4, 4:], S[4:, :4], S[4:, 4:], dt))

    difference = (at(whole + step).squared - at(whole - step).squared) / 2
    assert np.vdot(at(whole).derivative, step) == pytest.approx(difference, rel=2e-3)


@CASES
@settings(max_examples=15)
@given(seed=SEEDS)
def test_every_lmi_bound_is_at_least_the_true_norm(norm, dt, seed):
    plant = plant_for(seed, norm, dt, ny=3)
    m = pyo.ConcreteModel()
    m.K = feedback.static_gain(plant)
    # A stable plant makes any small auxiliary gain a feasible start.
    auxiliary = np.pad(state_feedback(plant, 1e4 if dt is None else 0.0) * 1e-2, ((0, 0), (0, 2)))
    m.loop = feedback.norm_bound(plant, Phi1=m.K.Phi1, Phi2=m.K.Phi2, auxiliary=auxiliary, norm=norm)
    m.objective = pyo.Objective(expr=m.loop.squared_norm)
    first = sp.solve(m, solver="clarabel").objective
    true = slycot_norm(plant.closed_loop(m.K.gain()), norm) ** 2

    n = pyo.ConcreteModel()
    n.auxiliary = sp.MatrixVar(2, 6)
    n.loop = feedback.norm_bound(
        plant, Phi1=m.K.Phi1.value, Phi2=m.K.Phi2.value, auxiliary=n.auxiliary, norm=norm
    )
    n.objective = pyo.Objective(expr=n.loop.squared_norm)
    second = sp.solve(n, solver="clarabel").objective
    assert true <= second * (1 + 1e-6)
    assert true <= first * (1 + 1e-6)
    assert second <= first * (1 + 1e-4)


@pytest.mark.parametrize("dt", [None, 0.5])
def test_scaling_and_truncation_keep_the_closed_loop(dt):
    plant = random_plant(3, dt=dt, nx=30, stable=False, ny=30)
    K = state_feedback(plant) @ np.linalg.inv(plant.C)
    units = scaled(plant)
    balancing, expected = Balancing(units.plant), sp.system_norm(plant.closed_loop(K))
    for model in (units.plant, balancing.truncated(29)):
        norm = sp.system_norm(model.closed_loop(K / units.u[:, None] * units.y)) * units.norm_unit("h2")
        assert norm == pytest.approx(expected, rel=1e-9 if model is units.plant else 0.1)
