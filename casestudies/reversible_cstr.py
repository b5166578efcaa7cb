"""A CSTR with the reversible reaction A <-> B, run by its feed temperature (Jaschke 2011, section 5.5).

Time is in minutes; the source's Arrhenius factors are per second. Its scenarios survive only as plots and
it gives no tunings, so those in `simulate` are ours.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.errors import require_choice
from sosc_pyomo.solvers.choice import SolverChoice

STRATEGIES = ("constant input", "self-optimizing", "NCO tracking", "both")
E2 = 15_000.0
# The feed's concentrations of A and B, and the reverse reaction's activation energy, over time.
Scenario = Callable[[float], tuple[float, float, float]]
_STEPS_A_MINUTE = 10
_FLAT_OPTIMUM = Known("The optimum is flat, and the printed one is 0.09 K short of it.", within=3e-4)
_SENSITIVITY = Known("The source's F differs from the exact one by up to 4 %.", within=0.03)
_OTHER_DATA = Known("The source's data are not given; these are 40 optima of our own.", within=0.04)


def _rates(CA: Any, CB: Any, T: Any, Ti: Any, feed: Any, exp: Callable[[Any], Any]) -> tuple[Any, Any, Any]:
    CAin, CBin, energy = feed
    r = 60 * (5000 * exp(-10_000 / (1.987 * T)) * CA - 1e6 * exp(-energy / (1.987 * T)) * CB)
    return CAin - CA - r, CBin - CB + r, Ti - T + 5 * r


def _profit(CB: Any, Ti: Any) -> Any:
    return 2.009 * CB - (1.657e-3 * Ti) ** 2


@case("reversible-cstr", sp.NonlinearPlant, "A <-> B with 1 input, 2 disturbances and 3 measurements")
def plant(CAin: float = 1.0, CBin: float = 0.0, energy: float = E2) -> sp.NonlinearPlant:
    m = pyo.ConcreteModel("reversible CSTR")
    m.CAin, m.CBin = (pyo.Param(initialize=value, mutable=True) for value in (CAin, CBin))
    m.CA, m.CB = (pyo.Var(initialize=0.5, bounds=(0, None)) for _ in range(2))
    m.T, m.Ti = (pyo.Var(initialize=425.0, bounds=(350, 500)) for _ in range(2))
    rates = _rates(m.CA, m.CB, m.T, m.Ti, (m.CAin, m.CBin, energy), pyo.exp)
    m.balances = pyo.Constraint(range(3), rule=lambda _, i: rates[i] == 0)
    m.profit = pyo.Objective(expr=_profit(m.CB, m.Ti), sense=pyo.maximize)
    return sp.NonlinearPlant(
        m,
        inputs=[m.Ti],
        disturbances=[m.CAin, m.CBin],
        measurements=[m.CA, m.CB, m.T],
        Wd=0.3,
        Wn=[0.01, 0.01, 0.5],
    )


@case("reversible-cstr", sp.SteadyStatePlant, "The same reactor's local model")
def local_plant() -> sp.SteadyStatePlant:
    return sp.linearize(plant())


def changing_feed(minute: float, *, ramp: float = 150.0) -> tuple[float, float, float]:
    """The expected disturbances: a sinusoid and ramps in the feed's A, then steps in its A and B.

    Each ramp lasts `ramp` minutes. The longer it is, the more it misleads NCO tracking.
    """
    wave = 0.2 * math.sin(2 * math.pi * (minute - 500) / 200) if 500 < minute < 900 else 0.0
    rise = 0.3 * max(1 - abs(minute - 1700) / ramp, 0.0)
    return 1 + wave + rise + 0.3 * (2500 < minute < 3200), 0.3 * (3700 < minute < 4700), E2


def changed_kinetics(minute: float) -> tuple[float, float, float]:
    """A disturbance that the design did not expect: E2 rises by 3 % after 500 minutes."""
    return 1.0, 0.0, E2 if minute < 500 else 1.03 * E2


def simulate(strategy: str, scenario: Scenario, *, minutes: int = 5000) -> pd.DataFrame:
    """The feed temperature and the profit, minute by minute, under one of the `STRATEGIES`.

    "self-optimizing" holds the null space combination with an integral controller. "NCO tracking" sets
    the input every 10 minutes, and "both" the combination's setpoint every 25.
    """
    require_choice("strategy", strategy, STRATEGIES)
    point = sp.operating_point(plant())
    local: Any = point.plant
    H = sp.combine(local, method="null_space").H
    hA, hB, hT = (H.to_numpy()[0] / (H.to_numpy() @ local.Gy).item()).tolist()
    CA, CB, T = local.nominal.tolist()
    Ti, setpoint = float(point.values["Ti"]), hA * CA + hB * CB + hT * T
    feedback = strategy in ("self-optimizing", "both")
    period = {"NCO tracking": 10, "both": 25}.get(strategy)
    tracker = sp.NCOTracker(
        local,
        start=setpoint if feedback else Ti,
        perturbation=1.0,
        max_step=5.0,
        H=[[hA, hB, hT]] if feedback else None,
    )
    rows = []
    for minute in range(minutes):
        if period and minute and minute % period == 0:
            value = tracker.step(-_profit(CB, Ti)).item()
            Ti, setpoint = (Ti, value) if feedback else (value, setpoint)
        for step in range(_STEPS_A_MINUTE):
            dA, dB, dT = _rates(CA, CB, T, Ti, scenario(minute + step / _STEPS_A_MINUTE), math.exp)
            CA, CB, T = CA + dA / _STEPS_A_MINUTE, CB + dB / _STEPS_A_MINUTE, T + dT / _STEPS_A_MINUTE
            Ti += feedback * 0.3 * (setpoint - hA * CA - hB * CB - hT * T) / _STEPS_A_MINUTE
        rows.append((Ti, _profit(CB, Ti)))
    return pd.DataFrame(rows, pd.RangeIndex(minutes, name="minute"), ["Ti", "profit"])


@published("reversible-cstr")
def _combinations(solver: SolverChoice) -> Iterator[Figure]:
    point = sp.operating_point(plant())
    table = Citation("reversible-cstr", "Jaschke 2011, Table 5.3")
    for name, printed in {"Ti": "424.20", "CA": "0.4978", "T": "426.71"}.items():
        yield table.number(f"optimal {name}", printed, point.values[name], _FLAT_OPTIMUM)
    feeds = np.random.default_rng(0).uniform([0.8, 0.0], [1.2, 0.2], (40, 2))
    optima = pd.DataFrame(
        [sp.operating_point(plant(*feed)).values[["CA", "CB", "T"]] for feed in feeds.tolist()]
    )
    from_model, from_data = (
        sp.gradient_estimator(local_plant()),
        sp.from_data(optima, Wn=1.0, solver=solver).H,
    )
    yield from _unit_row("5.5.2", "null space", ("-0.7688", "0.6394", "0.0046"), from_model, _SENSITIVITY)
    yield from _unit_row("(4.10)", "data", ("-0.77", "0.63", "0.005"), from_data, _OTHER_DATA)


def _unit_row(
    where: str, method: str, printed: tuple[str, ...], H: pd.DataFrame, known: Known
) -> Iterator[Figure]:
    """The source scales H to unit length, with a positive entry for CB."""
    source, row = Citation("reversible-cstr", f"Jaschke 2011, {where}"), H.to_numpy()[0]
    unit = row / np.linalg.norm(row) * np.sign(row[1])
    for name, text, computed in zip(H.columns, printed, unit, strict=True):
        yield source.number(f"H of {name}, {method} method", text, computed, known)
