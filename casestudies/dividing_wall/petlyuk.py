"""A reconstruction of the Petlyuk column of Klemets (2019), section 8.3.1: three products, 150 states.

From Table 8.2: the volatilities, holdups, tray time constant, Antoine parameters, feed and 97 % purities.
Assumed here, because the source does not give them:

- the numbering of the stages, the side draw as liquid from stage 32, and a level gain of 10;
- the operating point and the vapour split, which are those of least boilup;
- disturbances of 10 % in zA, zB and qF, and 0.5 K of noise;
- a cost for the local model: the boilup, with each purity priced at its Lagrange multiplier and with
  (its error / 0.01)^2 times 1 % of the boilup added.

The source's measurement delay of 1 min is not in the model. `sensor_lag=1` stands in for it.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.casestudies._staged_column import Signals
from sosc_pyomo.casestudies.dividing_wall._shared import (
    local_model,
    purity,
    steady_slope,
    temperatures,
    wall_column,
)
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.solvers.choice import SolverChoice

PUBLISHED_SENSORS = ("T4", "T9", "T19", "T24", "T38", "T41", "T47")
_INPUTS = {
    "L": 0.8361146880796071,
    "V": 0.6556622358213341,
    "S": 0.32269507967775696,
    "RL": 0.4474275801546719,
}
COLUMN = wall_column(
    volatility=(9.0, 3.0, 1.0),
    prefractionator=16,
    stages=48,
    draws={"S": 32},
    fractions=("zA", "zB"),
    nominal={**_INPUTS, "RV": 0.5777413522884047, "F": 1.0, "zA": 1 / 3, "zB": 1 / 3, "qF": 0.477},
)
PURITIES = {"xD": purity(COLUMN, 0, 48), "xS": purity(COLUMN, 1, 31), "xB": purity(COLUMN, 2, 49)}


@case("petlyuk", DynamicPlant, "Petlyuk column, a reconstruction: 150 states, in minutes")
@cache
def dynamic_plant() -> DynamicPlant:
    return COLUMN.linearized(
        inputs=list(_INPUTS),
        disturbances={name: 0.1 * COLUMN.nominal[name] for name in ("zA", "zB", "qF")},
        measurements=temperatures(COLUMN),
        outputs=PURITIES,
        Wz=100.0,
    )


@case("petlyuk", SteadyStatePlant, "Petlyuk column, a reconstruction: 48 temperatures, 4 inputs")
@cache
def plant() -> SteadyStatePlant:
    def errors(state: Any, signals: Signals) -> Any:
        return np.array([product(state) - 0.97 for product in PURITIES.values()])

    gains = steady_slope(COLUMN, errors, COLUMN.nominal, list(_INPUTS))
    prices = np.linalg.lstsq(gains.T, [float(name == "V") for name in _INPUTS])[0]

    def cost(state: Any, signals: Signals) -> Any:
        error = errors(state, signals)
        return signals["V"] - prices @ error + 0.01 * _INPUTS["V"] * ((error / 0.01) ** 2).sum(axis=0)

    return local_model(COLUMN, dynamic_plant(), cost, Wn=0.5)


@published("petlyuk")
def _boiling_points(solver: SolverChoice) -> Iterator[Figure]:
    table = Citation("petlyuk", "Klemets 2019, Table 8.2")
    rounded = Known("The Antoine parameters are printed to three digits.", within=1e-4)
    for component, printed in enumerate(("299.3", "342.15", "399.3")):
        pure = np.repeat(np.eye(3)[component], 50)
        yield table.number(
            f"boiling point of {'ABC'[component]}", printed, temperatures(COLUMN)["T1"](pure), rounded
        )
