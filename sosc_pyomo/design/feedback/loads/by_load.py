"""The load tuning of a plant's own loops, and of any overrides beside them, as a checked result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from time import perf_counter

import numpy as np

from sosc_pyomo._clock import NoAnswerInTime
from sosc_pyomo._tolerances import TINY
from sosc_pyomo.analysis.combination import pivoted
from sosc_pyomo.analysis.feedback.evaluate import scored
from sosc_pyomo.analysis.feedback.margins import Controllers
from sosc_pyomo.analysis.feedback.transfer import Transfer
from sosc_pyomo.design.feedback.by_norm import best_loops
from sosc_pyomo.design.feedback.h_subspace import Freedom
from sosc_pyomo.design.feedback.loads.search import LoadSearch
from sosc_pyomo.design.feedback.loads.start import calmed
from sosc_pyomo.design.feedback.loads.trial import LoadGoal, Trial, in_manual
from sosc_pyomo.design.feedback.pi_problem import PIProblem, Settings
from sosc_pyomo.design.feedback.plan import NormOptions
from sosc_pyomo.errors import InputError, SolverError, listing
from sosc_pyomo.plants.generalized import InfiniteH2Norm
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.pi_controller import PIController
from sosc_pyomo.results.control_structure import Selector
from sosc_pyomo.results.feedback_pi import TuningResult

# The share by which Ms or Mt may pass its limit.
_PEAK_ERROR = 1e-4


def tuned_for_loads(
    freedom: Freedom, settings: Settings, limits: Array, plan: NormOptions, overrides: Sequence[Selector] = ()
) -> tuple[TuningResult, Array]:
    """The best loops within the `limits` on Ms and Mt, and a row (kp, ki) for each of the `overrides`."""
    inputs, given = settings.sensed.plant.inputs, _given_H(freedom, settings, plan)
    nu, names = (
        len(inputs),
        list(dict.fromkeys([*freedom.measurements, *(each.sensor for each in overrides)])),
    )
    sensors = np.eye(len(names))[[names.index(each.sensor) for each in overrides]]
    H = np.vstack([np.pad(given, ((0, 0), (0, len(names) - given.shape[1]))), sensors])
    goal = LoadGoal(
        plant=Transfer(settings.sensed.measuring(names).loop),
        limits=limits,
        moves=(*range(nu), *(inputs.index(each.input) for each in overrides)),
        mixing=freedom.keep != "H" and nu > 1,
        mask=freedom.mask,
        max_integral_time=settings.max_integral_time,
    )

    def stabilizing() -> Trial | None:
        if overrides or goal.allows_manual or nu == 1:
            return None
        try:
            loops = _by_norm(replace(freedom, keep="loss" if goal.mixing else "H", H=given), settings, plan)
        except NoAnswerInTime:
            raise
        except (SolverError, InputError):
            return None
        return calmed(goal, Controllers.of(loops), _log_mixing(given, loops.H))

    titles = [
        *(f"the loop of {name}" for name in inputs),
        *(f"the override for {each.limit}" for each in overrides),
    ]
    best = LoadSearch(goal, titles, plan.solver, plan.run).find(H, stabilizing)
    H, kp, ki, _ = best.controllers.only(range(nu))
    H = H[:, : given.shape[1]]
    size = np.ones(nu) if freedom.keep == "H" else H[np.arange(nu), abs(H).argmax(axis=1)]
    H = H / size[:, None] + 0.0
    controller = PIController(
        H=H,
        kp=kp * size + 0.0,
        ki=ki * size,
        dt=settings.sensed.dt,
        inputs=inputs,
        measurements=freedom.measurements,
    )
    result = scored(settings.sensed, controller, None, settings.form, settings.effort, freedom.steady, limits)
    if (np.array([result.Ms, result.Mt]) > limits * (1 + _PEAK_ERROR)).any():
        raise SolverError(f"The tuning fails its check: Ms is {result.Ms:.4g} and Mt is {result.Mt:.4g}.")
    if freedom.steady is not None and freedom.keep != "H":
        # The mixing is counted from H as `combine` shows it, whatever scale it came in.
        given = pivoted(freedom.steady, freedom.steady.positions(freedom.measurements), given, freedom.mask)
    return replace(
        result,
        objective="load",
        load_cost=result.load_cost / (1.0 if nu == 1 else float(np.exp(_log_mixing(given, H) / nu))),
        method="lmi",
        solver=", ".join(plan.run.solvers) or "closed form",
        seconds=perf_counter() - plan.run.started,
        notes=(*plan.run.notes, *_notes(best, result, titles.__getitem__), *result.notes),
    ), np.column_stack([best.controllers.kp, best.controllers.ki])[nu:]


def _given_H(freedom: Freedom, settings: Settings, plan: NormOptions) -> Array:
    """The H whose rows are mixed. Where there is a real choice of it, the tuning by norm makes that."""
    H, mask, (nu, ny) = freedom.H, freedom.mask, freedom.H.shape
    if ny < nu:
        raise InputError(
            f"There are {nu} inputs, {listing(settings.sensed.plant.inputs)}, but only {ny} measurement(s) "
            "for their loops. List among the disturbances any column that no loop moves."
        )
    if freedom.keep in ("loss", "H") and not H[~mask].any():
        return H
    if freedom.keep is None and ny == nu and mask.diagonal().all():
        return np.eye(nu)
    if freedom.keep is None and (mask.sum(axis=1) == 1).all():
        return mask.astype(float)
    bases = freedom.bases(np.ones(ny))
    if mask.all() and len(bases[0]) == nu:
        return H if np.allclose(H @ bases[0].T @ bases[0], H, atol=1e-9 * abs(H).max()) else bases[0]
    return _by_norm(freedom, settings, plan).H


def _by_norm(freedom: Freedom, settings: Settings, plan: NormOptions) -> PIController:
    try:
        return best_loops(PIProblem(freedom, settings, 0.0), plan)[0]
    except InfiniteH2Norm:
        return best_loops(PIProblem(freedom, replace(settings, norm="hinf"), 0.0), plan.for_norm("hinf"))[0]


def _log_mixing(given: Array, H: Array) -> float:
    """log |det Q|, where H = Q `given`."""
    size = np.linalg.norm(given, axis=0) + TINY
    return float(np.linalg.slogdet(np.linalg.lstsq((given / size).T, (H / size).T)[0])[1])


def _notes(best: Trial, result: TuningResult, title: Callable[[int], str]) -> list[str]:
    goal, notes = best.goal, []
    if not all(part in best.loops for lineup in goal.lineups for part in in_manual(lineup)):
        cause = "A loop is paired on a negative relative gain, or needs another to be stable"
        notes.append(
            f"{cause if goal.allows_manual else 'The plant is unstable'}, so the limits hold only with every "
            "loop in automatic. With one in manual, the rest may be unstable."
        )
    for lineup in goal.with_overrides(2):
        if lineup not in best.loops:
            pair = " and ".join(title(k) for k in lineup if k >= goal.nu)
            notes.append(
                f"The limits do not hold while {pair} are both in charge: these work against each other."
            )
    if (pure := np.flatnonzero(best.controllers.kp == 0)).size:
        notes.append(
            f"kp is zero in {listing(map(title, pure.tolist()))}, so configure integral action alone, with "
            "ki. Another pairing, or mixing the rows of H, may do better."
        )
    rule, times = result.margins["simc_kp"] / result.margins["simc_ki"], result.controller.integral_time
    if ((times < 0.75 * rule) & (times > 0)).any():
        notes.append(
            "The settings are for loads. If a setpoint change overshoots, weight or filter the setpoint."
        )
    return notes
