"""Commands for economic back-off, and for the MPC that holds it."""

from pathlib import Path
from typing import Annotated

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli import arguments
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.arguments import Gap, Json, Plant, Solver, TimeLimit, keyword, names, shown
from sosc_pyomo.cli.plots import Plot, shown_and_plotted
from sosc_pyomo.cli.rules import AtLeast, AtMost, Budget, Excluded, Required, groups
from sosc_pyomo.files.backoff import read_gain
from sosc_pyomo.results.base import DEFAULT_GAP

Alpha = Annotated[
    float | None, typer.Option(help="Standard deviations to keep from each bound; 1 by default.")
]
Probability = Annotated[
    float | None, typer.Option(help="In place of --alpha: the chance of keeping a bound.")
]
Measurements = Annotated[
    list[str] | None,
    typer.Option(
        "-m", "--measurements", metavar="NAMES", help="Use a Kalman filter on these, not the state."
    ),
]
Gain = Annotated[Path | None, typer.Option(metavar="FILE", help="Use the gain L in this file.")]
Dt = Annotated[float | None, typer.Option(help="Sample a continuous plant at this interval first.")]


@command(
    "backoff",
    "sosc backoff furnace --plot furnace.png",
    "sosc backoff evaporator --probability 0.975 -m X2,T2",
)
def backoff(
    plant: Plant,
    alpha: Alpha = None,
    probability: Probability = None,
    measurements: Measurements = None,
    gain: Gain = None,
    open_loop: Annotated[bool, typer.Option("--open-loop", help="Use no feedback.")] = False,
    method: Annotated[str, typer.Option(help="auto, convex-concave or two-stage.")] = "auto",
    dt: Dt = None,
    plot: Plot = None,
    solver: Solver = "auto",
    time_limit: TimeLimit = None,
    gap: Gap = DEFAULT_GAP,
    as_json: Json = False,
) -> str:
    """Find the cheapest point and gain that keep noise within the bounds."""
    if gain is not None and open_loop:
        raise sp.InputError("Give either --gain or --open-loop.")
    result = sp.back_off(
        _read(plant, dt),
        alpha=alpha,
        probability=probability,
        measurements=names(measurements) if measurements else None,
        gain=0 if open_loop else None if gain is None else read_gain(gain),
        method=keyword(method),
        solver=solver,
        time_limit=time_limit,
        gap=gap,
    )
    return shown_and_plotted(result, plot, as_json)


@command("backoff-sensors", "sosc backoff-sensors evaporator -n 2 --alpha 2 --best 3")
def backoff_sensors(
    plant: Plant,
    n: Annotated[int | None, typer.Option("-n", "--n", help="How many measurements to choose.")] = None,
    alpha: Alpha = None,
    probability: Probability = None,
    budget: Budget = None,
    require: Required = None,
    exclude: Excluded = None,
    at_least: AtLeast = None,
    at_most: AtMost = None,
    best: Annotated[int, typer.Option(help="How many sets to rank.")] = 1,
    dt: Dt = None,
    plot: Plot = None,
    solver: Solver = "auto",
    time_limit: TimeLimit = None,
    gap: Gap = DEFAULT_GAP,
    as_json: Json = False,
) -> str:
    """Choose the sensors with which the back-off costs least."""
    result = sp.back_off_sensors(
        _read(plant, dt),
        n,
        alpha=alpha,
        probability=probability,
        budget=budget,
        required=names(require),
        excluded=names(exclude),
        groups=groups(at_least, at_most),
        best=best,
        solver=solver,
        time_limit=time_limit,
        gap=gap,
    )
    return shown_and_plotted(result, plot, as_json)


@command("backoff-simulate", "sosc backoff-simulate evaporator-discrete --alpha 2 --controller back-off")
def backoff_simulate(
    plant: Plant,
    controller: Annotated[
        str, typer.Option(help="gain, or an MPC: back-off, tracking or economic.")
    ] = "gain",
    steps: Annotated[int, typer.Option(help="The length of the run.")] = 1000,
    seed: Annotated[int, typer.Option(help="The seed of the noise.")] = 0,
    horizon: Annotated[int, typer.Option(help="The steps that an MPC looks ahead.")] = 10,
    alpha: Alpha = None,
    probability: Probability = None,
    measurements: Measurements = None,
    dt: Dt = None,
    plot: Plot = None,
    solver: Solver = "auto",
    as_json: Json = False,
) -> str:
    """Simulate a back-off: its profit, and how often bounds are crossed."""
    used = names(measurements) if measurements else None
    design = sp.back_off(
        _read(plant, dt), alpha=alpha, probability=probability, measurements=used, solver=solver
    )
    result = sp.simulate_back_off(
        design, controller=keyword(controller), steps=steps, seed=seed, horizon=horizon, solver=solver
    )
    return shown_and_plotted(result, plot, as_json)


@command("mpc-weights", "sosc mpc-weights mass-spring-damper-discrete --alpha 2")
def mpc_weights(
    plant: Plant,
    alpha: Alpha = None,
    probability: Probability = None,
    measurements: Measurements = None,
    gain: Gain = None,
    dt: Dt = None,
    solver: Solver = "auto",
    as_json: Json = False,
) -> str:
    """Find MPC weights that give the back-off's gain, or another."""
    model, used = _read(plant, dt), names(measurements) if measurements else None
    if gain is None:
        L = sp.back_off(model, alpha=alpha, probability=probability, measurements=used, solver=solver).L
    elif (alpha, probability, used) == (None, None, None):
        L = read_gain(gain)
    else:
        raise sp.InputError("--alpha, --probability and -m serve to find a gain. Leave them out with --gain.")
    return shown(sp.mpc_weights(model, gain=L, solver=solver), as_json)


def _read(source: str, dt: float | None) -> "sp.BackoffPlant":
    plant = arguments.load(source, sp.BackoffPlant, sp.read_backoff_plant)
    return plant if dt is None else plant.sampled(dt)
