"""Fit H and its setpoints to the nonlinear plant over many scenarios, and not at the nominal point alone."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from sosc_pyomo._clock import NoAnswerInTime, giving_up_after
from sosc_pyomo.analysis.combination import pivoted
from sosc_pyomo.analysis.loss import subset_loss, typical_loss
from sosc_pyomo.design.combine import combine
from sosc_pyomo.design.nonlinear.closed_loop import steady_states
from sosc_pyomo.design.nonlinear.designs import HeldCombination, read_designs
from sosc_pyomo.design.nonlinear.linearize import local_model
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.scenarios import Scenarios, sample
from sosc_pyomo.design.nonlinear.validate import Validator
from sosc_pyomo.design.parallel import require_executor
from sosc_pyomo.errors import InputError, SolverError, require_count
from sosc_pyomo.formulations.nonlinear import Scenario, average_loss
from sosc_pyomo.modeling import as_matrix, entrywise
from sosc_pyomo.plants.combination import Designs
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.control_structure import ControlStructure, structure_in
from sosc_pyomo.results.controlled_variables import SelectionResult
from sosc_pyomo.results.validation import RefinementResult, ValidationResult
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.solve import solve_with

# The start is feasible. Ipopt's usual barrier, summed over every scenario's limits, would drive it far away.
_WARM_START = {"mu_init": 1e-4, "bound_push": 1e-6, "bound_frac": 1e-6}
_ROUNDINGS = (1e-2, 1e-4, 1e-6)
# Under a time limit: the fits' share of it, and the least number of new scenarios.
_FOR_FITS, _FEWEST_UNSEEN = 0.7, 20
_UNSEEN_FOR_EACH_SEEN = 5


def refine(
    plant: NonlinearPlant,
    designs: Designs | None = None,
    *,
    measurements: Iterable[str] | None = None,
    keep_zeros: bool = False,
    samples: int = 200,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    executor: Executor | None = None,
) -> RefinementResult:
    """Minimize the average nonlinear loss over H and the setpoints, with no more violation than at the start.

    Every start and every fit is validated on five times as many new scenarios. The one with the fewest
    failures there, and then the least loss, which no violation lowers, is returned. So that is never worse
    than a start.

    Parameters
    ----------
    plant
        The nonlinear model.
    designs
        The start, as for `validate`. Several designs, or a selection made with `best` > 1, are each refined,
        and the best is chosen. A control structure keeps its selectors.
    measurements
        Without `designs`, the start is the best local H on these; by default on all.
    keep_zeros
        Keep the structure of H.
    samples
        The number of normal scenarios, over which the fit is a local optimum.
    seed
        The seed of the random numbers.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds after which the best verified answer so far is returned.
    executor
        A `concurrent.futures.Executor` for the work that can run side by side. It does not change the answer.

    Returns
    -------
    RefinementResult
        With `H`, `setpoints`, `loss` and `start_loss`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("evaporator", sp.NonlinearPlant)
    >>> result = sp.refine(plant, measurements=["F3", "F200"], samples=8)
    >>> result.loss <= result.start_loss
    True
    """
    started, options = perf_counter(), SolveOptions(time_limit)
    samples, seed = require_count("samples", samples, 2), require_count("seed", seed)
    require_executor(executor)
    if designs is not None and measurements is not None:
        raise InputError("Give designs or measurements, not both: a design has its own measurements.")
    nominal = Nominal(plant, solver, executor=executor)
    local = local_model(nominal)
    if designs is None:
        designs = combine(local, measurements=measurements)
    elif isinstance(designs, SelectionResult) and not keep_zeros:
        designs = [
            designs,
            *(combine(local, measurements=other) for other in designs.ranking["selected"][1:]),
        ]
    starts = read_designs(nominal, local, designs)
    structures = _structures(designs, list(starts))
    if keep_zeros and structures:
        raise InputError(
            "A control structure's rows are mixed for its selectors, so it has no zeros to keep."
        )

    candidates, notes = dict(starts), []
    for_fits = SolveOptions(time_limit and _FOR_FITS * time_limit)
    for name, start in starts.items():
        seen = sample(plant, [start], "matched", samples, 2 * seed)
        try:
            left = for_fits.since(started)
            with giving_up_after(left.time_limit):
                fitted, remarks = _fit(nominal, local, start, seen, keep_zeros, left, executor)
            candidates[f"{name}, refined"] = fitted
        except SolverError as failure:
            remarks = [f"not refined, since {failure}"]
        notes += [f"{name}: {remark}" for remark in remarks]

    def validated(count: int) -> ValidationResult:
        unseen = sample(plant, starts.values(), "matched", count, 2 * seed + 1)
        return Validator(nominal, executor).compare(candidates, unseen)

    validation, count = _within_time(validated, _UNSEEN_FOR_EACH_SEEN * samples, options.since(started))
    if count < _UNSEEN_FOR_EACH_SEEN * samples:
        notes.append(f"The time limit left room for only {count} new scenarios.")
    table = validation.table
    name = str(table.sort_values(["failed", "loss"], kind="stable").index[0])
    if pd.isna(table["loss"][name]):
        raise SolverError("No scenario could be solved. Check Wd and Wn, and see what validate reports.")
    if name in starts:
        notes.append("No fit did better on new scenarios, so this is a starting design, unchanged.")
    best = candidates[name]
    H, setpoints = best.H, best.H @ nominal.y[best.rows] + best.offset
    if (structure := structures.get(name if name in starts else name.removesuffix(", refined"))) is not None:
        H, setpoints = (np.asarray(np.linalg.solve(structure._projection, part)) for part in (H, setpoints))
        if name not in starts:
            structure = _refitted(structure, H, setpoints, subset_loss(local, best.rows, H))
    return RefinementResult(
        status="feasible",
        bound=None,
        gap=None,
        solver=nominal.solver,
        seconds=perf_counter() - started,
        notes=(*notes, *validation.notes),
        plant=local,
        selected=tuple(local.measurements[row] for row in best.rows),
        loss=float(table["loss"][name]),
        start_loss=float(table["loss"].iloc[0]),
        kind="average",
        method="scenarios",
        validation=validation,
        control_structure=structure,
        _H=H,
        _setpoints=setpoints,
    )


def _within_time(
    validated: Callable[[int], ValidationResult], wanted: int, options: SolveOptions
) -> tuple[ValidationResult, int]:
    """A validation on as many scenarios as fit. Each sample is whole, since a part of one would mislead."""
    if options.time_limit is None:
        return validated(wanted), wanted
    started, count = perf_counter(), min(wanted, _FEWEST_UNSEEN)
    validation, took = validated(count), perf_counter() - started
    while count < wanted and (left := options.since(started).time_limit or 0.0) > 2 * took:
        more, began = min(wanted, int(0.8 * count * left / took) // 2 * 2), perf_counter()
        try:
            with giving_up_after(left):
                validation, count, took = validated(more), more, perf_counter() - began
        except NoAnswerInTime:
            break
    return validation, count


def _structures(designs: Any, names: list[str]) -> dict[str, ControlStructure]:
    """The control structures among the designs, under the `names` that `read_designs` gave."""
    given = list(designs.values()) if isinstance(designs, Mapping) else designs
    found = map(structure_in, given if isinstance(given, list | tuple) else [given])
    return {name: structure for name, structure in zip(names, found, strict=False) if structure is not None}


def _refitted(structure: ControlStructure, H: Array, setpoints: Array, local_loss: float) -> ControlStructure:
    return replace(
        structure, status="feasible", bound=None, gap=None, notes=structure._own_notes,
        loss=local_loss, local_loss=local_loss, allows_for_gain_changes=False, _H=H, _setpoints=setpoints,
    )  # fmt: skip


def _fit(
    nominal: Nominal,
    local: SteadyStatePlant,
    start: HeldCombination,
    seen: Scenarios,
    keep_zeros: bool,
    options: SolveOptions,
    executor: Executor | None,
) -> tuple[HeldCombination, list[str]]:
    started, rows, H, offset = perf_counter(), start.rows, start.H, start.offset
    noise, reached = seen.noise_on(rows), steady_states(nominal, start, seen, executor, keep_x=True)
    scenarios = [
        Scenario(nominal.d + shift, error, steady.x, steady.cost, steady.excess, margins)
        for shift, error, margins, steady in zip(seen.shift, noise, seen.margins(start), reached, strict=True)
        if steady is not None and steady.x is not None
    ]
    if (failed := len(reached) - len(scenarios)) > len(scenarios):
        raise SolverError(f"it has no steady state in {failed} of {len(reached)} scenarios.")
    remarks = []
    if failed:
        remarks.append(f"{failed} of {len(reached)} scenarios have no steady state, and were not fitted.")

    spread = np.sqrt(np.square(seen.shift @ local.F[rows].T + noise).mean(axis=0))
    spread = np.where(spread > 0, spread, np.abs(nominal.y[rows]) + 1)
    # Any invertible matrix times H holds the same point, so some entries are pinned.
    if start.gains is not None:
        free = np.ones(H.shape, dtype=bool)
    elif keep_zeros:
        free = H != 0
        free[np.arange(len(H)), (np.abs(H) * spread).argmax(axis=1)] = False
    else:
        H = pivoted(local, rows, H)
        offset = H @ np.linalg.lstsq(start.H, offset)[0]
        free = np.ones(H.shape, dtype=bool)
        free[:, [int((column == H.T).all(axis=1).argmax()) for column in np.eye(len(H))]] = False

    typical = max(subset_loss(local, rows, H), 1e-6 * typical_loss(local))
    move = np.sqrt(typical / local.Juu.diagonal())
    model = average_loss(
        nominal.model,
        scenarios,
        held=nominal.held,
        row_size=nominal.row_size,
        measurements=[local.measurements[row] for row in rows],
        nominal=nominal.y[rows],
        spread=spread,
        H=H,
        offset=offset,
        free=free,
        typical_loss=typical,
        loop_units=None if start.gains is None else start.gains * move,
        selectors=[(each.row, each.loop, each.gain * float(move[each.loop])) for each in start.overrides],
    )
    if start.gains is not None:
        # The selectors rest on the loops' gains, so those stay.
        gains = np.diag(1 / (start.gains * move)) @ (as_matrix(model.H) - H) @ (local.Gy[rows] * move)
        model.same_gains = entrywise(gains, equals=0.0)
    if nominal.other_solver is None:
        options = nominal.ipopt_options.beside(replace(options, native=_WARM_START))
    for mu in _ROUNDINGS if start.overrides else _ROUNDINGS[-1:]:
        model.mu.set_value(mu)
        termination = solve_with(model, nominal.other_solver or "ipopt", options.since(started)).termination
        if termination != "solved":
            break
    if termination == "cancelled":
        raise KeyboardInterrupt
    if termination == "limit":
        remarks.append("the fit was stopped by a limit.")
    fitted = np.array([pyo.value(entry) for entry in model.H.values()]).reshape(H.shape)
    return replace(
        start, H=fitted, offset=np.array([pyo.value(entry) for entry in model.offset.values()])
    ), remarks
