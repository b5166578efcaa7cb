"""The layout, temperatures and local model that the two columns share.

Stages are numbered from 1: the prefractionator from the top, then the main column from the top. The
condenser and the reboiler come last.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from sosc_pyomo.casestudies._staged_column import Column, Routes, Signals
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant

SECTION = 8
END_HOLDUP = 20.0


def wall_column(
    *,
    volatility: Sequence[float],
    prefractionator: int,
    stages: int,
    draws: Mapping[str, int],
    fractions: Sequence[str],
    nominal: Mapping[str, float],
) -> Column:
    """The wall spans all but the top and bottom sections. `draws` gives the stage of each side stream.

    RL is the share of the liquid, and RV of the vapour, that goes to the prefractionator. The feed
    enters half way down it.
    """
    condenser, reboiler, above, below = stages, stages + 1, prefractionator + SECTION - 1, stages - SECTION

    def links(split: Any) -> list[tuple[int, int, Any]]:
        """From the top down, with `split` of the flow at the wall on the prefractionator's side."""
        top, bottom = [condenser, *range(prefractionator, above + 1)], [*range(below, stages), reboiler]
        sides = [([above, *range(prefractionator), below], split), ([*range(above, below + 1)], 1 - split)]
        return [
            (*pair, share) for path, share in [(top, 1.0), *sides, (bottom, 1.0)] for pair in pairwise(path)
        ]

    def routes(signals: Signals) -> Routes:
        return Routes(
            liquid=[(i, j, share if i == above else 1.0) for i, j, share in links(signals["RL"])],
            vapour=[(j, i, share if j == below else 1.0) for i, j, share in links(signals["RV"])[::-1]],
            feed=(prefractionator // 2, prefractionator // 2 - 1),
            draws=[(stage - 1, signals[name]) for name, stage in draws.items()],
        )

    holdup = np.append(np.ones(stages), [END_HOLDUP, END_HOLDUP])
    return Column(
        volatility, holdup, reboiler, condenser, routes, lambda s: [s[z] for z in fractions], nominal
    )


def temperatures(column: Column) -> dict[str, Callable[[Any], Any]]:
    """Each stage's boiling point in K, from the Antoine equation of the heaviest component (Table 8.2)."""

    def of(stage: int) -> Callable[[Any], Any]:
        weights, stages = np.subtract(column.volatility, 1)[:-1], len(column.holdup)
        return lambda state: 1143 / (2.86 + np.log10(1 + weights @ state[stage:-stages:stages])) - 0.349

    return {f"T{stage + 1}": of(stage) for stage in range(len(column.holdup) - 2)}


def purity(column: Column, component: int, stage: int) -> Callable[[Any], Any]:
    return lambda state: column.fractions(state)[component, stage]


def steady_slope(
    column: Column, function: Callable[[Any, Signals], Any], signals: Signals, names: Sequence[str]
) -> Array:
    """The derivative of function(steady state, signals) by the named signals."""
    state = column.steady_state(signals, column.operating_point)
    A, B = np.hsplit(column.derivatives(column.rates, state, signals, names), [len(state)])
    direct = column.derivatives(function, state, signals, names)
    return np.asarray(direct[..., len(state) :] - direct[..., : len(state)] @ np.linalg.solve(A, B))


def local_model(
    column: Column, plant: DynamicPlant, cost: Callable[[Any, Signals], Any], Wn: float
) -> SteadyStatePlant:
    """The steady-state model for this cost. Its Hessian is a central difference of exact gradients."""
    names, step = [*plant.inputs, *plant.disturbances], 1e-6

    def gradient(name: str, change: float) -> Array:
        return steady_slope(column, cost, {**column.nominal, name: column.nominal[name] + change}, names)

    hessian = np.array([(gradient(name, step) - gradient(name, -step)) / (2 * step) for name in plant.inputs])
    Juu, Jud = np.hsplit(hessian, [plant.nu])
    Gy, Gyd = (-plant.C @ np.linalg.solve(plant.A, into) for into in (plant.B, plant.Bd))
    return SteadyStatePlant(
        Gy=Gy, Gyd=Gyd, Juu=Juu, Jud=Jud, Wd=plant.Wd, Wn=Wn,
        nominal=[temperature(column.operating_point) for temperature in temperatures(column).values()],
        measurements=plant.measurements, inputs=plant.inputs, disturbances=plant.disturbances,
    )  # fmt: skip
