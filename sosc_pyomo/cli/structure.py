"""The options that say which measurements each controlled variable may use."""

import re
from dataclasses import dataclass
from typing import Annotated

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.options import names
from sosc_pyomo.plants.labelled import Axis


@dataclass(frozen=True)
class Structure:
    rows: Annotated[
        list[str] | None,
        typer.Option(
            "--structure",
            metavar="ROW",
            help="Once for each controlled variable, or with ';' between: names and ranges "
            "(T1,T5..T9), or a 0 or 1 for each measurement (0110).",
        ),
    ] = None
    triangular: Annotated[
        bool, typer.Option("--triangular", help="Let each row also use the earlier rows' names.")
    ] = False

    def over(self, measurements: tuple[str, ...]) -> list[list[str]] | None:
        """The names that each row may use, out of these."""
        if not self.rows:
            if self.triangular:
                raise sp.InputError("--triangular needs --structure.")
            return None
        rows = [_row(measurements, row) for text in self.rows for row in text.split(";")]
        return sp.triangular(rows) if self.triangular else rows


def _row(measurements: tuple[str, ...], text: str) -> list[str]:
    digits = re.sub(r"[\s,]", "", text)
    if len(digits) == len(measurements) and set(digits) <= {"0", "1"} and text not in measurements:
        return [name for name, digit in zip(measurements, digits, strict=True) if digit == "1"]
    row: list[str] = []
    for name in names(text):
        if ".." in name and name not in measurements:
            ends = [
                Axis("measurement", measurements).positions(end.strip(), "--structure")[0]
                for end in name.split("..", 1)
            ]
            row += measurements[min(ends) : max(ends) + 1]
        else:
            row.append(name)
    return row
