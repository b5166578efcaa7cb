"""Commands that choose and combine measurements."""

import re
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli import arguments
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.arguments import Gap, Json, Plant, Solver, Threads, TimeLimit, keyword, names
from sosc_pyomo.cli.linear_forms import read_terms
from sosc_pyomo.cli.parallel import Jobs, Scheduler, executor_for
from sosc_pyomo.cli.plots import Plot, shown_and_plotted
from sosc_pyomo.cli.rules import AtLeast, AtMost, Budget, Excluded, Required, groups
from sosc_pyomo.cli.structure import Rows, Seed, Triangular, structure
from sosc_pyomo.results.base import DEFAULT_GAP

Loss = Annotated[str, typer.Option(help="average or worst-case.")]
_STRUCTURED = "With a structure: auto, admm, approximation-1, approximation-2 or global."
Method = Annotated[str, typer.Option(help=f"auto (exact), l1 or min-singular-value. {_STRUCTURED}")]
Formulation = Annotated[str, typer.Option(help="auto, information, perspective, big-m or lmi.")]
BigM = Annotated[float | None, typer.Option("--big-m", help="An M for big-m, in place of the proved one.")]


@command(
    "select",
    "sosc select column-a -n 4",
    "sosc select evaporator -n 3 --best 5 --exclude F100 --at-most 1:F2,F3",
    "sosc select column-a -n 6 --structure T21..T41 --structure T1..T20",
)
def select(
    plant: Plant,
    n: Annotated[int | None, typer.Option("-n", "--n", help="How many measurements to choose.")] = None,
    loss: Loss = "average",
    budget: Budget = None,
    require: Required = None,
    exclude: Excluded = None,
    at_least: AtLeast = None,
    at_most: AtMost = None,
    rows: Rows = None,
    triangular: Triangular = False,
    best: Annotated[int, typer.Option(help="How many subsets to rank.")] = 1,
    method: Method = "auto",
    formulation: Formulation = "auto",
    M: BigM = None,
    solver: Solver = "auto",
    time_limit: TimeLimit = None,
    gap: Gap = DEFAULT_GAP,
    threads: Threads = None,
    seed: Seed = 0,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    plot: Plot = None,
    as_json: Json = False,
) -> str:
    """Choose the measurements to hold constant."""
    return _run(partial(sp.select, n=n, best=best, **_rule_keywords(locals())), locals())


@command("sweep", "sosc sweep column-a --sizes 2-6,10")
def sweep(
    plant: Plant,
    sizes: Annotated[str | None, typer.Option(help="Such as 2-6,10. All sizes by default.")] = None,
    loss: Loss = "average",
    budget: Budget = None,
    require: Required = None,
    exclude: Excluded = None,
    at_least: AtLeast = None,
    at_most: AtMost = None,
    rows: Rows = None,
    triangular: Triangular = False,
    method: Method = "auto",
    formulation: Formulation = "auto",
    M: BigM = None,
    solver: Solver = "auto",
    time_limit: TimeLimit = None,
    gap: Gap = DEFAULT_GAP,
    threads: Threads = None,
    seed: Seed = 0,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    plot: Plot = None,
    as_json: Json = False,
) -> str:
    """Tabulate loss against the number of measurements."""
    wanted = None if sizes is None else _sizes(sizes)
    return _run(partial(sp.sweep, sizes=wanted, **_rule_keywords(locals())), locals())


@command("combine", "sosc combine column-a -m T12,T30,T31", "sosc combine evaporator --method null-space")
def combine(
    plant: Plant,
    measurements: Annotated[
        list[str] | None, typer.Option("-m", "--measurements", metavar="NAMES", help="All by default.")
    ] = None,
    method: Annotated[
        str, typer.Option(help=f"auto, exact-local, null-space or extended-null-space. {_STRUCTURED}")
    ] = "auto",
    rows: Rows = None,
    triangular: Triangular = False,
    rho: Annotated[float | None, typer.Option(help="A fixed penalty for admm.")] = None,
    loss: Loss = "average",
    solver: Solver = "auto",
    time_limit: TimeLimit = None,
    gap: Gap = DEFAULT_GAP,
    threads: Threads = None,
    seed: Seed = 0,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    plot: Plot = None,
    as_json: Json = False,
) -> str:
    """Combine given measurements into controlled variables."""
    return _run(
        partial(sp.combine, measurements=names(measurements) if measurements else None, rho=rho), locals()
    )


@command("loss", 'sosc loss column-a "T12 + 0.045 T31" "T30 + 1.02 T31"')
def loss(
    plant: Plant,
    variables: Annotated[list[str], typer.Argument(metavar="CV...", help="One linear form for each input.")],
    kind: Annotated[str, typer.Option(help="average, worst-case or uniform.")] = "average",
    solver: arguments.UnusedSolver = "auto",
    plot: Plot = None,
    as_json: Json = False,
) -> str:
    """Give the loss of controlled variables, by source."""
    data = _read(plant)
    result = sp.evaluate(
        data, [read_terms(text, data.measurements) for text in variables], kind=keyword(kind)
    )
    return shown_and_plotted(result, plot, as_json)


def _read(source: str) -> "sp.SteadyStatePlant":
    return arguments.load(source, sp.SteadyStatePlant, sp.read_plant)


def _run(design: Callable[..., "sp.Result"], options: dict[str, Any]) -> str:
    """Call a design function with the options that `select`, `sweep` and `combine` share."""
    plant = _read(options["plant"])
    with executor_for(options["jobs"], options["scheduler"]) as executor:
        result = design(
            plant,
            structure=structure(plant, options["rows"], options["triangular"]),
            executor=executor,
            **{name: keyword(options[name]) for name in ("loss", "method")},
            **{name: options[name] for name in ("solver", "time_limit", "gap", "threads", "seed")},
        )
    return shown_and_plotted(result, options["plot"], options["as_json"])


def _rule_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """The library's keywords for the further options of `select` and `sweep`."""
    return {
        "budget": options["budget"],
        "required": names(options["require"]),
        "excluded": names(options["exclude"]),
        "groups": groups(options["at_least"], options["at_most"]),
        "formulation": keyword(options["formulation"]),
        "M": options["M"],
    }


def _sizes(text: str) -> list[int]:
    spans = [re.fullmatch(r"(\d{1,6})(?:\s*(?:-|\.\.|:)\s*(\d{1,6}))?", part) for part in names(text)]
    if not all(spans):
        raise sp.InputError(f"--sizes takes numbers and ranges, such as 2-6,10, not {text!r}.")
    return [n for span in spans if span for n in range(int(span[1]), int(span[2] or span[1]) + 1)]
