"""Commands that find controlled variables in logged data, and polynomial ones in a model."""

from pathlib import Path
from typing import Annotated, Any, NoReturn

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


@command(
    "invariants",
    "sosc invariants series-cstr",
    "sosc invariants parallel-cstr --range k1=0.4:1.2",
    "sosc invariants fed-batch --singular-arc -m cA,d_cA,cD,V",
)
def invariants(
    plant: Annotated[
        str, typer.Argument(metavar="PLANT", help="path.py:function, or a case from `sosc cases`.")
    ],
    measurements: Measurements = None,
    ranges: Annotated[
        list[str] | None, typer.Option("--range", metavar="NAME=LOW:HIGH", help="Nominal +- Wd by default.")
    ] = None,
    samples: Annotated[int, typer.Option(help="At how many disturbances to optimize.")] = 25,
    singular_arc: Annotated[bool, typer.Option("--singular-arc", help="For a batch process.")] = False,
    method: Annotated[str, typer.Option(help="auto, resultants, sparse-resultant or determinant.")] = "auto",
    solver: Solver = "auto",
    time_limit: Annotated[float, typer.Option(help="Seconds for the elimination.")] = 60.0,
    seed: Annotated[int, typer.Option(help="For the samples and the checks.")] = 0,
    as_json: Json = False,
) -> str:
    """Derive polynomial invariants from a Pyomo model."""
    model = arguments.load(plant, sp.NonlinearPlant, _not_a_model)
    shared: dict[str, Any] = {
        "measurements": names(measurements) if measurements else None,
        "method": keyword(method),
        "time_limit": time_limit,
        "seed": seed,
    }
    if not singular_arc:
        box = dict(map(_range, ranges or []))
        return shown(sp.invariants(model, ranges=box, samples=samples, solver=solver, **shared), as_json)
    if ranges:
        raise sp.InputError("--range is for steady states, and has no use with --singular-arc.")
    return shown(sp.singular_arc(model, **shared), as_json)


def _not_a_model(path: str) -> NoReturn:
    raise sp.InputError(
        f"{path} is not a Pyomo model. Give path.py:function, which returns a NonlinearPlant."
    )


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, span = text.rpartition("=")
    try:
        low, high = map(float, span.split(":"))
    except ValueError:
        raise sp.InputError(f"--range takes NAME=LOW:HIGH, such as k1=0.3:1.5, not {text!r}.") from None
    return name.strip(), (low, high)
