"""The command that screens sets of measurements for robustness."""

from typing import Annotated, Any

import numpy as np
import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.app import command
from sosc_pyomo.cli.options import Solver, keyword, names
from sosc_pyomo.cli.parallel import Workers
from sosc_pyomo.cli.rules import Rules
from sosc_pyomo.cli.sources import Plant
from sosc_pyomo.errors import require_amount
from sosc_pyomo.results.base import Result

_TESTS = (
    "Any of lqg, integral, dead-time, loop-shaping, two-block, full-control, full-information and nominal. "
    "By default those that hold for every controller, but for nominal."
)


@command(
    "screen",
    "sosc screen shell-fractionator -n 2 --tests lqg,loop-shaping --filter 1",
    "sosc screen column-a --set T7,T35 --set T1,T41 --tests lqg",
)
def screen(
    plant: Plant,
    *,
    n: Annotated[int | None, typer.Option("-n", "--n", help="Test all sets of this size.")] = None,
    sets: Annotated[list[str] | None, typer.Option("--set", metavar="NAMES", help="A set to test.")] = None,
    tests: Annotated[list[str] | None, typer.Option(metavar="NAMES", help=_TESTS)] = None,
    filter: Annotated[
        float | None, typer.Option(metavar="TAU", help="Also test IMC with the filter 1 / (TAU s + 1).")
    ] = None,
    frequencies: Annotated[
        str | None, typer.Option(help="A list such as 0,0.1,1, or LOW:HIGH:COUNT on a logarithmic scale.")
    ] = None,
    rules: Rules,
    solver: Solver = "auto",
    workers: Workers,
) -> Result:
    """Remove the sets of measurements that cannot be robust."""
    uncertain = plant.load(sp.UncertainPlant)
    with workers.executor() as executor:
        return sp.screen(
            uncertain,
            n,
            sets=[names(text) for text in sets] if sets else None,
            tests=[keyword(name) for name in names(tests)] if tests else None,
            filter=None if filter is None else sp.Weight(1, [require_amount("--filter", filter), 1]),
            frequencies=_frequencies(frequencies),
            **rules.keywords(),
            solver=solver,
            executor=executor,
        )


def _frequencies(text: str | None) -> Any:
    if text is None:
        return None
    try:
        if ":" not in text:
            return [float(number) for number in names(text)]
        low, high, count = text.split(":")
        if min(float(low), float(high)) > 0:
            return np.geomspace(float(low), float(high), int(count))
    except ValueError:
        pass
    raise sp.InputError(
        f"--frequencies takes a list such as 0,0.1,1 or a range such as 1e-3:10:25, not {text!r}."
    )
