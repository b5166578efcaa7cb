"""Seeded plants of any size."""

import numpy as np

import sosc_pyomo as sp


def candidates(ny, nu=3, nd=5, *, correlation=0.0, seed=1):
    random = np.random.default_rng(seed)
    Wn, places = random.uniform(0.1, 1, ny), np.arange(ny)
    if correlation:
        Wn = Wn[:, None] * np.linalg.cholesky(correlation ** abs(places[:, None] - places))
    Gy, F = random.normal(size=(ny, nu)), random.normal(size=(ny, nd))
    return sp.SteadyStatePlant(Gy=Gy, F=F, Juu=np.eye(nu), Wd=1, Wn=Wn, cost=random.uniform(1, 3, ny))


def flows(streams, *, spread=4.0, seed=1):
    """Two rings of streams through all units, and the rest at random."""
    random, units = np.random.default_rng(seed), int(0.4 * streams) + 1
    A = np.zeros((units, streams))
    for j in range(streams):
        ring = j % units, (j + 1 + j // units) % units
        A[list(ring if j < 2 * units else random.choice(units, 2, replace=False)), j] = 1, -1
    sigma, R = spread ** random.uniform(-0.5, 0.5, streams), random.normal(size=(streams, 2))
    return sp.SensorNetwork(A=A[:-1], sigma=sigma, R=R, cost=random.uniform(1, 3, streams))


def tube(n, m):
    """A, and m inputs, disturbances and outputs along a tube of n cells."""
    speeds = np.random.default_rng(1).uniform(0.5, 2, (n, 1))
    A, unit = (-2.05 * np.eye(n) + 1.1 * np.eye(n, k=-1) + 0.9 * np.eye(n, k=1)) * speeds, np.eye(n)
    at = np.linspace(0, n - 5, m).astype(int)
    return A, unit[:, at], unit[:, at + 1], unit[at + 2]


def tube_for_loops(n, m):
    A, B, Bd, C = tube(n, m)
    return sp.DynamicPlant(A=A, B=B, Bd=Bd, C=C)


def tube_for_feedback(n, m):
    A, B, B1, C = tube(n, m)
    return sp.GeneralizedPlant(A=A, B1=B1, B=B, C1=np.vstack([C, 0 * C]), D12=np.eye(2 * m, m, -m), C=C)


def tube_for_back_off(n, m):
    A, B, Bd, C = tube(n, m)
    return sp.BackoffPlant(
        A=A, B=B, Bd=Bd, Sigma_d=0.1, Zx=np.vstack([C, 0 * C]), Zu=np.eye(2 * m, m, -m),
        z_nominal=[1] * m + [0] * m, z_min=[-1] * 2 * m, z_max=[1] * 2 * m, Jx=-C.sum(axis=0),
    )  # fmt: skip


def complex_matrix(order, seed=1):
    return np.random.default_rng(seed).normal(size=(order, order, 2)) @ [1, 1j]


def estimates(count, states):
    random = np.random.default_rng(1)
    roots = random.normal(size=(count, states, states))
    return [sp.Estimate(random.normal(size=states), R @ R.T / states + 0.1 * np.eye(states)) for R in roots]
