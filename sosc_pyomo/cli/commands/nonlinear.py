"""Commands that work on a nonlinear Pyomo model."""

from pathlib import Path
from typing import Annotated, Any

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli import arguments
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.arguments import Json, TimeLimit, keyword, names, shown
from sosc_pyomo.cli.linear_forms import read_terms
from sosc_pyomo.cli.parallel import Jobs, Scheduler, executor_for
from sosc_pyomo.cli.plots import Plot, shown_and_plotted

Model = Annotated[
    str,
    typer.Argument(metavar="PLANT", help="path.py:function, which returns a NonlinearPlant, or a case."),
]
Solver = Annotated[str, typer.Option(help="auto (Ipopt), or any Pyomo solver that takes the model.")]
Sizes = Annotated[
    list[int] | None, typer.Option("-n", "--n", metavar="N", help="A design: the best N measurements.")
]
Subsets = Annotated[
    list[str] | None,
    typer.Option("-m", "--measurements", metavar="NAMES", help="A design: the best combination of these."),
]
Forms = Annotated[
    list[str] | None,
    typer.Option("--cv", metavar="FORM", help='A design, given once for each input: "T12 + 0.045 T31".'),
]
Seed = Annotated[int, typer.Option(help="The seed of the scenarios.")]


@command("linearize", "sosc linearize evaporator", "sosc linearize model.py:plant -o plant.xlsx")
def linearize(
    plant: Model,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", help="Write the local model as .json, .csv or .xlsx.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    solver: Solver = "auto",
    time_limit: TimeLimit = None,
    as_json: Json = False,
) -> str:
    """Find the optimum of a model, and its local model there."""
    if output is not None and output.exists() and not force:
        raise sp.InputError(f"{output} exists. Choose another name, or pass --force to replace it.")
    point = sp.operating_point(_read(plant), solver=solver, time_limit=time_limit)
    if output is not None:
        if point.plant is None:
            raise sp.InputError("No degree of freedom remains, so there is no local model to write.")
        sp.write_plant(point.plant, output)
    return shown(point, as_json)


@command(
    "validate",
    "sosc validate evaporator -n 2 -n 3 --samples 200",
    "sosc validate column-a --cv T12 --cv T30 --method corners",
)
def validate(
    plant: Model,
    n: Sizes = None,
    measurements: Subsets = None,
    cv: Forms = None,
    method: Annotated[str, typer.Option(help="monte-carlo or corners.")] = "monte-carlo",
    samples: Annotated[int, typer.Option(help="How many scenarios, or the most corners.")] = 1000,
    seed: Seed = 0,
    plot: Plot = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    solver: Solver = "auto",
    as_json: Json = False,
) -> str:
    """Give the loss of designs on the nonlinear model."""
    model = _read(plant)
    designs = _designs(model, n, measurements, cv, solver)
    with executor_for(jobs, scheduler) as executor:
        result = sp.validate(
            model,
            designs,
            method=keyword(method),
            samples=samples,
            seed=seed,
            solver=solver,
            executor=executor,
        )
    return shown_and_plotted(result, plot, as_json)


@command("refine", "sosc refine evaporator -m F2,F100,F200 --samples 50")
def refine(
    plant: Model,
    n: Sizes = None,
    measurements: Subsets = None,
    cv: Forms = None,
    keep_zeros: Annotated[bool, typer.Option("--keep-zeros", help="Keep the structure of H.")] = False,
    samples: Annotated[int, typer.Option(help="How many scenarios to fit.")] = 200,
    seed: Seed = 0,
    plot: Plot = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    solver: Solver = "auto",
    time_limit: TimeLimit = None,
    as_json: Json = False,
) -> str:
    """Fit a design to the nonlinear model; of several, the best."""
    model = _read(plant)
    designs = _designs(model, n, measurements, cv, solver)
    with executor_for(jobs, scheduler) as executor:
        result = sp.refine(
            model, designs, keep_zeros=keep_zeros, samples=samples, seed=seed, solver=solver,
            time_limit=time_limit, executor=executor,
        )  # fmt: skip
    return shown_and_plotted(result, plot, as_json)


@command("regions", "sosc regions evaporator --range X1=4.6:5.8", "sosc regions evaporator --range X1,T200")
def regions(
    plant: Model,
    ranges: Annotated[
        list[str] | None,
        typer.Option("--range", metavar="NAME[=LOW:HIGH]", help="One or two; by default 3 Wd either side."),
    ] = None,
    points: Annotated[int, typer.Option(help="How many values of each disturbance.")] = 21,
    plot: Plot = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    solver: Solver = "auto",
    as_json: Json = False,
) -> str:
    """Map which constraints are active over the disturbances."""
    model = _read(plant)
    spans = {
        name: _numbers("--range", span.split(":"), "X1=4.6:5.8") if span else None
        for name, span in _assignments(names(ranges))
    }
    with executor_for(jobs, scheduler) as executor:
        result = sp.map_regions(model, ranges=spans or None, points=points, solver=solver, executor=executor)
    return shown_and_plotted(result, plot, as_json)


@command(
    "simulate",
    "sosc simulate column-a -m T12,T30,T31 --step F=0.2",
    "sosc simulate column-a --cv T30 --cv T12 --kp -0.5,0.5 --ki -0.02,0.02 --duration 200",
)
def simulate(
    plant: Model,
    n: Sizes = None,
    measurements: Subsets = None,
    cv: Forms = None,
    kp: Annotated[
        str | None, typer.Option(metavar="GAINS", help="With --cv and --ki; else loops are tuned.")
    ] = None,
    ki: Annotated[str | None, typer.Option(metavar="GAINS", help="The integral gain of each loop.")] = None,
    step: Annotated[
        list[str] | None, typer.Option(metavar="NAME=CHANGE,...", help="One run; by default each Wd in turn.")
    ] = None,
    duration: Annotated[float | None, typer.Option(help="In the model's unit of time.")] = None,
    dt: Annotated[float | None, typer.Option(help="The loops' sampling time.")] = None,
    sensor_lag: Annotated[float, typer.Option(help="A time constant on every measurement.")] = 0.0,
    plot: Plot = None,
    solver: Solver = "auto",
    as_json: Json = False,
) -> str:
    """Simulate PI loops on a pyomo.dae model."""
    model = _read(plant)
    steps = [
        {name: _numbers("--step", [change], "F=0.2")[0] for name, change in _assignments(names(text))}
        for text in step or ()
    ]
    if (kp is not None or ki is not None) and not (cv and kp and ki):
        raise sp.InputError("Give --cv, --kp and --ki together, or leave out the gains to have them tuned.")
    design, *others = _designs(model, n, measurements, cv, solver)
    if others:
        raise sp.InputError("Give one design to simulate: one -n, one -m, or a --cv for each input.")
    loops: Any
    if kp and ki:
        used = list(dict.fromkeys(name for form in design for name in form))
        H = [[form.get(name, 0.0) for name in used] for form in design]
        gains = [_numbers(option, names(text), "1.5,-2") for option, text in (("--kp", kp), ("--ki", ki))]
        loops = sp.PIController(H=H, kp=gains[0], ki=gains[1], dt=dt, measurements=used)
    else:
        dynamic = sp.linearize_dynamics(model, solver=solver)
        loops = sp.tune(dynamic, design, keep="H" if cv else "auto", dt=dt, sensor_lag=sensor_lag)
    result = sp.simulate_loops(
        model, loops, steps=steps or None, duration=duration, sensor_lag=sensor_lag, solver=solver
    )
    text = shown_and_plotted(result, plot, as_json)
    if kp:
        return text
    return (
        arguments.to_json(result.to_dict() | {"tuning": loops.to_dict()}) if as_json else f"{loops}\n\n{text}"
    )


def _read(source: str) -> "sp.NonlinearPlant":

    def refuse(path: str) -> "sp.NonlinearPlant":
        raise sp.InputError(f"This command needs the model's equations, not {path}. Give path.py:function.")

    return arguments.load(source, sp.NonlinearPlant, refuse)


def _designs(model: "sp.NonlinearPlant", n: Sizes, subsets: Subsets, forms: Forms, solver: str) -> list[Any]:
    if not (n or subsets or forms):
        raise sp.InputError("Give a design: -n COUNT, -m NAMES, or a --cv for each input.")
    designs: list[Any] = []
    if n or subsets:
        local = sp.linearize(model, solver=solver)
        designs += [sp.select(local, size) for size in n or ()]
        designs += [sp.combine(local, measurements=names(subset)) for subset in subsets or ()]
    if forms:
        designs.append([read_terms(form, tuple(model.measurements)) for form in forms])
    return designs


def _assignments(texts: list[str]) -> list[tuple[str, str]]:
    return [(name.strip(), value) for name, _, value in (text.partition("=") for text in texts)]


def _numbers(option: str, texts: list[str], example: str) -> list[float]:
    try:
        return [float(text) for text in texts]
    except ValueError:
        raise sp.InputError(
            f"{option} needs numbers, as in {option} {example}, not {' '.join(texts)!r}."
        ) from None
