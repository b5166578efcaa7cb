"""Back-off where the SDP is out of reach."""

import numpy as np
import pytest
import scipy.linalg

import sosc_pyomo as sp


def tube(n):
    speeds = np.random.default_rng(n).uniform(0.7, 1.5, (n, 1))
    A, unit = (-2.1 * np.eye(n) + 1.2 * np.eye(n, k=-1) + 0.8 * np.eye(n, k=1)) * speeds, np.eye(n)
    at = np.array([0, n - 5])
    return sp.BackoffPlant(
        A=A, B=unit[:, at], G=unit[:, at + 1], Sigma_d=0.05,
        Zx=np.pad(unit[at + 2], ((0, 2), (0, 0))), Zu=np.eye(4, 2, -2),
        z_nominal=[2, 2, 0, 0], z_min=[-2] * 4, z_max=[2] * 4, Jx=-unit[at + 2].sum(axis=0),
    )  # fmt: skip


def test_a_long_tube_is_proved_without_an_sdp():
    plant = tube(64)
    result = sp.back_off(plant, gap=1e-4)
    assert (result.status, result.rounds) == ("optimal", 0)
    L = np.asarray(result.L)
    X = scipy.linalg.solve_continuous_lyapunov(plant.A + plant.B @ L, -plant.G @ plant.Sigma_d @ plant.G.T)
    Z = plant.Zx + plant.Zu @ L
    assert result.std.to_numpy() == pytest.approx(np.sqrt(np.diag(Z @ X @ Z.T)), rel=1e-5)


def test_a_plant_too_large_for_its_time_is_refused():
    with pytest.raises(sp.SolverError, match="400 states takes about"):
        sp.back_off(tube(400), time_limit=1)
