"""Commands about what is built in: cases, their published figures, and solvers."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.options import DisturbanceColumns, Solver, UnusedSolver
from sosc_pyomo.cli.output import Force, Listing, Output, OutputToFile, output_option, require_new_plant_file
from sosc_pyomo.cli.sources import Plant
from sosc_pyomo.errors import require_choice
from sosc_pyomo.results.base import records, table_text

_KINDS = {
    "steady-state": "SteadyStatePlant",
    "sensors": "SensorNetwork",
    "uncertain": "UncertainPlant",
    "first-order": "FirstOrderPlant",
    "dynamic": "DynamicPlant",
    "feedback": "GeneralizedPlant",
    "backoff": "BackoffPlant",
}


@command("cases", "sosc cases", output=OutputToFile, reads_files=False)
def cases(solver: UnusedSolver = "auto") -> Listing:
    """List the built-in plants."""
    table = sp.casestudies.table()
    return Listing(table_text(table), records(table))


@command("solvers", "sosc solvers", output=OutputToFile, reads_files=False)
def solvers(solver: Annotated[str, typer.Option(help="Show only this one.")] = "auto") -> Listing:
    """Show which solvers are installed and licensed."""
    table = sp.solver_table()
    if solver != "auto":
        require_choice("solver", solver, list(table.index))
        table = table.loc[[solver]]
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
    return Listing("\n\n".join(paragraphs), records(table))


@command("compile", "sosc compile", output=OutputToFile, reads_files=False)
def compile_searches(solver: UnusedSolver = "auto") -> Listing:
    """Compile the searches now, so that no later command has to wait for that."""
    from sosc_pyomo.design.structured.annealing import ANNEALING
    from sosc_pyomo.solvers.bnb._program import SEARCH

    for program in (SEARCH, ANNEALING):
        if not program.load():
            raise sp.InputError("NUMBA_DISABLE_JIT is set, so nothing can be compiled.")
        if not program.cache.is_filled:
            raise sp.InputError(
                f"{program.cache.folder.parent} cannot be written. Set SOSC_CACHE_DIR to a folder that can."
            )
    folder = str(SEARCH.cache.folder.parent)
    return Listing(f"The searches are compiled, and kept in {folder}.", {"folder": folder})


@command(
    "template",
    "sosc template evaporator plant.xlsx",
    "sosc template evaporator plant.csv --kind backoff",
    "sosc template project.mtc plant.xlsx",
    output=Output,
)
def template(
    plant: Plant,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="A .csv, .xlsx or .json file.")
    ] = None,
    output: Annotated[Path | None, output_option("The same as FILE.")] = None,
    kind: Annotated[
        str | None,
        typer.Option(help=f"Which of the plant's models: {', '.join(_KINDS)}. By default the first."),
    ] = None,
    disturbances: DisturbanceColumns = None,
    force: Force = False,
    solver: UnusedSolver = "auto",
) -> Listing:
    """Write a case as a file to fill in, or convert a plant file."""
    plant.with_disturbances(disturbances)
    if kind is None:
        kind = next(
            (name for name, model in _KINDS.items() if getattr(sp, model) in plant.kinds), "steady-state"
        )
    require_choice("kind", kind, _KINDS)
    suffix = ".json" if kind in ("uncertain", "first-order") else ".csv"
    path = file or output or Path(Path(plant.name).stem + suffix)
    require_new_plant_file("FILE", path, force)
    sp.write_plant(plant.load(getattr(sp, _KINDS[kind])), path)
    return Listing(f"Wrote {path}", {"file": str(path)})


@command("reproduce", "sosc reproduce evaporator", output=OutputToFile, reads_files=False)
def reproduce(
    case: Annotated[str | None, typer.Argument(metavar="[CASE]", help="All cases by default.")] = None,
    solver: Solver = "auto",
) -> Listing:
    """Recompute the figures published for the cases."""
    figures = sp.casestudies.reproduce(case, solver=solver)
    if not figures:
        return Listing(f"No figure is published for {case}.", [])
    reasons = list(dict.fromkeys(figure.reason for figure in figures if figure.reason))
    marks = [f"[{reasons.index(figure.reason) + 1}]" if figure.reason else "" for figure in figures]
    table = pd.DataFrame(map(asdict, figures)).assign(reason=marks)
    table["fitted"] = [("yes" if figure.fitted else "") for figure in figures]
    fitted = dict.fromkeys(f"Fitted for {each.source}: {each.fitted}." for each in figures if each.fitted)
    notes = [*(f"[{k}] {reason}" for k, reason in enumerate(reasons, 1)), *fitted]
    text = "\n".join([table_text(table), "", *notes])
    unexplained = sum(not figure.is_explained for figure in figures)
    failure = f"{unexplained} figure(s) differ from the published ones by more than is on record."
    return Listing(text, [asdict(figure) for figure in figures], failure if unexplained else "")
