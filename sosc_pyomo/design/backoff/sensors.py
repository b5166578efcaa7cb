"""The sensors with which the back-off costs least."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._clock import giving_up_after, require_seconds
from sosc_pyomo.analysis.backoff.problem import candidates, confidence
from sosc_pyomo.errors import InputError, SolverError, require_count
from sosc_pyomo.formulations.backoff import sensor_choice
from sosc_pyomo.modeling import dot
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.plants.labelled import Data
from sosc_pyomo.plants.rules import Group, Rule, selection_rules
from sosc_pyomo.results.backoff import BackoffSensorsResult
from sosc_pyomo.results.base import DEFAULT_GAP
from sosc_pyomo.solvers.base import SolveOptions, Solver
from sosc_pyomo.solvers.choice import SolverChoice, by_class
from sosc_pyomo.solvers.factor_size import memory
from sosc_pyomo.solvers.solve import solve_with

# Times the cube of the number of states.
_SECONDS_TO_BUILD, _BYTES_OF_MODEL = 1.5e-6, 700


def back_off_sensors(
    plant: BackoffPlant,
    n: int | None = None,
    *,
    alpha: Data | None = None,
    probability: Data | None = None,
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    best: int = 1,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
) -> BackoffSensorsResult:
    """`back_off` with a Kalman filter on the best `n` measurements, or the best within `budget`.

    Parameters
    ----------
    plant
        The linear plant, with its noise, limits and economics.
    n, budget
        The number of measurements, and the most that they may cost. Give either or both.
    alpha, probability
        As for `back_off`.
    required
        Names that must be chosen.
    excluded
        Names that may not be chosen.
    groups
        Each `Group` asks for at least or at most so many of its members.
    best
        How many sets are listed in the `ranking`.
    solver
        The model is `formulations.backoff.sensor_choice`. By default "sosc_backoff" solves it, and gives its
        QPs and SDPs to a named solver. "sosc_misdp" solves the model's own rounds instead, and proves
        nothing.
    time_limit
        The seconds after which the best verified answer so far is returned.
    gap
        The relative distance from the bound within which an answer is "optimal".

    Returns
    -------
    BackoffSensorsResult
        A design as from `back_off`, with the `selected` measurements.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.BackoffPlant(
    ...     A=-1, B=1, Bd=1, Sigma_d=2, Zx=[[1], [0]], Zu=[[0], [1]], z_nominal=[0, 0],
    ...     z_min=[-9, -3], z_max=[0, 3], Jx=-1, C=[[1], [1]], Wn=[1.0, 0.1],
    ... )
    >>> sp.back_off_sensors(plant, 1).selected
    ('y2',)
    """
    options = SolveOptions(time_limit, gap, best=best)
    confidence(plant, alpha, probability)
    y = candidates(plant)
    if n is None and budget is None:
        raise InputError("Give n, the number of measurements, or a budget, or both.")
    rules = selection_rules(y, plant.cost, budget=budget, required=required, excluded=excluded, groups=groups)
    if n is not None:
        if require_count("n", n, 1) > len(y):
            raise InputError(f"n is {n}, but the plant has only {len(y)} measurements.")
        rules += (Rule(f"n = {n}", np.ones(len(y)), n, n),)

    started, model = perf_counter(), pyo.ConcreteModel()
    if (size := _BYTES_OF_MODEL * plant.nx**3) > memory():
        raise SolverError(
            f"The model for {plant.nx} states needs about {size / 1e9:,.0f} GB. Reduce the plant."
        )
    with giving_up_after(time_limit):
        require_seconds(_SECONDS_TO_BUILD * plant.nx**3, f"Building the model for {plant.nx} states")
        model.design = block = sensor_choice(plant, alpha=alpha, probability=probability)
    use = list(block.use.values())
    model.rules = constraints(
        {
            rule.text: (rule.lower, dot(rule.coefficients, use), rule.upper)
            for rule in rules
            if rule.coefficients.any()
        }
    )
    model.objective = pyo.Objective(expr=block.loss)
    named = by_class(solver)
    if (whole := named.pop("MISDP", None)) is not None and whole.name != "sosc_backoff":
        result = _by_rounds(model, whole, options.since(started))
    else:
        own = {} if whole is None else whole._own_options.native
        solve_with(model, "sosc_backoff", replace(options.since(started), native={"inner": named, **own}))
        result = model.design.result()
    return replace(result, seconds=perf_counter() - started)


def _by_rounds(model: Any, solver: Solver, options: SolveOptions) -> BackoffSensorsResult:
    if options.best > 1:
        raise InputError(f"{solver.name} finds one set, and ranks none. Leave out best, or the solver.")
    solve_with(model, solver, options)
    result: BackoffSensorsResult = model.design.result()
    return result
