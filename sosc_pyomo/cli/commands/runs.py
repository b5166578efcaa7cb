"""Commands for a simulator that is run by hand."""

from pathlib import Path
from typing import Annotated, Any

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.options import (
    Count,
    Measurements,
    Seed,
    Solver,
    UnusedSolver,
    given_names,
    names,
    read_assignments,
    read_numbers,
    read_ranges,
)
from sosc_pyomo.cli.output import Force, Listing, Output, require_new_plant_file
from sosc_pyomo.cli.sources import encoding
from sosc_pyomo.results.base import Result, records

Wd = Annotated[
    list[str] | None, typer.Option("--wd", "--Wd", metavar="NAME=SIZE", help="Each disturbance's size.")
]


@command(
    "plan-runs",
    "sosc plan-runs runs.csv --inputs F=8:12 --at F=9.5 --disturbances T0=330 --wd T0=5 -m T1,T2",
    output=Output,
    reads_files=False,
)
def plan_runs(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A new .csv or .xlsx file.")],
    inputs: Annotated[list[str], typer.Option(metavar="NAME=LOW:HIGH", help="Each input's operating range.")],
    at: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="The optimal inputs.")] = None,
    disturbances: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Their nominal values.")
    ] = None,
    wd: Wd = None,
    measurements: Annotated[
        list[str] | None, typer.Option("-m", "--measurements", metavar="NAMES", help="Columns to fill in.")
    ] = None,
    width: Annotated[
        float, typer.Option(help="The half-width of the runs, as a share of each range.")
    ] = 0.05,
    pairs: Annotated[int | None, typer.Option(help="How many mirrored pairs of runs.")] = None,
    seed: Seed = 0,
    solver: UnusedSolver = "auto",
) -> Listing:
    """Write the simulator runs to make by hand."""
    ranges: dict[str, Any] = read_ranges(inputs, "--inputs")
    plan = sp.plan_runs(
        inputs=ranges,
        disturbances=read_assignments("--disturbances", names(disturbances), "--disturbances T0=330"),
        Wd=_sizes("--wd", wd),
        at=read_assignments("--at", names(at), "--at F=9.5"),
        measurements=names(measurements),
        width=width,
        pairs=pairs,
        save=file,
        seed=seed,
    )
    text = (
        f"Wrote {len(plan)} runs to {file}. Fill in the cost and the measurements, and then use "
        "sosc from-runs."
    )
    return Listing(text, {"file": str(file), "runs": records(plan)})


@command(
    "from-runs",
    "sosc from-runs runs.csv --inputs F --wd T0=5 --wn T1=0.5,T2=0.5,F=0.1 -n 2 --plant plant.xlsx",
    "sosc from-runs project.mtc --report report.html",
)
def from_runs(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A .csv or .xlsx table, or a Metacontrol project.")
    ],
    inputs: Annotated[list[str] | None, typer.Option(metavar="NAMES", help="The inputs' columns.")] = None,
    disturbances: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="Their columns, if --wd does not name them.")
    ] = None,
    wd: Wd = None,
    wn: Annotated[
        list[str] | None, typer.Option("--wn", "--Wn", metavar="NAME=SIZE", help="Each candidate's error.")
    ] = None,
    cost: Annotated[
        str | None, typer.Option(metavar="NAME", help="The cost's column, if it is not cost.")
    ] = None,
    measurements: Measurements = None,
    n: Count = None,
    plant: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the fitted plant, for sosc select.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the report, with the verdict.")
    ] = None,
    force: Force = False,
    seed: Seed = 0,
    solver: Solver = "auto",
) -> Result:
    """Fit the local model to simulator runs, and say whether they decide the answer."""
    if plant is not None:
        require_new_plant_file("--plant", plant, force)
    if report is not None and report.suffix.lower() != ".html":
        raise sp.InputError(f"--report writes a page, so its name must end in .html, not {report.name!r}.")
    Wd = _sizes("--wd", wd)
    varied = [name.partition("=")[0] for name in names(disturbances)] or (
        list(Wd) if isinstance(Wd, dict) else None
    )
    fit = sp.from_runs(
        file,
        inputs=given_names(inputs) and [name.partition("=")[0] for name in names(inputs)],
        disturbances=varied,
        Wd=Wd,
        Wn=_sizes("--wn", wn),
        cost=cost,
        measurements=given_names(measurements),
        encoding=encoding(),
    )
    if plant is not None:
        sp.write_plant(fit.plant, plant)
    if report is not None:
        sp.write_result(sp.study(fit.plant, n, title=file.name, seed=seed, solver=solver), report)
    return fit._with(fit.check(n, seed=seed, solver=solver))


def _sizes(option: str, texts: list[str] | None) -> float | dict[str, float] | None:
    """One number for all, or entries of the form NAME=SIZE."""
    entries, example = names(texts), f"{option} T1=0.5,F=0.1"
    if len(entries) == 1 and "=" not in entries[0]:
        return read_numbers(option, entries, example)[0]
    return read_assignments(option, entries, example) or None
