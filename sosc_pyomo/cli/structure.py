"""The options that say which measurements each controlled variable may use."""

import re
from typing import Annotated, Any

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.arguments import names

Rows = Annotated[
    list[str] | None,
    typer.Option(
        "--structure",
        metavar="ROW",
        help="Once for each controlled variable, or with ';' between: names and ranges "
        "(T1,T5..T9), or a 0 or 1 for each measurement (0110).",
    ),
]
Triangular = Annotated[
    bool, typer.Option("--triangular", help="Let each row also use the earlier rows' names.")
]
Seed = Annotated[int, typer.Option(help="The seed of the random starts, with a structure.")]


def structure(plant: "sp.SteadyStatePlant", texts: list[str] | None, triangular: bool) -> Any:
    if not texts:
        if triangular:
            raise sp.InputError("--triangular needs --structure.")
        return None
    rows = [_row(plant, row) for text in texts for row in text.split(";")]
    return sp.triangular(rows) if triangular else rows


def _row(plant: "sp.SteadyStatePlant", text: str) -> list[str]:
    digits = re.sub(r"[\s,]", "", text)
    if len(digits) == plant.ny and set(digits) <= {"0", "1"} and text not in plant.measurements:
        return [name for name, digit in zip(plant.measurements, digits, strict=True) if digit == "1"]
    row: list[str] = []
    for name in names(text):
        if ".." in name and name not in plant.measurements:
            ends = [plant.positions(end.strip(), "--structure")[0] for end in name.split("..", 1)]
            row += plant.measurements[min(ends) : max(ends) + 1]
        else:
            row.append(name)
    return row
