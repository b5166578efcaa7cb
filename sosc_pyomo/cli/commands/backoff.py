"""Commands for economic back-off, and for the MPC that holds it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.options import Best, Budget, Count, Gap, Seed, Solver, TimeLimit, given_names, keyword
from sosc_pyomo.cli.rules import Rules
from sosc_pyomo.cli.sources import Plant, PlantSource, encoding
from sosc_pyomo.results.base import DEFAULT_GAP, Result

Measurements = Annotated[
    list[str] | None,
    typer.Option(
        "-m", "--measurements", metavar="NAMES", help="Use a Kalman filter on these, not the state."
    ),
]
Gain = Annotated[Path | None, typer.Option(metavar="FILE", help="Use the gain L in this file.")]
Dt = Annotated[float | None, typer.Option(help="Sample a continuous plant at this interval first.")]


@dataclass(frozen=True)
class _Margin:
    alpha: Annotated[
        float | None, typer.Option(help="Standard deviations to keep from each bound; 1 by default.")
    ] = None
    probability: Annotated[
        float | None, typer.Option(help="In place of --alpha: the chance of keeping a bound.")
    ] = None


@command(
    "backoff",
    "sosc backoff furnace --plot furnace.png",
    "sosc backoff evaporator --probability 0.975 -m X2,T2",
)
def backoff(
    plant: Plant,
    margin: _Margin,
    measurements: Measurements = None,
    gain: Gain = None,
    open_loop: Annotated[bool, typer.Option("--open-loop", help="Use no feedback.")] = False,
    method: Annotated[str, typer.Option(help="auto, convex-concave or two-stage.")] = "auto",
    dt: Dt = None,
    solver: Solver = "auto",
    time_limit: TimeLimit = None,
    gap: Gap = DEFAULT_GAP,
) -> Result:
    """Find the cheapest point and gain that keep noise within the bounds."""
    if gain is not None and open_loop:
        raise sp.InputError("Give either --gain or --open-loop.")
    return sp.back_off(
        _load(plant, dt),
        **vars(margin),
        measurements=given_names(measurements),
        gain=0 if open_loop else None if gain is None else _read_gain(gain),
        method=keyword(method),
        solver=solver,
        time_limit=time_limit,
        gap=gap,
    )


@command("backoff-sensors", "sosc backoff-sensors evaporator -n 2 --alpha 2 --best 3")
def backoff_sensors(
    plant: Plant,
    *,
    n: Count = None,
    margin: _Margin,
    budget: Budget = None,
    rules: Rules,
    best: Best = 1,
    dt: Dt = None,
    solver: Solver = "auto",
    time_limit: TimeLimit = None,
    gap: Gap = DEFAULT_GAP,
) -> Result:
    """Choose the sensors with which the back-off costs least."""
    shared = vars(margin) | rules.keywords()
    return sp.back_off_sensors(
        _load(plant, dt), n, budget=budget, best=best, solver=solver, time_limit=time_limit, gap=gap, **shared
    )


@command("backoff-simulate", "sosc backoff-simulate evaporator-discrete --alpha 2 --controller back-off")
def backoff_simulate(
    plant: Plant,
    margin: _Margin,
    measurements: Measurements = None,
    controller: Annotated[
        str, typer.Option(help="gain, or an MPC: back-off, tracking or economic.")
    ] = "gain",
    steps: Annotated[int, typer.Option(help="The length of the run.")] = 1000,
    horizon: Annotated[int, typer.Option(help="The steps that an MPC looks ahead.")] = 10,
    dt: Dt = None,
    seed: Seed = 0,
    solver: Solver = "auto",
) -> Result:
    """Simulate a back-off: its profit, and how often bounds are crossed."""
    design = sp.back_off(
        _load(plant, dt), **vars(margin), measurements=given_names(measurements), solver=solver
    )
    return sp.simulate_back_off(
        design, controller=keyword(controller), steps=steps, horizon=horizon, seed=seed, solver=solver
    )


@command("mpc-weights", "sosc mpc-weights mass-spring-damper-discrete --alpha 2")
def mpc_weights(
    plant: Plant,
    margin: _Margin,
    measurements: Measurements = None,
    gain: Gain = None,
    dt: Dt = None,
    solver: Solver = "auto",
) -> Result:
    """Find MPC weights that give the back-off's gain, or another."""
    model = _load(plant, dt)
    if gain is None:
        L = sp.back_off(model, **vars(margin), measurements=given_names(measurements), solver=solver).L
    elif margin == _Margin() and not measurements:
        L = _read_gain(gain)
    else:
        raise sp.InputError("--alpha, --probability and -m serve to find a gain. Leave them out with --gain.")
    return sp.mpc_weights(model, gain=L, solver=solver)


def _load(source: PlantSource, dt: float | None) -> "sp.BackoffPlant":
    plant = source.load(sp.BackoffPlant)
    return plant if dt is None else plant.sampled(dt)


def _read_gain(path: Path) -> Any:
    from sosc_pyomo.files.gains import read_feedback_gain

    return read_feedback_gain(path, encoding=encoding())
