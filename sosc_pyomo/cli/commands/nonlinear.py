"""Commands that work on a nonlinear Pyomo model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.linear_forms import read_terms
from sosc_pyomo.cli.options import (
    Delays,
    LimitErrors,
    LoopDt,
    Seed,
    SensorLag,
    TimeLimit,
    keyword,
    names,
    read_assignments,
    read_delay,
    read_limit_errors,
    read_numbers,
    read_ranges,
)
from sosc_pyomo.cli.output import Answer, Force, OutputWithPlot, output_option, require_new_plant_file
from sosc_pyomo.cli.parallel import Workers
from sosc_pyomo.cli.rules import Rules
from sosc_pyomo.cli.sources import Model
from sosc_pyomo.results.base import Result
from sosc_pyomo.results.operating_point import OperatingPoint

Solver = Annotated[str, typer.Option(help="auto (Ipopt), or any Pyomo solver that takes the model.")]


@dataclass(frozen=True)
class _Designs:
    n: Annotated[
        list[int] | None, typer.Option("-n", "--n", metavar="N", help="A design: the best N measurements.")
    ] = None
    measurements: Annotated[
        list[str] | None,
        typer.Option(
            "-m", "--measurements", metavar="NAMES", help="A design: the best combination of these."
        ),
    ] = None
    cv: Annotated[
        list[str] | None,
        typer.Option("--cv", metavar="FORM", help='A design, given once for each input: "T12 + 0.045 T31".'),
    ] = None
    selectors: Annotated[
        bool,
        typer.Option("--selectors", help="Make each design a control structure, which keeps the limits."),
    ] = False
    limit_error: LimitErrors = None

    def of(self, model: "sp.NonlinearPlant", solver: str, *, may_be_vertex: bool = False) -> list[Any]:
        if not (self.n or self.measurements or self.cv):
            if may_be_vertex and sp.operating_point(model, solver=solver).plant is None:
                return []
            raise sp.InputError("Give a design: -n COUNT, -m NAMES, or a --cv for each input.")
        if self.limit_error and not self.selectors:
            raise sp.InputError("--limit-error sets the back-off of selectors, so give --selectors too.")
        built = partial(sp.control_structure, model, limit_errors=read_limit_errors(self.limit_error))
        designs: list[Any] = []
        if self.n or self.measurements:
            local = sp.linearize(model, solver=solver)
            designs += [built(size) if self.selectors else sp.select(local, size) for size in self.n or ()]
            designs += [sp.combine(local, measurements=names(subset)) for subset in self.measurements or ()]
        if self.cv:
            designs.append([read_terms(form, tuple(model.measurements)) for form in self.cv])
        if self.selectors:
            return [each if isinstance(each, sp.ControlStructure) else built(design=each) for each in designs]
        return designs


@dataclass(frozen=True)
class _LocalModelOutput(OutputWithPlot):
    """What `linearize` saves is a plant file, which the other commands read."""

    output: Annotated[Path | None, output_option("Save the local model as .json, .csv or .xlsx.")] = None
    force: Force = False

    def check(self, options: Mapping[str, Any]) -> None:
        OutputWithPlot(plot=self.plot).check(options)
        if self.output is not None:
            require_new_plant_file("--output", self.output, self.force)

    def save(self, answer: Answer) -> None:
        OutputWithPlot(plot=self.plot).save(answer)
        if self.output is not None and isinstance(answer, OperatingPoint):
            if answer.plant is None:
                raise sp.InputError("No degree of freedom remains, so there is no local model to write.")
            sp.write_plant(answer.plant, self.output)


@command(
    "linearize",
    "sosc linearize evaporator",
    "sosc linearize model.py:plant -o plant.xlsx",
    output=_LocalModelOutput,
    reads_files=False,
)
def linearize(plant: Model, solver: Solver = "auto", time_limit: TimeLimit = None) -> Result:
    """Find the optimum of a model, and its local model there."""
    return sp.operating_point(plant.load(sp.NonlinearPlant), solver=solver, time_limit=time_limit)


@command(
    "control-structure",
    "sosc control-structure williams-otto -n 3 --plot diagram.svg",
    "sosc control-structure evaporator -n 5 --limit-error X2=0.5 --back-off 2",
    reads_files=False,
)
def control_structure(
    plant: Model,
    *,
    n: Annotated[
        int | None, typer.Option("-n", "--n", help="How many measurements, beside the limits' sensors.")
    ] = None,
    back_off: Annotated[float, typer.Option(help="From each limit, in errors of its sensor.")] = 3.0,
    limit_error: LimitErrors = None,
    budget: Annotated[float | None, typer.Option(help="The most that the measurements may cost.")] = None,
    rules: Rules,
    gain_changes: Annotated[bool, typer.Option(help="Allow for the change of the gains.")] = True,
    solver: Annotated[str, typer.Option(help="auto, or a solver for the selection.")] = "auto",
    time_limit: TimeLimit = None,
) -> Result:
    """Design the loops and selectors that keep the limits."""
    errors = read_limit_errors(limit_error)
    return sp.control_structure(
        plant.load(sp.NonlinearPlant), n, back_off=back_off, limit_errors=errors, budget=budget,
        allow_for_gain_changes=gain_changes, solver=solver, time_limit=time_limit, **rules.keywords(),
    )  # fmt: skip


@command(
    "validate",
    "sosc validate evaporator -n 2 -n 3 --samples 200",
    "sosc validate column-a --cv T12 --cv T30 --method corners",
    reads_files=False,
)
def validate(
    plant: Model,
    *,
    designs: _Designs,
    method: Annotated[str, typer.Option(help="monte-carlo or corners.")] = "monte-carlo",
    samples: Annotated[int, typer.Option(help="How many scenarios, or the most corners.")] = 1000,
    seed: Seed = 0,
    solver: Solver = "auto",
    workers: Workers,
) -> Result:
    """Give the loss of designs on the nonlinear model."""
    model = plant.load(sp.NonlinearPlant)
    given = designs.of(model, solver, may_be_vertex=True)
    with workers.executor() as executor:
        return sp.validate(
            model, given, method=keyword(method), samples=samples, seed=seed, solver=solver, executor=executor
        )


@command("refine", "sosc refine evaporator -m F2,F100,F200 --samples 50", reads_files=False)
def refine(
    plant: Model,
    *,
    designs: _Designs,
    keep_zeros: Annotated[bool, typer.Option("--keep-zeros", help="Keep the structure of H.")] = False,
    samples: Annotated[int, typer.Option(help="How many scenarios to fit.")] = 200,
    seed: Seed = 0,
    solver: Solver = "auto",
    time_limit: TimeLimit = None,
    workers: Workers,
) -> Result:
    """Fit a design to the nonlinear model; of several, the best."""
    model = plant.load(sp.NonlinearPlant)
    given = designs.of(model, solver)
    with workers.executor() as executor:
        return sp.refine(
            model, given, keep_zeros=keep_zeros, samples=samples, seed=seed, solver=solver,
            time_limit=time_limit, executor=executor,
        )  # fmt: skip


@command(
    "regions",
    "sosc regions evaporator --range X1=4.6:5.8",
    "sosc regions evaporator --range X1,T200",
    reads_files=False,
)
def regions(
    plant: Model,
    *,
    ranges: Annotated[
        list[str] | None,
        typer.Option("--range", metavar="NAME[=LOW:HIGH]", help="One or two; by default 3 Wd either side."),
    ] = None,
    points: Annotated[int, typer.Option(help="How many values of each disturbance.")] = 21,
    solver: Solver = "auto",
    workers: Workers,
) -> Result:
    """Map which constraints are active over the disturbances."""
    model, spans = plant.load(sp.NonlinearPlant), read_ranges(ranges)
    with workers.executor() as executor:
        return sp.map_regions(model, ranges=spans or None, points=points, solver=solver, executor=executor)


@command(
    "simulate",
    "sosc simulate column-a -m T12,T30,T31 --step F=0.2",
    "sosc simulate column-a --cv T30 --cv T12 --kp -0.5,0.5 --ki -0.02,0.02 --duration 200",
    reads_files=False,
)
def simulate(
    plant: Model,
    designs: _Designs,
    kp: Annotated[
        str | None, typer.Option(metavar="GAINS", help="With --cv and --ki; else loops are tuned.")
    ] = None,
    ki: Annotated[str | None, typer.Option(metavar="GAINS", help="The integral gain of each loop.")] = None,
    step: Annotated[
        list[str] | None, typer.Option(metavar="NAME=CHANGE,...", help="One run; by default each Wd in turn.")
    ] = None,
    duration: Annotated[float | None, typer.Option(help="In the model's unit of time.")] = None,
    dt: LoopDt = None,
    sensor_lag: SensorLag = 0.0,
    delay: Delays = None,
    solver: Solver = "auto",
) -> Result:
    """Simulate PI loops on a pyomo.dae model."""
    model = plant.load(sp.NonlinearPlant)
    steps = [read_assignments("--step", names(text), "--step F=0.2") for text in step or ()]
    if (kp is not None or ki is not None) and not (designs.cv and kp and ki):
        raise sp.InputError("Give --cv, --kp and --ki together, or leave out the gains to have them tuned.")
    design, *others = designs.of(model, solver)
    if others:
        raise sp.InputError("Give one design to simulate: one -n, one -m, or a --cv for each input.")
    loops: Any
    late = read_delay(delay)
    if designs.selectors:
        if kp:
            raise sp.InputError(
                "With --selectors the loops and the overrides are tuned, so leave out the gains."
            )
        loops = sp.tune(model, design, dt=dt, sensor_lag=sensor_lag, delay=late)
    elif kp and ki:
        used = list(dict.fromkeys(name for form in design for name in form))
        H = [[form.get(name, 0.0) for name in used] for form in design]
        gains = [
            read_numbers(option, names(text), f"{option} 1.5,-2")
            for option, text in (("--kp", kp), ("--ki", ki))
        ]
        loops = sp.PIController(H=H, kp=gains[0], ki=gains[1], dt=dt, measurements=used)
    else:
        dynamic = sp.linearize_dynamics(model, solver=solver)
        loops = sp.tune(
            dynamic, design, keep="H" if designs.cv else "auto", dt=dt, sensor_lag=sensor_lag, delay=late
        )
    return sp.simulate_loops(
        model,
        loops,
        disturbances=steps or None,
        duration=duration,
        sensor_lag=sensor_lag,
        delay=late,
        solver=solver,
    )
