"""Commands for sensor networks."""

from typing import Annotated, Any

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.model_file import read_formulation
from sosc_pyomo.cli.options import (
    Budget,
    Gap,
    Solver,
    Threads,
    TimeLimit,
    UnusedSolver,
    names,
    read_assignments,
)
from sosc_pyomo.cli.rules import Rules
from sosc_pyomo.cli.sources import Plant
from sosc_pyomo.results.base import DEFAULT_GAP, Result


@command(
    "sensors",
    "sosc sensors evaporator --budget 650 --failures 1",
    "sosc sensors ammonia -n 3 --objective lexicographic",
    "sosc sensors evaporator --sweep",
)
def sensors(
    plant: Plant,
    *,
    n: Annotated[
        int | None, typer.Option("-n", "--n", help="How many sensors, the installed ones included.")
    ] = None,
    budget: Budget = None,
    sweep: Annotated[
        bool, typer.Option("--sweep", help="Tabulate the best network for every budget.")
    ] = False,
    objective: Annotated[
        str, typer.Option(help="loss, error, or lexicographic (loss, then error).")
    ] = "loss",
    failures: Annotated[int, typer.Option(help="Stay observable after so many sensors fail.")] = 0,
    worst_case: Annotated[bool, typer.Option("--worst-case", help="Judge by the worst failure.")] = False,
    installed: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="Sensors to keep, at no cost.")
    ] = None,
    rules: Rules,
    formulation: Annotated[
        str, typer.Option(help="auto, information, cone, lmi, or your own as file.py:name.")
    ] = "auto",
    solver: Solver = "auto",
    time_limit: TimeLimit = None,
    gap: Gap = DEFAULT_GAP,
    threads: Threads = None,
) -> Result:
    """Choose which sensors to buy."""
    if sweep and (n is not None or budget is not None):
        raise sp.InputError("--sweep covers every budget, so leave out -n and --budget.")
    network = plant.load(sp.SensorNetwork)
    keywords: dict[str, Any] = {
        "objective": objective,
        "failures": failures,
        "worst_case": worst_case,
        "installed": names(installed),
        **rules.keywords(),
        "formulation": read_formulation(formulation),
        "solver": solver,
        "time_limit": time_limit,
        "gap": gap,
        "threads": threads,
    }
    if sweep:
        return sp.sweep_sensors(network, **keywords)
    return sp.design_sensors(network, n, budget=budget, **keywords)


@command("reconcile", "sosc reconcile splitter F1=101 F2=60 F3=38")
def reconcile(
    plant: Plant,
    readings: Annotated[list[str], typer.Argument(metavar="NAME=VALUE...", help="The measured values.")],
    confidence: Annotated[float, typer.Option(help="How often sound meters pass the tests.")] = 0.95,
    solver: UnusedSolver = "auto",
) -> Result:
    """Adjust measured values so that the balances hold, and name any suspect meter."""
    return sp.reconcile(
        plant.load(sp.SensorNetwork),
        read_assignments("A reading", readings, "F1=101.2"),
        confidence=confidence,
    )
