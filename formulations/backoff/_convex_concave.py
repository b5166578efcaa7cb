"""Back-off as a convex-concave sequence of SDPs."""

from collections.abc import Iterable

from sosc_pyomo.analysis.backoff.problem import BackoffProblem, confidence
from sosc_pyomo.formulations.backoff.tangents import ConvexConcaveBlock
from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.plants.labelled import Data


def convex_concave(
    plant: BackoffPlant,
    *,
    alpha: Data | None = None,
    probability: Data | None = None,
    measurements: Iterable[str] | None = None,
) -> ConvexConcaveBlock:
    """The problem of `sp.back_off`, for a model of your own. Minimize `loss`; `z[name]` is the point."""
    problem = BackoffProblem(plant, confidence(plant, alpha, probability), measurements)
    start = problem.first_regulator()
    return ConvexConcaveBlock(problem, start.L, start.std)
