"""Commands that design feedback: a static gain, and PI loops with their combination."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.options import (
    Count,
    Delays,
    DisturbanceColumns,
    LoopDt,
    Measurements,
    PeakS,
    PeakT,
    Seed,
    SensorLag,
    Solver,
    Threads,
    TimeLimit,
    given_names,
    keyword,
    read_delay,
)
from sosc_pyomo.cli.parallel import Workers
from sosc_pyomo.cli.sources import Plant, PlantSource
from sosc_pyomo.cli.structure import Structure
from sosc_pyomo.results.base import Result

Starts = Annotated[int, typer.Option(help="How many further starts the gradient search gets.")]


@dataclass(frozen=True)
class _Search:
    norm: Annotated[str, typer.Option(help="h2 or hinf.")] = "h2"
    method: Annotated[str, typer.Option(help="auto (LMIs, then a gradient search) or lmi (LMIs alone).")] = (
        "auto"
    )
    order: Annotated[int | None, typer.Option(help="The number of states of the model for the LMIs.")] = None
    seed: Seed = 0
    solver: Solver = "auto"
    time_limit: TimeLimit = None
    threads: Threads = None


@dataclass(frozen=True)
class _Loops:
    form: Annotated[str, typer.Option(help="parallel or ideal.")] = "parallel"
    dt: LoopDt = None
    sensor_lag: SensorLag = 0.0
    effort: Annotated[float | None, typer.Option(help="The weight of the proportional action.")] = None
    integral_effort: Annotated[
        float | None, typer.Option(help="The weight of the integral action's rate.")
    ] = None
    max_integral_time: Annotated[float | None, typer.Option(help="The longest integral time.")] = None


@command("feedback", "sosc feedback column-a", "sosc feedback plant.json --norm hinf --max-gain 10")
def feedback(
    plant: Plant,
    *,
    structure: Structure,
    max_gain: Annotated[float | None, typer.Option(help="The largest size of an entry of K.")] = None,
    starts: Starts = 24,
    search: _Search,
    workers: Workers,
) -> Result:
    """Design the static output feedback u = K y."""
    model = plant.load(sp.GeneralizedPlant)
    rows = structure.over(model.measurements)
    with workers.executor() as executor:
        return sp.output_feedback(
            model, structure=rows, max_gain=max_gain, starts=starts, executor=executor, **vars(search)
        )


@command(
    "tune",
    "sosc tune column-a -m T12,T30,T31 --delay 1",
    "sosc tune step-tests.csv --keep H --ms 1.4",
    "sosc tune column-a -n 4 --form ideal --dt 1 --plot steps.png",
    "sosc tune dynamics.csv --steady-state plant.csv -m T11,T12,T30,T31 --front",
)
def tune(
    plant: Plant,
    *,
    n: Count = None,
    measurements: Measurements = None,
    steady_state: Annotated[
        str | None,
        typer.Option(metavar="PLANT", help="The plant that gives the loss; by default PLANT, if it has one."),
    ] = None,
    keep: Annotated[
        str, typer.Option(help="What must stay true of H: auto, loss, null-space or H.")
    ] = "auto",
    structure: Structure,
    loss_weight: Annotated[float | None, typer.Option(help="Free H, and weigh its loss by this.")] = None,
    front: Annotated[bool, typer.Option("--front", help="Trace the front of loss and norm.")] = False,
    disturbances: DisturbanceColumns = None,
    objective: Annotated[str, typer.Option(help="auto, load (least IAE within Ms and Mt) or norm.")] = "auto",
    delay: Delays = None,
    Ms: PeakS = None,
    Mt: PeakT = None,
    loops: _Loops,
    starts: Starts = 4,
    search: _Search,
    workers: Workers,
) -> Result:
    """Tune PI loops together with the combination that they hold."""
    model = plant.with_disturbances(disturbances).for_loops()
    cv = None
    if steady_state is not None:
        cv = PlantSource(steady_state).load(sp.SteadyStatePlant)
    elif {sp.SteadyStatePlant, sp.NonlinearPlant} & set(plant.kinds):
        cv = plant.load(sp.SteadyStatePlant)
    if cv is None and (front or loss_weight is not None or keep not in ("auto", "H")):
        raise sp.InputError(
            "--front, --loss-weight and --keep need the economics: give --steady-state PLANT."
        )
    if front and (n is not None or loss_weight is not None or keep != "auto"):
        raise sp.InputError(
            "--front varies H on the given measurements, so it takes no -n, --keep or --loss-weight."
        )
    for_loads: dict[str, Any] = {"objective": objective, "delay": read_delay(delay), "Ms": Ms, "Mt": Mt}
    if front and (objective == "load" or delay or Ms is not None or Mt is not None):
        raise sp.InputError(
            "--front is one of norms, so it takes no --delay, --ms, --mt or --objective load."
        )
    chosen = given_names(measurements)
    options: dict[str, Any] = vars(loops) | vars(search) | {"measurements": chosen, "starts": starts}
    options["structure"] = structure.over(model.measurements)
    with workers.executor() as executor:
        if front and cv is not None:
            return sp.tuning_front(model, cv, executor=executor, **options)
        return sp.tune(
            model,
            cv,
            keep=keyword(keep),
            n=n,
            loss_weight=loss_weight,
            executor=executor,
            **options,
            **for_loads,
        )
