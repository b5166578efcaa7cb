"""Commands that choose and combine measurements."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.linear_forms import read_terms
from sosc_pyomo.cli.model_file import read_formulation
from sosc_pyomo.cli.options import (
    Best,
    Budget,
    Count,
    Formulation,
    Gap,
    Loss,
    Measurements,
    Seed,
    Sizes,
    Solver,
    Threads,
    TimeLimit,
    UnusedSolver,
    given_names,
    keyword,
    read_sizes,
)
from sosc_pyomo.cli.parallel import Workers
from sosc_pyomo.cli.rules import Rules
from sosc_pyomo.cli.sources import Plant, PlantSource
from sosc_pyomo.cli.structure import Structure
from sosc_pyomo.results.base import DEFAULT_GAP, Result

_STRUCTURED = "With a structure: auto, admm, approximation-1, approximation-2 or global."


@dataclass(frozen=True)
class _Choosing:
    budget: Budget = None
    method: Annotated[str, typer.Option(help=f"auto (exact), l1 or min-singular-value. {_STRUCTURED}")] = (
        "auto"
    )
    formulation: Formulation = "auto"
    M: Annotated[
        float | None, typer.Option("--big-m", help="An M for big-m, in place of the proved one.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        return vars(self) | {
            "method": keyword(self.method),
            "formulation": read_formulation(self.formulation),
        }


@dataclass(frozen=True)
class _Search:
    loss: Loss = "average"
    seed: Seed = 0
    solver: Solver = "auto"
    time_limit: TimeLimit = None
    gap: Gap = DEFAULT_GAP
    threads: Threads = None

    def run(
        self,
        design: Callable[..., Result],
        source: PlantSource,
        structure: Structure,
        workers: Workers,
        **own: Any,
    ) -> Result:
        plant = source.load(sp.SteadyStatePlant)
        shared = vars(self) | {"loss": keyword(self.loss), "structure": structure.over(plant.measurements)}
        with workers.executor() as executor:
            return design(plant, executor=executor, **shared, **own)


@command(
    "select",
    "sosc select column-a -n 4",
    "sosc select evaporator -n 3 --best 5 --exclude F100 --at-most 1:F2,F3",
    "sosc select column-a -n 6 --structure T21..T41 --structure T1..T20",
)
def select(
    plant: Plant,
    *,
    n: Count = None,
    best: Best = 1,
    rules: Rules,
    structure: Structure,
    choosing: _Choosing,
    search: _Search,
    workers: Workers,
) -> Result:
    """Choose the measurements to hold constant."""
    return search.run(
        sp.select, plant, structure, workers, n=n, best=best, **rules.keywords(), **choosing.keywords()
    )


@command("sweep", "sosc sweep column-a --sizes 2-6,10")
def sweep(
    plant: Plant,
    *,
    sizes: Sizes = None,
    rules: Rules,
    structure: Structure,
    choosing: _Choosing,
    search: _Search,
    workers: Workers,
) -> Result:
    """Tabulate loss against the number of measurements."""
    own = {"sizes": read_sizes(sizes), **rules.keywords(), **choosing.keywords()}
    return search.run(sp.sweep, plant, structure, workers, **own)


@command("combine", "sosc combine column-a -m T12,T30,T31", "sosc combine evaporator --method null-space")
def combine(
    plant: Plant,
    *,
    measurements: Measurements = None,
    structure: Structure,
    method: Annotated[
        str, typer.Option(help=f"auto, exact-local, null-space or extended-null-space. {_STRUCTURED}")
    ] = "auto",
    rho: Annotated[float | None, typer.Option(help="A fixed penalty for admm.")] = None,
    search: _Search,
    workers: Workers,
) -> Result:
    """Combine given measurements into controlled variables."""
    own = {"measurements": given_names(measurements), "method": keyword(method), "rho": rho}
    return search.run(sp.combine, plant, structure, workers, **own)


@command("loss", 'sosc loss column-a "T12 + 0.045 T31" "T30 + 1.02 T31"')
def loss(
    plant: Plant,
    variables: Annotated[list[str], typer.Argument(metavar="CV...", help="One linear form for each input.")],
    kind: Annotated[str, typer.Option(help="average, worst-case or uniform.")] = "average",
    solver: UnusedSolver = "auto",
) -> Result:
    """Give the loss of controlled variables, by source."""
    model = plant.load(sp.SteadyStatePlant)
    return sp.evaluate(
        model, [read_terms(text, model.measurements) for text in variables], kind=keyword(kind)
    )
