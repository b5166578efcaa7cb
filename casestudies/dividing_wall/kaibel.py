"""A reconstruction of the Kaibel column of Klemets (2019), section 8.2.2: four products, 264 states.

From the source: 64 stages in seven sections, the feed between stages 12 and 13, the inputs, the
disturbances, and the impurity flow (8.58) as the cost. It gives no physical data, so all of this is assumed:

- sections of 12 stages in the prefractionator and 8 in the main column; liquid draws from stages 40 and 48;
- volatilities 8, 4, 2, 1, and the Petlyuk column's holdups, hydraulics, level gain and temperatures;
- an equimolar feed of 1 kmol/min with qF = 0.9, a boilup of 2 kmol/min and a vapour split of 0.4;
- the operating point, which is the one of least impurity flow;
- disturbances of 5 % of each nominal value, and 0.5 K of noise.
"""

from functools import cache
from typing import Any

from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._staged_column import Signals
from sosc_pyomo.casestudies.dividing_wall._shared import local_model, purity, temperatures, wall_column
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.steady_state import SteadyStatePlant

PUBLISHED_SENSORS = ("T17", "T30", "T49", "T59")
_INPUTS = {"RL": 0.23692687, "L": 1.84951725, "S1": 0.24540797, "S2": 0.25381966}
_DISTURBANCES = {"V": 2.0, "RV": 0.4, "F": 1.0, "zD": 0.25, "zS1": 0.25, "zS2": 0.25, "qF": 0.9}
COLUMN = wall_column(
    volatility=(8.0, 4.0, 2.0, 1.0),
    prefractionator=24,
    stages=64,
    draws={"S1": 40, "S2": 48},
    fractions=("zD", "zS1", "zS2"),
    nominal=_INPUTS | _DISTURBANCES,
)
PURITIES = {
    name: purity(COLUMN, component, stage)
    for component, (name, stage) in enumerate({"xD": 64, "xS1": 39, "xS2": 47, "xB": 65}.items())
}


def impurity_flow(state: Any, signals: Signals) -> Any:
    """The cost at a steady state."""
    distillate = signals["V"] + (1 - signals["qF"]) * signals["F"] - signals["L"]
    flows = [distillate, signals["S1"], signals["S2"]]
    flows.append(signals["F"] - sum(flows))
    return sum(flow * (1 - product(state)) for flow, product in zip(flows, PURITIES.values(), strict=True))


@case("kaibel", DynamicPlant, "Kaibel column, a reconstruction: 264 states, in minutes")
@cache
def dynamic_plant() -> DynamicPlant:
    return COLUMN.linearized(
        inputs=list(_INPUTS),
        disturbances={name: 0.05 * value for name, value in _DISTURBANCES.items()},
        measurements=temperatures(COLUMN),
        outputs=PURITIES,
        Wz=100.0,
    )


@case("kaibel", SteadyStatePlant, "Kaibel column, a reconstruction: 64 temperatures, 4 inputs")
@cache
def plant() -> SteadyStatePlant:
    return local_model(COLUMN, dynamic_plant(), impurity_flow, Wn=0.5)
