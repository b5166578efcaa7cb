"""The command that derives polynomial controlled variables from a model."""

from typing import Annotated, Any

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.options import Measurements, Seed, Solver, given_names, keyword, read_ranges
from sosc_pyomo.cli.sources import Model
from sosc_pyomo.results.base import Result


@command(
    "invariants",
    "sosc invariants series-cstr",
    "sosc invariants parallel-cstr --range k1=0.4:1.2",
    "sosc invariants fed-batch --singular-arc -m cA,d_cA,cD,V",
    reads_files=False,
)
def invariants(
    plant: Model,
    measurements: Measurements = None,
    ranges: Annotated[
        list[str] | None, typer.Option("--range", metavar="NAME=LOW:HIGH", help="Nominal +- Wd by default.")
    ] = None,
    samples: Annotated[int, typer.Option(help="At how many disturbances to optimize.")] = 25,
    singular_arc: Annotated[bool, typer.Option("--singular-arc", help="For a batch process.")] = False,
    method: Annotated[str, typer.Option(help="auto, resultants, sparse-resultant or determinant.")] = "auto",
    seed: Seed = 0,
    solver: Solver = "auto",
    time_limit: Annotated[float, typer.Option(help="Seconds for the elimination.")] = 60.0,
) -> Result:
    """Derive polynomial invariants from a Pyomo model."""
    model = plant.load(sp.NonlinearPlant)
    shared: dict[str, Any] = {
        "measurements": given_names(measurements),
        "method": keyword(method),
        "time_limit": time_limit,
        "seed": seed,
    }
    if singular_arc:
        if ranges:
            raise sp.InputError("--range is for steady states, and has no use with --singular-arc.")
        return sp.singular_arc(model, **shared)
    box = {}
    for name, span in read_ranges(ranges).items():
        if span is None:
            raise sp.InputError(f"--range takes NAME=LOW:HIGH, such as k1=0.3:1.5, not {name!r}.")
        box[name] = span
    return sp.invariants(model, ranges=box, samples=samples, solver=solver, **shared)
