"""Column A with its 82 states (Skogestad 1997), and the loops of Klemets (2019), chapters 6 and 8.

The source gives no performance output, weights or sampling time. The benchmark here has the outputs
100 xD and 100 xB. H2 is continuous with both efforts at 0.1, and H-infinity is sampled every minute with none.
"""

from functools import cache
from typing import Any

import numpy as np

from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._staged_column import Column, Routes
from sosc_pyomo.casestudies.column_a import steady_state
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.steady_state import SteadyStatePlant

H2_BENCHMARK: dict[str, Any] = {"norm": "h2", "effort": 0.1, "integral_effort": 0.1}
HINF_BENCHMARK: dict[str, Any] = {"norm": "hinf", "effort": 0.0, "form": "ideal"}

_ROUTES = Routes(
    liquid=[(stage, stage - 1, 1.0) for stage in range(40, 0, -1)],
    vapour=[(stage, stage + 1, 1.0) for stage in range(40)],
    feed=(20, 20),
)
_COLUMN = Column(
    volatility=(1.5, 1.0),
    holdup=np.full(41, 0.5),
    reboiler=0,
    condenser=40,
    routes=lambda signals: _ROUTES,
    feed=lambda signals: [signals["zF"]],
    nominal={"L": 2.70629, "V": 3.20629, "F": 1.0, "zF": 0.5, "qF": 1.0},
)


@case("column-a", DynamicPlant, "Column A's linear dynamics: 82 states, in minutes")
@cache
def plant() -> DynamicPlant:
    return _COLUMN.linearized(
        inputs=["L", "V"],
        disturbances={"F": 0.2, "zF": 0.1, "qF": 0.1},
        measurements={f"T{i + 1}": lambda state, i=i: 10 * (1 - state[i]) for i in range(41)},  # type: ignore[misc]
        outputs={"xD": lambda state: state[40], "xB": lambda state: state[0]},
        Wz=100.0,
    )


@cache
def finite_difference_plant() -> SteadyStatePlant:
    """The local model with the source's F, from optimizing again at zF = 0.6 and at qF = 0.9.

    The exact F has rank 1. This one has rank 2, which is why the source's null space needs four measurements.
    """
    exact, nominal = steady_state.plant(), _on_specification({})
    steps = {"zF": 0.1, "qF": -0.1}
    moved = [(_on_specification({name: step}) - nominal) / step for name, step in steps.items()]
    return exact.replace(F=np.column_stack([np.zeros(41), *moved]))


def _on_specification(steps: dict[str, float]) -> Any:
    """The temperatures with both products at 99 %, where the cost is zero."""
    signals = {name: value + steps.get(name, 0.0) for name, value in _COLUMN.nominal.items()}
    # The boilup that the overall balance asks for at this reflux.
    signals["V"] = signals["L"] + (signals["zF"] - 0.01) / 0.98 - (1 - signals["qF"])
    state = _COLUMN.operating_point
    for _ in range(8):
        state = _COLUMN.steady_state(signals, state)
        A, B = np.hsplit(_COLUMN.derivatives(_COLUMN.rates, state, signals, ["L", "V"]), [82])
        change = np.linalg.solve(np.linalg.solve(A, B)[[40, 0]], state[[40, 0]] - [0.99, 0.01])
        signals |= {"L": signals["L"] + change[0], "V": signals["V"] + change[1]}
    return 10 * (1 - state[:41])
