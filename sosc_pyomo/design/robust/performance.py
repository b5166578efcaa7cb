"""Robust performance of a given controller, and the limits on an IMC filter that guarantee it."""

from collections.abc import Iterable
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.analysis.dynamics.frequency import frequency_response
from sosc_pyomo.analysis.dynamics.stability import abscissa, require_stable, speeds
from sosc_pyomo.analysis.robust import ideal
from sosc_pyomo.analysis.robust.frequencies import frequencies_for
from sosc_pyomo.analysis.robust.interconnection import Diagram
from sosc_pyomo.analysis.robust.systems import close_loop, is_system
from sosc_pyomo.design.robust.gain_bounds import gain_brackets
from sosc_pyomo.design.robust.mu import mu, worst_case_gain
from sosc_pyomo.design.robust.scalings import Scaler
from sosc_pyomo.errors import InputError, require_choice
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Axis
from sosc_pyomo.plants.state_space import StateSpace, as_state_space
from sosc_pyomo.plants.uncertain import UncertainPlant
from sosc_pyomo.results.base import DEFAULT_GAP, prove
from sosc_pyomo.results.robust import LoopShapingResult, MuResult
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.run import as_one_run

IDEAL = "The estimator and the plant's inverse are ideal: whether they are stable and causal is not checked."
PADE = "Delays are second-order Pade approximations in state-space calculations."


@as_one_run(limited=True)
def robust_performance(
    plant: UncertainPlant,
    *,
    measurements: Iterable[str] | None = None,
    controller: Any = None,
    filter: Any = None,
    kind: str = "mu",
    frequencies: Any = None,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
) -> MuResult:
    """The weighted closed loop's "mu" or "worst_case_gain" over frequency. Below 1, it is robust.

    Give a `controller`, a system or a gain from the measurements and then the analysers to u = +K y. Or
    give the `filter` of an IMC controller that inverts the plant and estimates the outputs by least squares.
    """
    require_choice("kind", kind, ("mu", "worst_case_gain"))
    if (controller is None) == (filter is None):
        raise InputError("Give either a controller, or the filter of an IMC controller.")
    diagram = Diagram(require_kind(plant, UncertainPlant), plant.chosen(measurements))
    notes: tuple[str, ...]
    if controller is None:
        require_stable(plant.plant, "An IMC controller")
        loop = diagram.at(frequencies_for(plant, frequencies, ideal.filter_corners(plant, filter)))
        M, notes = ideal.imc_loop(plant, loop, filter), (IDEAL,)
    else:
        if not is_system(controller):
            axes = Axis("input", plant.plant.inputs), Axis("sensor", diagram.sensors)
            D = labelled.matrix("controller", controller, *axes)
            controller = StateSpace(np.zeros((0, 0)), D[:0], D[:, :0], D)
        K, system, shape = as_state_space(controller), diagram.state_space(), (len(diagram.u), len(diagram.y))
        if K.D.shape != shape:
            raise InputError(
                f"The controller has the shape {K.D.shape}, but needs {shape}: inputs by sensors."
            )
        if K.A.size and K.dt != system.dt:
            raise InputError("The controller and the plant must have the same sampling time.")
        if abscissa(close_loop(system, K).A, system.dt) >= 0:
            raise InputError("The controller does not stabilize the model. Is its sign right for u = +K y?")
        grid = frequencies_for(plant, frequencies, list(speeds(K.A, K.dt)) if K.A.size else [])
        # A controller with integral action has no value at zero, though the closed loop has.
        slowest = 1e-9 * grid[grid > 0].min(initial=1.0)
        loop, gain = diagram.at(grid), frequency_response(K, np.maximum(grid, slowest))
        M = loop.closed(np.linalg.solve(np.eye(shape[0]) - gain @ loop.Gyu, gain))
        notes = (PADE,) * plant.has_delays
    if kind == "mu" or len(loop.structure) == 1:
        result = mu(M, loop.structure, frequencies=loop.frequencies, solver=solver, gap=gap)
    else:
        blocks = loop.structure.without_last()
        result = worst_case_gain(M, blocks, frequencies=loop.frequencies, solver=solver, gap=gap)
    return replace(result, notes=result.notes + notes)


@as_one_run(limited=True)
def loop_shaping_bounds(
    plant: UncertainPlant,
    *,
    measurements: Iterable[str] | None = None,
    frequencies: Any = None,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
) -> LoopShapingResult:
    """The largest norms of the IMC filter F, and of I - F, that guarantee robust performance.

    The closed loop is R + U L V for L = F and for L = I - F. Each limit is the reciprocal of the
    worst-case gain of [[R, U], [V, 0]] (Lee 1991, Theorems 4.2 and B.2).
    """
    started = perf_counter()
    require_stable(require_kind(plant, UncertainPlant).plant, "Loop shaping")
    loop = Diagram(plant, plant.chosen(measurements)).at(frequencies_for(plant, frequencies))
    U, V = loop.U @ ideal.plant_inverse(loop), ideal.output_estimator(plant, loop) @ loop.V
    scaler, limits = Scaler(solver, 1e-4), {}
    for name, R in (("filter", loop.R), ("sensitivity", loop.R + U @ V)):
        M = np.block([[R, U], [V, np.zeros((len(R), V.shape[1], U.shape[2]))]])
        brackets, _ = gain_brackets(scaler, M, loop.structure.around(M.shape))
        limits[name] = [1 / bracket.upper if bracket.upper else np.inf for bracket in brackets]
    return LoopShapingResult(
        **prove(0.0, None),
        table=pd.DataFrame(limits, pd.Index(loop.frequencies, name="frequency")),
        solver=scaler.solver_names,
        seconds=perf_counter() - started,
        notes=(IDEAL, *[f"A limit may be lower than it need be: {scaler.failure}"] * bool(scaler.failure)),
    )
