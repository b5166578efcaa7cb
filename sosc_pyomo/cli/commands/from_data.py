"""The command that finds controlled variables in logged data."""

from pathlib import Path
from typing import Annotated

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.options import Measurements, Solver, TimeLimit, given_names, names
from sosc_pyomo.cli.sources import encoding
from sosc_pyomo.results.base import Result


@command("from-data", "sosc from-data history.csv", "sosc from-data history.xlsx --gains step-tests.csv")
def from_data(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV or xlsx log of optimal operation.")],
    inputs: Annotated[
        int | None, typer.Option(metavar="COUNT", help="How many inputs are free. 1 by default.")
    ] = None,
    gains: Annotated[Path | None, typer.Option(help="A plant file with Gy, and perhaps Juu.")] = None,
    measurements: Measurements = None,
    exclude: Annotated[list[str] | None, typer.Option(metavar="NAMES", help="Columns to ignore.")] = None,
    outliers: Annotated[
        str, typer.Option(help="drop or keep spikes, sentinels, frozen tags and shutdowns.")
    ] = "drop",
    sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None,
    solver: Solver = "auto",
    time_limit: TimeLimit = None,
) -> Result:
    """Find controlled variables in logged optimal operation."""
    from sosc_pyomo.files.gains import read_process_gains

    return sp.from_data(
        sp.read_history(file, sheet=sheet, encoding=encoding()),
        **({} if gains is None else read_process_gains(gains, encoding=encoding())),
        nu=inputs,
        measurements=given_names(measurements),
        excluded=names(exclude),
        outliers=outliers,  # type: ignore[arg-type]
        solver=solver,
        time_limit=time_limit,
    )
