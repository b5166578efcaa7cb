"""The controllers behind a control structure's selectors: their sensors, tuning and margins."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sosc_pyomo.analysis.feedback.loops import efforts
from sosc_pyomo.analysis.feedback.margins import Controllers, PILoops
from sosc_pyomo.analysis.feedback.transfer import Transfer
from sosc_pyomo.analysis.robust.systems import close_loop
from sosc_pyomo.design.feedback.by_norm import best_loops
from sosc_pyomo.design.feedback.h_subspace import read_freedom
from sosc_pyomo.design.feedback.pi_problem import PIProblem, Settings
from sosc_pyomo.design.feedback.plan import NormOptions
from sosc_pyomo.errors import InfeasibleError, InputError, listing
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.sensed import LoopPlant, SensedPlant
from sosc_pyomo.plants.state_space import StateSpace
from sosc_pyomo.results.control_structure import ControlStructure, Selector
from sosc_pyomo.results.feedback_pi import MARGINS, TuningResult


def overrides_of(structure: ControlStructure | None) -> list[Selector]:
    """The selectors that need a controller."""
    return [] if structure is None else [each for each in structure.selectors if not each.is_clamp]


def with_sensors(plant: LoopPlant, structure: ControlStructure) -> LoopPlant:
    """The plant with each override's sensor among its measurements. A state or an output will do for one."""
    if set(plant.inputs) != set(structure.inputs):
        raise InputError(
            f"The structure moves {listing(structure.inputs)}, but the plant's inputs are "
            f"{listing(plant.inputs)}."
        )
    for name in dict.fromkeys(each.sensor for each in overrides_of(structure)):
        if name in plant.measurements:
            continue
        if not isinstance(plant, DynamicPlant) or name not in (*plant.outputs, *plant.states):
            raise InputError(
                f"A selector needs {name}, which this dynamic model does not have. Add it as a measurement, "
                "or pass the NonlinearPlant itself."
            )
        if name in plant.outputs:
            rows = [M[plant.outputs.index(name)] for M in (plant.Cz, plant.Dz, plant.Dzd)]
        else:
            rows = [np.eye(plant.nx)[plant.states.index(name)], 0 * plant.D[0], 0 * plant.Dd[0]]
        grown = {
            key: np.vstack([getattr(plant, key), row])
            for key, row in zip(("C", "D", "Dd"), rows, strict=True)
        }
        late = np.append(plant.measurement_delay, 0.0)
        plant = plant.replace(**grown, measurement_delay=late, measurements=[*plant.measurements, name])
    return plant


def override_by_norm(
    result: TuningResult, selector: Selector, settings: Settings, plan: NormOptions
) -> tuple[float, float]:
    """kp and ki that keep the selector's own sensor steadiest, while the other inputs' loops are closed."""
    sensed, controllers = _in_charge(settings.sensed, result, selector, 0.0, 0.0)
    p, own = sensed.rational(2), sensed.plant.inputs.index(selector.input)
    others = [k for k in range(p.nu) if k != own]
    B, D = (np.hstack([u[:, [own]], d, u[:, others]]) for u, d in ((p.B, p.Bd), (p.D, p.Dd)))
    rows = [p.measurements.index(selector.sensor)] * 2 + list(range(p.ny)) * bool(others)
    system = StateSpace(p.A, B, p.C[rows], D[rows], p.dt)
    system = close_loop(system, controllers.only(others).law(p.dt)) if others else system
    names = {"outputs": [selector.sensor], "measurements": [selector.sensor], "disturbances": p.disturbances}
    alone = SensedPlant.of(
        DynamicPlant._of(system, inputs=[selector.input], Wd=p.Wd, **names), None, 0.0, None
    )
    freedom = read_freedom(alone.plant, None, None, None, "H", trading=False, selecting=False)
    norm = "hinf" if system.D[0, 1:].any() and p.dt is None else plan.norm
    single = replace(settings, sensed=alone, norm=norm, effort=efforts(alone, None, None))
    found = best_loops(PIProblem(freedom, single, 0.0), plan.for_norm(norm))[0]
    return found.kp.item(), found.ki.item()


def with_overrides(
    result: TuningResult,
    structure: ControlStructure,
    gains: Array | Sequence[tuple[float, float]],
    plant: SensedPlant,
) -> TuningResult:
    """The result for the whole structure. Each override is checked while it is in charge."""
    rows = {}
    for selector, (kp, ki) in zip(overrides_of(structure), gains, strict=True):
        sensed, controllers = _in_charge(plant, result, selector, kp, ki)
        if not (loops := PILoops(Transfer(sensed.loop), controllers)).is_stable:
            raise InfeasibleError(
                f"The loops are unstable while the override for {selector.limit} is in charge."
            )
        margins = loops.margins()[sensed.plant.inputs.index(selector.input)]
        named = selector.input, selector.sensor, selector.setpoint
        rows[selector.limit] = (
            *named,
            kp,
            ki,
            kp / ki,
            "reverse" if ki > 0 else "direct",
            *loops.peaks,
            *margins,
        )
    columns = ["input", "sensor", "setpoint", "kp", "ki", "integral_time", "action", "Ms", "Mt", *MARGINS]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="override"), columns)
    # The structure's setpoints may lie off the nominal point, and any mixing of the rows carries over to
    # them.
    mixing = np.linalg.lstsq(structure.loop_H[list(result.selected)].to_numpy().T, result.controller.H.T)[0].T
    setpoints = pd.Series(mixing @ structure.loops["setpoint"].to_numpy(), result.H.index)
    known = None if result.setpoints is None else setpoints
    return replace(
        result, control_structure=structure if structure.selectors else None, overrides=table, setpoints=known
    )


def _in_charge(
    plant: SensedPlant, result: TuningResult, selector: Selector, kp: float, ki: float
) -> tuple[SensedPlant, Controllers]:
    names = list(dict.fromkeys([*result.selected, selector.sensor]))
    loops, k = result.controller, result.controller.inputs.index(selector.input)
    H, kps, kis = (
        np.pad(loops.H, ((0, 0), (0, len(names) - len(result.selected)))),
        loops.kp.copy(),
        loops.ki.copy(),
    )
    H[k], kps[k], kis[k] = np.eye(len(names))[names.index(selector.sensor)], kp, ki
    return plant.measuring(names), Controllers(H, kps, kis, np.arange(len(H)))
