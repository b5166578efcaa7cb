"""Small plants for the tests, and an independent norm."""

import numpy as np
import pytest

import sosc_pyomo as sp


def random_plant(seed, *, dt=None, nx=4, ny=2, feedthrough=False, stable=True):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(nx, nx))
    poles = np.linalg.eigvals(A)
    if dt is None:
        A -= (poles.real.max() + (0.3 if stable else -0.2)) * np.eye(nx)
    else:
        A *= (0.9 if stable else 1.1) / abs(poles).max()
    direct = (
        {"D11": 0.3 * rng.normal(size=(4, 2)), "D21": 0.3 * rng.normal(size=(ny, 2))} if feedthrough else {}
    )
    return sp.GeneralizedPlant(
        A=A, B1=rng.normal(size=(nx, 2)), B=rng.normal(size=(nx, 2)), C=rng.normal(size=(ny, nx)),
        C1=np.vstack([rng.normal(size=(2, nx)), np.zeros((2, nx))]), D12=np.eye(4, 2, -2), dt=dt, **direct,
    )  # fmt: skip


def process(seed=0, ny=5):
    """A stable process with two inputs and one disturbance, and the economics of holding its outputs."""
    rng = np.random.default_rng(seed)
    A = -np.diag([0.1, 0.3, 0.7, 1.5, 3.0]) + 0.1 * np.tril(rng.normal(size=(5, 5)), -1)
    B, Bd, C, Cz = (rng.normal(size=shape) for shape in ((5, 2), (5, 1), (ny, 5), (2, 5)))
    dynamic = sp.DynamicPlant(A=A, B=B, Bd=Bd, C=C, Cz=Cz, Wd=0.5, Wz=[1.0, 2.0])
    Gy, Gyd, Gz, Gzd = (-out @ np.linalg.solve(A, into) for out in (C, Cz) for into in (B, Bd))
    steady = sp.SteadyStatePlant(
        Gy=Gy, Gyd=Gyd, Juu=Gz.T @ Gz, Jud=Gz.T @ Gzd, Wd=0.5, Wn=0.1, nominal=np.arange(ny) + 1.0
    )
    return dynamic, steady


def slycot_norm(system, norm):
    control = pytest.importorskip("control")
    pytest.importorskip("slycot")
    system = system.to_control() if hasattr(system, "to_control") else system
    assert ((abs(system.poles()) < 1) if system.dt else (system.poles().real < 0)).all()
    return control.norm(system, 2, method="slycot") if norm == "h2" else control.linfnorm(system, 1e-12)[0]
