"""Column A with its 82 states (Skogestad 1997), and the loops of Klemets (2019), chapters 6 and 8.

The source's Table 8.4 has the outputs 100 xD and 100 xB, continuous time, and the feed rate as the only
disturbance. The benchmark here has all three disturbances. Its H2 norm is continuous with both efforts at
0.1, and its H-infinity norm has dt = 1 and no effort.
"""

import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.casestudies._staged_column import Column, Routes
from sosc_pyomo.casestudies.column_a import steady_state
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.pi_controller import PIController
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.solvers.choice import SolverChoice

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
        measurements={f"T{i + 1}": lambda state, i=i: 10 * (1 - state[i]) for i in range(41)},
        outputs={"xD": lambda state: state[40], "xB": lambda state: state[0]},
        Wz=100.0,
    )


@case("column-a", GeneralizedPlant, "Proportional control of Column A from T11, T12, T30 and T31")
def generalized_plant() -> GeneralizedPlant:
    column = plant().measuring(["T11", "T12", "T30", "T31"])
    return GeneralizedPlant(
        A=column.A, B1=column.Bd * column.Wd, B=column.B, C=column.C,
        C1=np.vstack([100 * column.Cz, np.zeros((2, 82))]), D12=0.1 * np.eye(4, 2, -2),
        inputs=column.inputs, disturbances=column.disturbances, measurements=column.measurements,
        outputs=["100 xD", "100 xB", "0.1 L", "0.1 V"],
    )  # fmt: skip


def published_loops(name: str) -> PIController:
    """A design of the source, such as "c_EL" or "c_B4".

    Its tables for the ideal form take the temperatures with the opposite sign, and are sampled.
    """
    design = json.loads(Path(__file__).with_name("published_loops.json").read_text())[name]
    sign, dt = (-1.0, 1.0) if design["form"] == "ideal" else (1.0, None)
    H, names = sign * np.array(design["H"]), design["measurements"]
    return PIController(H=H, kp=design["kp"], ki=design["ki"], dt=dt, inputs=["L", "V"], measurements=names)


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


@published("column-a")
def _interaction(solver: SolverChoice) -> Iterator[Figure]:
    names, local = ["T11", "T12", "T14", "T30", "T31"], finite_difference_plant()
    equation = Citation("column-a", "Klemets 2019, (6.2)")
    for name, printed in zip(names, ("3.0644", "4.0279", "6.1584", "3.0958", "2.3518"), strict=True):
        yield equation.number(f"|F| of {name} for zF", printed, abs(local.F[local.positions(name)[0], 1]))
    rounded = Known("H is printed to four decimals, and a large relative gain magnifies that.", within=0.002)
    combinations = {
        "17.44": [[0.1569, -0.0126, -0.0625, 0.5869, -0.7917], [0.6795, -0.6884, 0.1185, -0.1437, 0.1724]],
        "262.24": [[0.1938, 0.7602, -0.6154, -0.0139, 0.0752], [0.9004, -0.3855, -0.1973, 0.0269, -0.0318]],
    }
    for number, (printed, H) in enumerate(combinations.items(), 1):
        gain = sp.rga(plant(), pd.DataFrame(H, columns=names), frequencies=[0.0]).rga[0, 0, 0].real
        yield Citation("column-a", "Klemets 2019, (6.6)").number(
            f"RGA(0) of c{number}", printed, gain, rounded
        )


@published("column-a")
def _loops(solver: SolverChoice) -> Iterator[Figure]:
    table, local = Citation("column-a", "Klemets 2019, Table 8.4"), steady_state.plant()
    by_feed = plant().replace(Wd=[0.2, 0.0, 0.0])
    norms = Citation(
        "column-a", "Klemets 2019, Table 8.4", fitted="the outputs' weight of 100, and continuous time"
    )
    singular = Known(
        "The printed H is nearly singular, so its three decimals do not fix the norm.", within=0.02
    )
    figures = {
        "A4": ("0.344", "0.144"),
        "B4": ("0.383", "0.070"),
        "A7": ("0.222", "0.341"),
        "B7": ("0.271", "0.066"),
    }
    for name, (loss, norm) in figures.items():
        sampled = published_loops(f"c_{name}")
        loops = PIController(
            H=sampled.H,
            kp=sampled.kp,
            ki=sampled.ki,
            inputs=sampled.inputs,
            measurements=sampled.measurements,
        )
        result = sp.evaluate_pi(by_feed, loops, steady_state=local, **HINF_BENCHMARK)
        yield table.number(
            f"loss of c_{name}", loss, float(result.loss or 0.0), steady_state.ONE_PER_CENT_LOWER
        )
        yield norms.number(
            f"H-infinity norm of c_{name}", norm, result.norm, singular if name == "A4" else None
        )
