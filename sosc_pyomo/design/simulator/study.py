"""A whole study of a simulator: the search for its optimum, and the designs around that."""

from time import perf_counter
from typing import Any

import numpy as np

from sosc_pyomo._clock import NoAnswerInTime
from sosc_pyomo.design.simulator.local_model import LocalModel
from sosc_pyomo.design.simulator.region import RunBox
from sosc_pyomo.design.simulator.runner import Runner
from sosc_pyomo.design.simulator.search import MOST_STENCILS, find_optimum, stencil
from sosc_pyomo.design.simulator.table import fit_of, local_model
from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.results.runs import RunsFit
from sosc_pyomo.solvers.choice import SolverChoice

_MOST_DESIGNS = 3
# The design is made again if the optimum lies over this many steps from its centre. It moves at most so far.
_NEAR, _LONGEST_MOVE = 0.8, 3.0
# No wider design is tried once the noise costs less than this factor, with all measurements combined.
_GOOD_ENOUGH = 1.02


def simulated_fit(
    runner: Runner,
    region: RunBox,
    start: Array,
    Wd: Any,
    Wn: Any,
    seed: int,
    solver: SolverChoice,
    *,
    may_widen: bool,
) -> RunsFit:
    """Each further design has a better centre, or twice the width. The one that noise harms least is kept."""
    started, random, nu = perf_counter(), np.random.default_rng(seed), len(start)
    inputs = dict(zip(region.inputs, zip(region.low, region.high, strict=True), strict=True))
    disturbances = dict(zip(region.disturbances, region.nominal, strict=True))
    centre = region.inside(find_optimum(runner, region, start, random, solver))
    found: list[tuple[bool, float, int, LocalModel, set[Any]]] = []
    size, harm = 2 * region.pairs + 1, np.inf
    most = MOST_STENCILS * len(stencil(nu)) + 2 * size + 8
    while len(found) < _MOST_DESIGNS and (not found or len(runner.records) + size <= most):
        points = region.design(centre, random)
        keys = set(map(tuple, points.tolist()))
        try:
            runner.costs(points, "Running the design")
            model, _ = local_model(
                runner.table()[[key in keys for key in runner.records]], inputs, disturbances, Wd, Wn
            )
        except (InputError, NoAnswerInTime):
            # A wider box may reach where the simulator fails.
            if not found:
                raise
            break
        before, harm = harm, model.check(model.plant, None, seed, {}).loss_ratio
        found.append((bool(model.obstacles), harm, -len(found), model, keys))
        step = model.newton_step(model.fit.best)
        if step is not None and (harm < np.inf or not may_widen):
            move = step / max(abs(step).max() / _LONGEST_MOVE, 1.0) * model.steps[:nu]
            moved = region.inside(region.rounded(centre + move))
            is_far, centre = abs((moved - centre) / region.steps[:nu]).max() > _NEAR, moved
            if is_far:
                harm = np.inf
                continue
        if not may_widen or harm < _GOOD_ENOUGH or harm > before:
            break
        if not region.widen(centre):
            break
    *_, model, keys = min(found, key=lambda design: design[:3])
    runs, is_design = runner.table(), np.array([key in keys for key in runner.records])
    faults = runner.faults().set_axis(runs.index)
    notes = (
        [f"{runner.resumed} of the runs were read from the saved file, and not made again."]
        if runner.resumed
        else []
    )
    return fit_of(model, runs.assign(fitted=is_design & (faults == "")), faults, notes, started)
