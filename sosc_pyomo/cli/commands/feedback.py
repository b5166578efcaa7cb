"""Commands that design feedback: a static gain, and PI loops with their combination."""

from typing import Annotated, Any

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli import arguments
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.arguments import Json, Plant, Solver, Threads, TimeLimit, keyword, names
from sosc_pyomo.cli.model_file import is_model_file, run_model_file
from sosc_pyomo.cli.parallel import Jobs, Scheduler, executor_for
from sosc_pyomo.cli.plots import Plot, shown_and_plotted

Norm = Annotated[str, typer.Option(help="h2 or hinf.")]
Method = Annotated[str, typer.Option(help="auto (LMIs, then a gradient search) or lmi (LMIs alone).")]
Structure = Annotated[
    list[str] | None, typer.Option(metavar="NAMES", help="The measurements for one input; repeat for each.")
]
Order = Annotated[int | None, typer.Option(help="The number of states of the model for the LMIs.")]
Starts = Annotated[int, typer.Option(help="How many further starts the gradient search gets.")]
Seed = Annotated[int, typer.Option(help="The seed of those starts.")]
_SHARED = ("norm", "method", "order", "starts", "seed", "solver", "time_limit", "threads")


@command("feedback", "sosc feedback column-a", "sosc feedback plant.json --norm hinf --max-gain 10")
def feedback(
    plant: Plant,
    norm: Norm = "h2",
    structure: Structure = None,
    max_gain: Annotated[float | None, typer.Option(help="The largest size of an entry of K.")] = None,
    method: Method = "auto",
    order: Order = None,
    starts: Starts = 12,
    seed: Seed = 0,
    plot: Plot = None,
    solver: Solver = "auto",
    time_limit: TimeLimit = None,
    threads: Threads = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> str:
    """Design the static output feedback u = K y."""
    options = _options(locals(), "max_gain")
    model = arguments.load(plant, sp.GeneralizedPlant, sp.read_generalized_plant)
    with executor_for(jobs, scheduler) as executor:
        result = sp.output_feedback(model, executor=executor, **options)
    return shown_and_plotted(result, plot, as_json)


@command(
    "tune",
    "sosc tune column-a -m T12,T30,T31",
    "sosc tune column-a -n 4 --form ideal --dt 1 --plot steps.png",
    "sosc tune dynamics.csv --steady-state plant.csv -m T11,T12,T30,T31 --front",
)
def tune(
    plant: Plant,
    measurements: Annotated[
        list[str] | None, typer.Option("-m", "--measurements", metavar="NAMES", help="All by default.")
    ] = None,
    n: Annotated[int | None, typer.Option("-n", "--n", help="Choose this many of the measurements.")] = None,
    steady_state: Annotated[
        str | None,
        typer.Option(
            metavar="PLANT", help="The plant that gives the loss; by default the case's or the model's."
        ),
    ] = None,
    keep: Annotated[
        str, typer.Option(help="What must stay true of H: auto, loss, null-space or H.")
    ] = "auto",
    structure: Structure = None,
    loss_weight: Annotated[float | None, typer.Option(help="Free H, and weigh its loss by this.")] = None,
    front: Annotated[bool, typer.Option("--front", help="Trace the front of loss and norm.")] = False,
    norm: Norm = "h2",
    form: Annotated[str, typer.Option(help="parallel or ideal.")] = "parallel",
    dt: Annotated[float | None, typer.Option(help="The loops' sampling time.")] = None,
    sensor_lag: Annotated[float, typer.Option(help="A time constant on every measurement.")] = 0.0,
    effort: Annotated[float | None, typer.Option(help="The weight of the proportional action.")] = None,
    integral_effort: Annotated[
        float | None, typer.Option(help="The weight of the integral action's rate.")
    ] = None,
    max_integral_time: Annotated[float | None, typer.Option(help="The longest integral time.")] = None,
    method: Method = "auto",
    order: Order = None,
    starts: Starts = 4,
    seed: Seed = 0,
    plot: Plot = None,
    solver: Solver = "auto",
    time_limit: TimeLimit = None,
    threads: Threads = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> str:
    """Tune PI loops together with the combination that they hold."""
    options = _options(locals(), "form", "dt", "sensor_lag", "effort", "integral_effort", "max_integral_time")
    options["measurements"] = names(measurements) or None
    model = arguments.load(plant, sp.DynamicPlant, sp.read_dynamic_plant)
    if steady_state is None and plant in sp.casestudies.names(sp.SteadyStatePlant):
        steady_state = plant
    cv = None if steady_state is None else arguments.load(steady_state, sp.SteadyStatePlant, sp.read_plant)
    if steady_state is None and is_model_file(plant):
        nonlinear = run_model_file(plant)
        cv = sp.linearize(nonlinear) if isinstance(nonlinear, sp.NonlinearPlant) else None
    if cv is None and (front or loss_weight is not None or keep != "auto"):
        raise sp.InputError(
            "--front, --loss-weight and --keep need the economics: give --steady-state PLANT."
        )
    if front and (n is not None or loss_weight is not None or keep != "auto"):
        raise sp.InputError(
            "--front varies H on the given measurements, so it takes no -n, --keep or --loss-weight."
        )
    with executor_for(jobs, scheduler) as executor:
        if front:
            return shown_and_plotted(sp.tuning_front(model, cv, executor=executor, **options), plot, as_json)
        result = sp.tune(
            model, cv, keep=keyword(keep), n=n, loss_weight=loss_weight, executor=executor, **options
        )
    return shown_and_plotted(result, plot, as_json)


def _options(given: dict[str, Any], *own: str) -> dict[str, Any]:
    structure = [names(row) for row in given["structure"]] if given["structure"] else None
    return {name: given[name] for name in (*_SHARED, *own)} | {"structure": structure}
