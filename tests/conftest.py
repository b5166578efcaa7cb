import os

# Workers run side by side, and the matrices are small: more BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import HealthCheck, settings

import sosc_pyomo as sp
from sosc_pyomo.design.structured.annealing import ANNEALING
from sosc_pyomo.solvers.bnb._program import SEARCH

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """So that no test depends on how much searching came before it."""
    SEARCH.load()
    ANNEALING.load()


@pytest.fixture(params=["compiled", "interpreted"])
def both_modes(request, monkeypatch):
    if request.param == "interpreted":
        for program in (SEARCH, ANNEALING):
            monkeypatch.setattr(program, "compiled", {})
            monkeypatch.setattr(program, "work", -(10**18))


@pytest.fixture(scope="session")
def column_a():
    return sp.casestudies.load("column-a")


@pytest.fixture(scope="session")
def evaporator():
    return sp.casestudies.load("evaporator")
