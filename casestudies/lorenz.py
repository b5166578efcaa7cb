"""The Lorenz system, watched by three filters with two sensors each (Klemets 2019, section 10.4).

The source gives no initial state or filter tuning. Here all start at (1, 1, 1) with unit covariance.
"""

from collections.abc import Iterator
from operator import itemgetter
from typing import Any, cast

import numpy as np
import pandas as pd

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.casestudies._stepping import runge_kutta
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.choice import SolverChoice

SENSORS = ([0, 1], [1, 2], [2, 0])
SENSOR_NOISE, PROCESS_NOISE = np.array([0.01, 0.1]), 0.5
TABLE_10_1 = {
    "local 1": ("0.0101", "0.0969", "1.7172"),
    "local 2": ("1.1101", "0.0101", "0.0992"),
    "local 3": ("0.0968", "1.4670", "0.0103"),
    "fused": ("0.0101", "0.0101", "0.0104"),
}
_FAR_LOWER = Known("Here every fusion reaches the sensors' own error of 0.01.", within=0.93, cause="unknown")
_OTHER_NOISE = Known("The source's noise sequence and initial state are not given.", within=0.1)


def advance(x: Array, u: Any = None) -> Array:
    def rates(x: Array) -> list[Any]:
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    return runge_kutta(rates, x, 0.01)


@case("lorenz", sp.HierarchicalEstimator, "Three unscented filters of the Lorenz system, and their fusion")
def estimator(
    *, method: str = "matrix_weights", refresh: int = 1, solver: SolverChoice = "auto"
) -> sp.HierarchicalEstimator:
    start = sp.Estimate(np.ones(3), 1.0)
    filters = [
        sp.UnscentedFilter(advance, itemgetter(seen), Q=PROCESS_NOISE**2, R=SENSOR_NOISE**2, start=start)
        for seen in SENSORS
    ]
    return sp.HierarchicalEstimator(filters, method=cast("Any", method), refresh=refresh, solver=solver)


def simulate(centre: sp.HierarchicalEstimator, *, steps: int = 1000, seed: int = 0) -> pd.DataFrame:
    """The root mean square error of each local estimate, and of the fused one."""
    rng, x, errors = np.random.default_rng(seed), np.ones(3), []
    for _ in range(steps):
        x = advance(x) + PROCESS_NOISE * rng.normal(size=3)
        fused = centre.step([x[seen] + SENSOR_NOISE * rng.normal(size=2) for seen in SENSORS])
        errors.append([estimate.mean - x for estimate in (*centre.local, fused)])
    return pd.DataFrame(np.sqrt(np.square(errors).mean(axis=0)), list(TABLE_10_1), list(fused.states))


@published("lorenz")
def _errors(solver: SolverChoice) -> Iterator[Figure]:
    """The errors of the unmeasured states drift slowly, so several runs are pooled."""
    runs = [simulate(estimator(refresh=1000, solver=solver), seed=seed) for seed in range(3)]
    pooled = pd.concat(runs).pow(2).groupby(level=0).mean().pow(0.5)
    table = Citation("lorenz", "Klemets 2019, Table 10.1")
    for row, printed in TABLE_10_1.items():
        name = "static matrix weights" if row == "fused" else row
        for state, computed, text in zip(pooled.columns, pooled.loc[row].to_numpy(), printed, strict=True):
            yield table.number(f"RMSE of {state}, {name}", text, float(computed), _OTHER_NOISE)
    fast = simulate(estimator(method="fast_covariance_intersection")).loc["fused"].to_numpy()
    for state, computed, text in zip(pooled.columns, fast, ("0.1315", "0.1036", "0.0905"), strict=True):
        yield table.number(
            f"RMSE of {state}, fast covariance intersection", text, float(computed), _FAR_LOWER
        )
