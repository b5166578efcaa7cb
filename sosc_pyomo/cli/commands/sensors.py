"""Commands for sensor networks."""

from typing import Annotated, Any

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli import arguments
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.arguments import Gap, Json, Plant, Solver, Threads, TimeLimit, names, shown
from sosc_pyomo.cli.plots import Plot, shown_and_plotted
from sosc_pyomo.cli.rules import AtLeast, AtMost, Budget, Excluded, Required, groups
from sosc_pyomo.results.base import DEFAULT_GAP


@command(
    "sensors",
    "sosc sensors evaporator --budget 650 --failures 1",
    "sosc sensors ammonia -n 3 --objective lexicographic",
    "sosc sensors evaporator --curve",
)
def sensors(
    plant: Plant,
    n: Annotated[
        int | None, typer.Option("-n", "--n", help="How many sensors, the installed ones included.")
    ] = None,
    budget: Budget = None,
    curve: Annotated[
        bool, typer.Option("--curve", help="Tabulate the best network for every budget.")
    ] = False,
    objective: Annotated[
        str, typer.Option(help="loss, error, or lexicographic (loss, then error).")
    ] = "loss",
    failures: Annotated[int, typer.Option(help="Stay observable after so many sensors fail.")] = 0,
    worst_case: Annotated[bool, typer.Option("--worst-case", help="Judge by the worst failure.")] = False,
    installed: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="Sensors to keep, at no cost.")
    ] = None,
    require: Required = None,
    exclude: Excluded = None,
    at_least: AtLeast = None,
    at_most: AtMost = None,
    formulation: Annotated[str, typer.Option(help="auto, information, cone or lmi.")] = "auto",
    solver: Solver = "auto",
    time_limit: TimeLimit = None,
    gap: Gap = DEFAULT_GAP,
    threads: Threads = None,
    plot: Plot = None,
    as_json: Json = False,
) -> str:
    """Choose which sensors to buy."""
    if curve and (n is not None or budget is not None):
        raise sp.InputError("--curve covers every budget, so leave out -n and --budget.")
    network = arguments.load(plant, sp.SensorNetwork, sp.read_network)
    keywords: dict[str, Any] = {
        "objective": objective,
        "failures": failures,
        "worst_case": worst_case,
        "installed": names(installed),
        "required": names(require),
        "excluded": names(exclude),
        "groups": groups(at_least, at_most),
        "formulation": formulation,
        "solver": solver,
        "time_limit": time_limit,
        "gap": gap,
        "threads": threads,
    }
    result = (
        sp.sweep_sensors(network, **keywords)
        if curve
        else sp.design_sensors(network, n, budget=budget, **keywords)
    )
    return shown_and_plotted(result, plot, as_json)


@command("reconcile", "sosc reconcile splitter F1=101 F2=60 F3=38")
def reconcile(
    plant: Plant,
    readings: Annotated[list[str], typer.Argument(metavar="NAME=VALUE...", help="The measured values.")],
    solver: arguments.UnusedSolver = "auto",
    as_json: Json = False,
) -> str:
    """Adjust measured values so that the balances hold."""
    measured = {}
    for text in readings:
        name, _, value = text.rpartition("=")
        try:
            measured[name] = float(value)
        except ValueError:
            raise sp.InputError(f"A reading is written as F1=101.2, not {text!r}.") from None
    if len(measured) < len(readings):
        raise sp.InputError("A variable has two readings. Give one for each.")
    return shown(sp.reconcile(arguments.load(plant, sp.SensorNetwork, sp.read_network), measured), as_json)
