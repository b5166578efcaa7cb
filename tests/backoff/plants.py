"""The plants of the back-off tests."""

from functools import cache

import numpy as np

import sosc_pyomo as sp


def case(name):
    return sp.casestudies.load(name, sp.BackoffPlant)


@cache
def design(name, measurements=None):
    alpha = 1 if name in ("furnace", "mass-spring-damper") else 2
    return sp.back_off(case(name), alpha=alpha, measurements=measurements)


def random_plant(seed, nx=3, nu=2, ny=4):
    """Discrete for an odd seed. The first output is on its upper bound, and all are bounded."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(nx, nx)) / np.sqrt(nx)
    Zx, Zu = np.vstack([rng.normal(size=(2, nx)), np.zeros((nu, nx))]), np.eye(2 + nu, nu, -2)
    return sp.BackoffPlant(
        A=0.8 * A if seed % 2 else A - 0.8 * np.eye(nx), B=rng.normal(size=(nx, nu)),
        G=rng.normal(size=(nx, 2)), Sigma_d=0.1, Zx=Zx, Zu=Zu, z_nominal=0,
        z_min=-rng.uniform(4, 8, 2 + nu), z_max=[0, *rng.uniform(2, 4, 1 + nu)], Jx=-Zx[0], Juu=0.1,
        C=rng.normal(size=(ny, nx)), sigma_v=rng.uniform(0.1, 0.5, ny), cost=rng.integers(1, 5, ny),
        dt=seed % 2,
    )  # fmt: skip


def in_other_units(p, seed):
    """The same plant, with each variable and the time rescaled by up to five orders of magnitude."""
    rng = np.random.default_rng(seed)
    x, u, z, (t,) = (10 ** rng.uniform(-5, 5, size) for size in (p.nx, p.nu, len(p.outputs), 1))
    t = 1 if p.dt else t
    return p.replace(
        A=t * p.A * x[:, None] / x, B=t * p.B * x[:, None] / u, G=p.G * x[:, None], Sigma_d=t * p.Sigma_d,
        Zx=p.Zx * z[:, None] / x, Zu=p.Zu * z[:, None] / u, z_nominal=p.z_nominal * z, z_min=p.z_min * z,
        z_max=p.z_max * z, Jx=p.Jx / x, Ju=p.Ju / u, Juu=p.Juu / np.outer(u, u), C=p.C / x,
        sigma_v=p.sigma_v / np.sqrt(t),
    )  # fmt: skip
