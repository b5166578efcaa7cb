"""The way to a simulator's optimum: steps within a trust region, each on a small stencil of runs."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.quadratic_fit import QuadraticFit
from sosc_pyomo.design.simulator.region import RunBox
from sosc_pyomo.design.simulator.runner import Runner
from sosc_pyomo.design.simulator.table import left_out
from sosc_pyomo.errors import SolverError
from sosc_pyomo.formulations.data import search_step
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.solve import solve_with

_TITLE = "Searching for the optimum"
MOST_STENCILS = 10
# The first step may be this share of each range.
_FIRST_RADIUS = 0.25


def stencil(nu: int) -> Array:
    """The centre, a step each way along each input, and the corners of each pair."""
    I = np.eye(nu)
    corners = [
        I[i] + sign * I[j] for i, j in combinations(range(nu), 2) for sign in ((1, -1) if nu == 2 else (1,))
    ]
    half = np.vstack([I, *corners])
    return np.vstack([np.zeros(nu), half, -half])


def find_optimum(
    runner: Runner, region: RunBox, start: Array, random: np.random.Generator, solver: SolverChoice
) -> Array:
    """Inputs near the least cost at the nominal disturbances. Distances are counted in the design's steps."""
    nu, steps = len(start), region.steps[: len(start)]

    def costs(centre: Array, offsets: Array) -> Array:
        return runner.costs(
            region.around(centre, np.pad(offsets, ((0, 0), (0, len(region.nominal))))), _TITLE
        )

    u, cost = _first_run(runner, region, start, random)
    radius, offsets = max(_FIRST_RADIUS / region.width, 1.0), stencil(nu)
    most = len(runner.records) + MOST_STENCILS * len(offsets)
    while len(runner.records) + len(offsets) <= most:
        centre, z = region.inside(u), offsets
        values = costs(centre, z)
        if np.isnan(values).sum() > (nu == 2):
            z, values = np.vstack([z, 0.4 * z[1:]]), np.append(values, costs(centre, 0.4 * z[1:]))
        if not (works := np.isfinite(values)).any():
            break
        model = QuadraticFit(z[works], values[works, None]).best.moved((u - centre) / steps)
        while True:
            lower, upper = (
                np.maximum((region.low - u) / steps, -radius),
                np.minimum((region.high - u) / steps, radius),
            )
            step, predicted = _step(model.slope[0], model.curvature[0], lower, upper, solver)
            trial, length = (
                np.clip(region.rounded(u + step * steps), region.low, region.high),
                abs(step).max(),
            )
            if length < 0.7:
                return trial
            if (gain := cost - costs(trial, np.zeros((1, nu)))[0]) > 0:
                u, cost, radius = (
                    trial,
                    cost - gain,
                    max(length * (2 if gain > 0.6 * predicted else 0.7), 1.0),
                )
                break
            radius = length / 2.5
    return u


def _first_run(
    runner: Runner, region: RunBox, start: Array, random: np.random.Generator
) -> tuple[Array, float]:
    """The start, or if the simulator fails there, the best of some other points."""
    others = region.rounded(random.uniform(region.low, region.high, (4 + 2 * len(start), len(start))))
    for points in (start[None], (start + others) / 2, others):
        whole = np.vstack([region.around(point, np.zeros((1, len(region.names)))) for point in points])
        if np.isfinite(values := runner.costs(whole, _TITLE)).any():
            return points[np.nanargmin(values)], float(np.nanmin(values))
    raise SolverError(
        f"All {len(runner.records)} first runs failed: {left_out(runner.faults())}. Check that simulate "
        "takes the inputs and disturbances as keywords, and give a start at which it converges."
    )


def _step(
    slope: Array, curvature: Array, lower: Array, upper: Array, solver: SolverChoice
) -> tuple[Array, float]:
    """The best step and its predicted gain. Along a direction that curves down, it goes as far as it may."""
    values, vectors = np.linalg.eigh(curvature)
    size = max(abs(slope).max(), abs(values).max()) or 1.0
    model = pyo.ConcreteModel()
    convex = vectors * np.maximum(values / size, 1e-6) @ vectors.T
    model.move = search_step(slope / size, convex, lower=lower, upper=upper)
    model.objective = pyo.Objective(expr=model.move.change)
    solve_with(model, solver, SolveOptions())
    return np.array([each.value for each in model.move.step.values()]), -size * pyo.value(model.move.change)
