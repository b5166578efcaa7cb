"""The worst-case errors of static estimators on the multicomponent column (Lee 1991, section 3.5)."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, published
from sosc_pyomo.plants.uncertain import UncertainPlant, Uncertainty
from sosc_pyomo.solvers.choice import SolverChoice

# The source's sets 4 and 15 to 18, each of which has one more sensor.
NESTED_SETS = [
    names.split() for names in ("T14", "T14 T16", "T8 T14 T16", "T3 T8 T14 T16", "T1 T3 T8 T14 T16")
]


@case(
    "multicomponent-column",
    UncertainPlant,
    "Five-component column: 5 temperatures, 10 % error in their gains",
)
def plant() -> UncertainPlant:
    return sp.read_plant(Path(__file__).with_name("plant.json"), UncertainPlant)


def with_uncertainty(letter: str) -> UncertainPlant:
    """The unweighted plant with the source's uncertainty "A", (3.175), or "B", (3.181)."""
    error = Uncertainty("output", 0.1, structure="full" if letter == "A" else "shared", path="disturbances")
    return plant().replace(uncertainty=error, Wp=1.0)


def errors(letter: str, method: str, solver: SolverChoice = "auto") -> list[float]:
    uncertain = with_uncertainty(letter)
    return [
        sp.robust_estimator(uncertain, measurements=s, method=cast("Any", method), solver=solver).error
        for s in NESTED_SETS
    ]


@published("multicomponent-column")
def _more_sensors(solver: SolverChoice) -> Iterator[Figure]:
    figures = (
        ("3.8", "A", "least_squares"),
        ("3.9", "B", "optimal"),
        ("3.10", "A", "optimal"),
        ("3.11", "B", "least_squares"),
    )
    for figure, letter, method in figures:
        found = errors(letter, method, solver)
        values = ", ".join(f"{error:.5f}" for error in found)
        yield Citation("multicomponent-column", f"Lee 1991, Figure {figure}").verdict(
            f"{method} error from 1 to 5 sensors ({values})",
            "falls" if figure == "3.9" else "grows",
            "grows" if found[-1] > found[0] else "falls",
        )
