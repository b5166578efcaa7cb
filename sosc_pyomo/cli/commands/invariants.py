"""Commands that find controlled variables in logged data, and polynomial ones in a model."""

from pathlib import Path
from typing import Annotated

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli import arguments
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.arguments import Json, Solver, keyword, names, shown

Measurements = Annotated[
    list[str] | None, typer.Option("-m", "--measurements", metavar="NAMES", help="All by default.")
]


@command("from-data", "sosc from-data history.csv", "sosc from-data history.xlsx --gains step-tests.csv")
def from_data(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV or xlsx log of optimal operation.")],
    inputs: Annotated[int | None, typer.Option(help="How many inputs are free. 1 by default.")] = None,
    gains: Annotated[Path | None, typer.Option(help="A plant file with Gy, and perhaps Juu.")] = None,
    measurements: Measurements = None,
    exclude: Annotated[list[str] | None, typer.Option(metavar="NAMES", help="Columns to ignore.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None,
    solver: Solver = "auto",
    time_limit: arguments.TimeLimit = None,
    as_json: Json = False,
) -> str:
    """Find controlled variables in logged optimal operation."""
    from sosc_pyomo.files.history import read_gains

    result = sp.from_data(
        sp.read_history(file, sheet=sheet),
        **({} if gains is None else read_gains(gains)),
        inputs=inputs,
        measurements=names(measurements) if measurements else None,
        excluded=names(exclude),
        solver=solver,
        time_limit=time_limit,
    )
    return shown(result, as_json)
