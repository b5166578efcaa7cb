"""The command that writes the whole study of a plant as one page."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.model_file import read_formulation
from sosc_pyomo.cli.options import (
    Best,
    Budget,
    Delays,
    DisturbanceColumns,
    Formulation,
    LimitErrors,
    LoopDt,
    Loss,
    PeakS,
    PeakT,
    Seed,
    SensorLag,
    Sizes,
    Solver,
    keyword,
    read_delay,
    read_limit_errors,
    read_sizes,
)
from sosc_pyomo.cli.output import Answer, OutputWithPlot, output_option
from sosc_pyomo.cli.parallel import Workers
from sosc_pyomo.cli.rules import Rules
from sosc_pyomo.cli.sources import Plant, PlantSource
from sosc_pyomo.cli.structure import Structure
from sosc_pyomo.results.base import Result


@dataclass(frozen=True)
class _PageOutput(OutputWithPlot):
    output: Annotated[Path, output_option("The page; or the same study as .json, .csv, .xlsx or .txt.")] = (
        Path("report.html")
    )

    def text(self, answer: Answer) -> str:
        return f"{answer}\n\nWrote {self.output}"


@command(
    "report",
    "sosc report column-a -o report.html",
    "sosc report plant.xlsx -n 4 --dynamic dynamics.csv --title 'Unit 7'",
    output=_PageOutput,
)
def report(
    plant: Plant,
    *,
    n: Annotated[
        int | None, typer.Option("-n", "--n", help="How many measurements to recommend. Chosen by default.")
    ] = None,
    sizes: Sizes = None,
    loss: Loss = "average",
    budget: Budget = None,
    rules: Rules,
    structure: Structure,
    best: Best = 5,
    formulation: Formulation = "auto",
    limit_error: LimitErrors = None,
    dynamic: Annotated[
        str | None, typer.Option(metavar="PLANT", help="The dynamic model, if PLANT does not have it.")
    ] = None,
    disturbances: DisturbanceColumns = None,
    dt: LoopDt = None,
    sensor_lag: SensorLag = 0.0,
    delay: Delays = None,
    Ms: PeakS = None,
    Mt: PeakT = None,
    samples: Annotated[int, typer.Option(help="How many scenarios to validate on.")] = 200,
    title: Annotated[str | None, typer.Option(help="The plant's name on the page.")] = None,
    seed: Seed = 0,
    solver: Solver = "auto",
    time_limit: Annotated[
        float, typer.Option(help="Seconds for the search, and as many for the tuning.")
    ] = 60.0,
    workers: Workers,
) -> Result:
    """Write one page with the recommended design, and the evidence for it."""
    loops = (plant if dynamic is None else PlantSource(dynamic)).with_disturbances(disturbances)
    nonlinear = plant.find(sp.NonlinearPlant)
    is_nonlinear_only = nonlinear is not None and sp.SteadyStatePlant not in plant.kinds
    main = nonlinear if nonlinear is not None and is_nonlinear_only else plant.load(sp.SteadyStatePlant)
    with workers.executor() as executor:
        return sp.study(
            main,
            n,
            dynamic=plant.find(sp.DynamicPlant) if dynamic is None else loops.for_loops(),
            nonlinear=nonlinear,
            title=plant.name if title is None else title,
            sizes=read_sizes(sizes),
            loss=keyword(loss),
            budget=budget,
            **rules.keywords(),
            structure=structure.over(tuple(main.measurements)),
            best=best,
            formulation=read_formulation(formulation),
            limit_errors=read_limit_errors(limit_error),
            dt=dt,
            sensor_lag=sensor_lag,
            delay=read_delay(delay),
            Ms=Ms,
            Mt=Mt,
            samples=samples,
            seed=seed,
            solver=solver,
            time_limit=time_limit,
            executor=executor,
        )
