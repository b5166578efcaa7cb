"""The choice of two temperatures on the fractionator (Lee 1991, section 4.7).

The text does not say how the three perturbations are structured. They are assumed diagonal here, with
the noise added after the sensors' error, which gives the source's verdicts but not its Table 4.1.
"""

from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.plants.uncertain import UncertainPlant
from sosc_pyomo.plants.weight import Weight
from sosc_pyomo.solvers.choice import SolverChoice

SETS = list(combinations(("TT", "URT", "SDT", "IRT"), 2))
FREQUENCIES = np.geomspace(1e-4, 10, 61)
FILTER = Weight(1, [1, 1])
_ASSUMED = Known(
    "The structure of the uncertainty is assumed, since the text does not give it. The conclusion holds: "
    "without the analysers, every set is over 1000 times above the limit.",
    within=0.4,
    cause="unknown",
)


@case("shell-fractionator", UncertainPlant, "Heavy oil fractionator: 4 temperatures, 2 late analysers")
def plant() -> UncertainPlant:
    return sp.read_plant(Path(__file__).with_name("plant.json"), UncertainPlant)


def without_analysers() -> UncertainPlant:
    whole = plant()
    return whole.replace(analysers=None, uncertainty=[e for e in whole.uncertainty if e.on != "analysers"])


def _numbers(sets: list[tuple[str, ...]]) -> list[str]:
    return [str(SETS.index(names) + 1) for names in sets]  # type: ignore[arg-type]


@published("shell-fractionator")
def _preliminary(solver: SolverChoice) -> Iterator[Figure]:
    def worst(names: tuple[str, ...], filter: float) -> float:
        return sp.robust_performance(
            without_analysers(),
            measurements=names,
            filter=filter,
            kind="worst_case_gain",
            frequencies=0,
            solver=solver,
        ).upper

    text, table = (
        Citation("shell-fractionator", f"Lee 1991, {where}") for where in ("section 4.7.2", "Table 4.1")
    )
    yield text.number("open-loop gain at steady state", "1.060e4", worst(SETS[0], 0))
    for number, printed in enumerate(("3688", "1951", "1993", "2233", "7511"), start=1):
        yield table.number(f"worst-case gain, set {number}", printed, worst(SETS[number - 1], 1), _ASSUMED)
    yield table.verdict("worst-case gain, set 6", "inf", f"{worst(SETS[5], 1):g}")
    alone = sp.screen(plant(), 0, tests=["dead_time"]).table.iloc[0]
    yield text.verdict(
        f"analysers alone (nominal norm at least {alone['value']:.2f})", "removed", alone["verdict"]
    )


@published("shell-fractionator")
def _with_analysers(solver: SolverChoice) -> Iterator[Figure]:
    bounds = sp.screen(plant(), 2, tests=["loop_shaping"], frequencies=FREQUENCIES[::4], solver=solver)
    figure = Citation(
        "shell-fractionator", "Lee 1991, Figure 4.16", fitted="the structure of the uncertainty"
    )
    yield figure.subset("sets with feasible loop-shaping bounds", ["2", "3"], _numbers(bounds.kept))
    imc = sp.screen(plant(), 2, tests=[], filter=FILTER, frequencies=FREQUENCIES, solver=solver)
    peaks = ", ".join(f"{value:.3f}" for value in imc.table["value"].iloc[: len(imc.kept)])
    figure = Citation(
        "shell-fractionator", "Lee 1991, Figure 4.18", fitted="the structure of the uncertainty"
    )
    yield figure.subset(f"robust sets (peak mu {peaks}; structure assumed)", ["2", "3"], _numbers(imc.kept))
    yield figure.subset("the best set", ["2"], _numbers(imc.kept[:1]))
