import os

# Workers run side by side, and the matrices are small: more BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import HealthCheck, settings

import sosc_pyomo as sp

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def column_a():
    return sp.casestudies.load("column-a")


@pytest.fixture(scope="session")
def evaporator():
    return sp.casestudies.load("evaporator")
