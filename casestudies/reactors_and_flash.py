"""Two reactors and a flash with a recycle, each with its own filter (Klemets 2019, section 10.5).

Each filter has its unit's three states, and the three of the unit upstream as integrators. The source
does not give the feeds' sinusoids or the integrators' noise; those here are assumptions. Time is in seconds.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.casestudies._stepping import runge_kutta
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.choice import SolverChoice

STATES = tuple(f"{name}{unit}" for unit in (1, 2, 3) for name in ("xA", "xB", "T"))
SAMPLE_TIME, NOMINAL_FEEDS = 0.5, (0.9, 0.8)
PROCESS_NOISE, SENSOR_NOISE = np.array([0.005, 0.005, 0.1]), np.array([2e-4, 1e-4, 0.1])
_TABLE_10_2 = ("0.923", "0.074", "315.1", "0.919", "0.081", "315.2", "0.806", "0.184", "314.9")
_NOT_STEADY = Known("The printed state is not quite steady: there, T3 rises by 47 K/s.", within=0.025)
_DENSITY, _HEAT_CAPACITY, _DUTY, _FEED_TEMPERATURE = 0.15, 25.0, 10.0, 315.0
_F10, _F20, _F1, _F2, _F3, _RECYCLE, _PURGE = 8.3, 0.5, 74.5, 75.0, 8.0, 66.2, 0.8
# A unit's own states, then those upstream. The sensors read the upstream xA, and the unit's xB and T.
_LOCAL = ([0, 1, 2, 6, 7, 8], [3, 4, 5, 0, 1, 2], [6, 7, 8, 3, 4, 5])
_MEASURED = [3, 1, 2]
# The flash has a time constant of 7 ms.
_SUBSTEPS = (4, 4, 36)


def _vapour(xA: Any, xB: Any) -> tuple[Any, Any]:
    total = 3.5 * xA + 1.1 * xB + 0.5 * (1 - xA - xB)
    return 3.5 * xA / total, 1.1 * xB / total


def _reactor(own: Array, stream: Any, flow: float, feed: float, xA0: float, volume: float) -> list[Any]:
    (xA, xB, T), (xA_in, xB_in, T_in), mass = own, stream, _DENSITY * volume
    first, second = 0.020 * np.exp(100 / T) * xA, 0.018 * np.exp(150 / T) * xB
    return [
        (feed * (xA0 - xA) + flow * (xA_in - xA)) / mass - first,
        (feed * (1 - xA0 - xB) + flow * (xB_in - xB)) / mass + first - second,
        (feed * (_FEED_TEMPERATURE - T) + flow * (T_in - T)) / mass
        + (40 * first + 50 * second + _DUTY / mass) / _HEAT_CAPACITY,
    ]


def _first_reactor(own: Array, upstream: Array, feeds: Any) -> list[Any]:
    return _reactor(own, (*_vapour(*upstream[:2]), upstream[2]), _RECYCLE, _F10, feeds[0], 89.4)


def _second_reactor(own: Array, upstream: Array, feeds: Any) -> list[Any]:
    return _reactor(own, upstream, _F1, _F20, feeds[1], 90.0)


def _flash(own: Array, upstream: Array, feeds: Any) -> list[Any]:
    (xA, xB, T), (yA, yB), mass = own, _vapour(*own[:2]), _DENSITY * 3.27
    return [
        (_F2 * upstream[0] - (_RECYCLE + _PURGE) * yA - _F3 * xA) / mass,
        (_F2 * upstream[1] - (_RECYCLE + _PURGE) * yB - _F3 * xB) / mass,
        (_F2 * (upstream[2] - T) + _DUTY / _HEAT_CAPACITY) / mass,
    ]


_UNITS = (_first_reactor, _second_reactor, _flash)


def rates(x: Array, feeds: Any = NOMINAL_FEEDS) -> list[Any]:
    """The derivatives of all nine states, (10.40) to (10.50). `feeds` are the two feeds' fractions of A."""
    return [
        *_first_reactor(x[:3], x[6:], feeds),
        *_second_reactor(x[3:6], x[:3], feeds),
        *_flash(x[6:], x[3:6], feeds),
    ]


def steady_state() -> Array:
    from scipy.optimize import fsolve

    return np.asarray(fsolve(rates, np.array(_TABLE_10_2, dtype=float), xtol=1e-12))


def _advance(unit: Callable[..., Any], steps: int, x: Array, feeds: Any) -> Array:
    return runge_kutta(lambda own: unit(own, x[3:], feeds), x[:3], SAMPLE_TIME, steps)


@case("reactors-and-flash", sp.HierarchicalEstimator, "Three filters whose states overlap in part, fused")
def estimator(
    *, method: str = "matrix_weights", refresh: int = 1, solver: SolverChoice = "auto"
) -> sp.HierarchicalEstimator:
    nominal, variances, filters = steady_state(), np.tile(PROCESS_NOISE**2, 2), []
    for unit, local, steps in zip(_UNITS, _LOCAL, _SUBSTEPS, strict=True):
        names = [STATES[j] for j in local]
        filters.append(
            sp.UnscentedFilter(
                partial(_advance, unit, steps),
                lambda x: x[_MEASURED],
                Q=variances,
                R=SENSOR_NOISE**2,
                start=sp.Estimate(nominal[local], variances, states=names),
                neighbours=names[3:],
            )
        )
    return sp.HierarchicalEstimator(filters, method=cast("Any", method), refresh=refresh, solver=solver)


def simulate(centre: sp.HierarchicalEstimator, *, steps: int = 200, seed: int = 0) -> pd.DataFrame:
    """For each state: the RMS error of its unit's filter and of the fusion, and what the fusion claims."""
    rng, x, rows = np.random.default_rng(seed), steady_state(), []
    for step in range(steps):
        angle = 2 * np.pi * step * SAMPLE_TIME
        feeds = (0.9 + 0.05 * np.sin(angle / 25), 0.8 + 0.1 * np.sin(angle / 40))
        x = runge_kutta(partial(rates, feeds=feeds), x, SAMPLE_TIME, max(_SUBSTEPS))
        x += np.tile(PROCESS_NOISE, 3) * rng.normal(size=9)
        fused = centre.step(
            [x[local][_MEASURED] + SENSOR_NOISE * rng.normal(size=3) for local in _LOCAL], feeds
        )
        order = [fused.states.index(name) for name in STATES]
        own = np.concatenate([estimate.mean[:3] for estimate in centre.local])
        rows.append([(own - x) ** 2, (fused.mean[order] - x) ** 2, fused.covariance.diagonal()[order]])
    return pd.DataFrame(
        np.sqrt(np.mean(rows[steps // 10 :], axis=0)), ["local", "fused", "claimed"], list(STATES)
    )


@published("reactors-and-flash")
def _steady_state(solver: SolverChoice) -> Iterator[Figure]:
    table = Citation("reactors-and-flash", "Klemets 2019, Table 10.2")
    for name, printed, computed in zip(STATES, _TABLE_10_2, steady_state(), strict=True):
        yield table.number(f"steady {name}", printed, computed, _NOT_STEADY)
