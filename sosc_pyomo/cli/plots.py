"""The option that saves a result's plot."""

from pathlib import Path
from typing import Annotated

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.app import Failed
from sosc_pyomo.cli.arguments import shown


def _checked(plot: Path | None) -> Path | None:
    """The file name is checked now, and not after a long run."""
    if plot is not None and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise typer.BadParameter(f"it takes a .png, .svg or .pdf file, not {str(plot)!r}.")
    if plot is not None and not plot.parent.is_dir():
        raise typer.BadParameter(f"the plot cannot be saved, since there is no folder {plot.parent}.")
    return plot


Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Save the plot as .png, .svg or .pdf.", callback=_checked)
]


def shown_and_plotted(result: "sp.Result", plot: Path | None, as_json: bool) -> str:
    text = shown(result, as_json)
    if plot is not None:
        try:
            result.plot().savefig(plot, dpi=150)
        except OSError as cause:
            raise Failed(f"The plot cannot be saved: {cause}", text) from None
    return text
