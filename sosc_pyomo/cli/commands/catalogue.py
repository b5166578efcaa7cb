"""Commands about what is built in: cases, their published figures, and solvers."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

import sosc_pyomo as sp
from sosc_pyomo.cli import arguments
from sosc_pyomo.cli.app import Failed, command
from sosc_pyomo.cli.arguments import Json, Plant, Solver, UnusedSolver, to_json
from sosc_pyomo.errors import require_choice
from sosc_pyomo.results.base import records, table_text

# Each kind of plant file: the public names of its type, its reader and its writer.
_FILE_KINDS = {
    "steady-state": ("SteadyStatePlant", "read_plant", "write_plant"),
    "sensors": ("SensorNetwork", "read_network", "write_network"),
    "dynamic": ("DynamicPlant", "read_dynamic_plant", "write_linear_plant"),
    "feedback": ("GeneralizedPlant", "read_generalized_plant", "write_linear_plant"),
    "backoff": ("BackoffPlant", "read_backoff_plant", "write_backoff_plant"),
}


@command("cases", "sosc cases")
def cases(solver: UnusedSolver = "auto", as_json: Json = False) -> str:
    """List the built-in plants."""
    table = sp.casestudies.table()
    return to_json(records(table)) if as_json else table_text(table)


@command("solvers", "sosc solvers")
def solvers(
    solver: Annotated[str, typer.Option(help="Show only this one.")] = "auto", as_json: Json = False
) -> str:
    """Show which solvers are installed and licensed."""
    table = sp.solver_table()
    if solver != "auto":
        require_choice("solver", solver, list(table.index))
        table = table.loc[[solver]]
    if as_json:
        return to_json(records(table))
    paragraphs = ["In the order that --solver auto tries them:"]
    for row in records(table):
        state = (
            "ready" if row["licensed"] else "installed, not licensed" if row["installed"] else "not installed"
        )
        detail = f" ({row['detail']})" if row["detail"] else ""
        paragraphs.append(
            f"{row['solver']}: {state}{detail}\n"
            f"  good for {row['good_for']}\n  accepts {', '.join(row['accepts'])}"
        )
    return "\n\n".join(paragraphs)


@command(
    "template", "sosc template evaporator plant.xlsx", "sosc template evaporator plant.csv --kind backoff"
)
def template(
    plant: Plant,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="A .csv, .xlsx or .json file.")
    ] = None,
    output: Annotated[Path | None, typer.Option("-o", "--output", help="The same as FILE.")] = None,
    kind: Annotated[
        str | None,
        typer.Option(help=f"Which of a case's models: {', '.join(_FILE_KINDS)}. By default the first."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    solver: UnusedSolver = "auto",
    as_json: Json = False,
) -> str:
    """Write a case as a file to fill in."""
    path = file or output or Path(f"{Path(plant).stem}.csv")
    if path.exists() and not force:
        raise sp.InputError(f"{path} exists. Choose another name, or pass --force to replace it.")
    if kind is None:
        kinds = (
            name
            for name, (model, _, _) in _FILE_KINDS.items()
            if plant in sp.casestudies.names(getattr(sp, model))
        )
        kind = next(kinds, "steady-state")
    require_choice("kind", kind, _FILE_KINDS)
    model, read, write = (getattr(sp, name) for name in _FILE_KINDS[kind])
    write(arguments.load(plant, model, read), path)
    return to_json({"file": str(path)}) if as_json else f"Wrote {path}"


@command("reproduce", "sosc reproduce evaporator")
def reproduce(
    case: Annotated[str | None, typer.Argument(metavar="[CASE]", help="All cases by default.")] = None,
    solver: Solver = "auto",
    as_json: Json = False,
) -> str:
    """Recompute the figures published for the cases."""
    figures = sp.casestudies.reproduce(case, solver=solver)
    if as_json:
        output = to_json([asdict(figure) for figure in figures])
    else:
        reasons = list(dict.fromkeys(figure.reason for figure in figures if figure.reason))
        marks = [f"[{reasons.index(figure.reason) + 1}]" if figure.reason else "" for figure in figures]
        table = pd.DataFrame(map(asdict, figures)).assign(reason=marks)
        output = "\n".join([table_text(table), "", *(f"[{k}] {text}" for k, text in enumerate(reasons, 1))])
    if unexplained := [figure for figure in figures if not figure.is_explained]:
        raise Failed(
            f"{len(unexplained)} figure(s) differ from the published ones with no known reason.", output
        )
    return output
