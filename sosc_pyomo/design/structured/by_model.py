"""Structured H from one solve of a Pyomo model: the two approximations, and the global model."""

from contextlib import suppress
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import pandas as pd
import pyomo.environ as pyo

from sosc_pyomo._clock import NoAnswerInTime, giving_up_after
from sosc_pyomo.formulations import structured
from sosc_pyomo.formulations.structured import SingularCombination
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.solve import solve_with

APPROXIMATIONS = {
    "approximation_1": structured.approximation_1,
    "approximation_2": structured.approximation_2,
}


@dataclass(frozen=True, eq=False)
class Solved:
    """H on the measurements `rows`, or None if the solve gave none that can be used."""

    rows: list[int]
    H: Array | None
    bound: float | None
    solver: str
    cancelled: bool


def approximate(
    plant: SteadyStatePlant,
    method: str,
    arguments: dict[str, Any],
    solver: SolverChoice,
    options: SolveOptions,
) -> Solved:
    """Solve an approximation, built with the keyword `arguments` of its block."""
    started = perf_counter()
    with giving_up_after(options.time_limit):
        model = _model(APPROXIMATIONS[method](plant, **arguments))
    solved = solve_with(model, solver, replace(options.since(started), _needs="point"))
    binaries = [variable for variable in model.component_data_objects(pyo.Var) if variable.is_binary()]
    if binaries and solved.termination == "solved":
        # The true loss is not stationary in this H, so it needs more digits than branch and bound leaves.
        for variable in binaries:
            variable.fix(variable.value or 0.0)
        with suppress(NoAnswerInTime):
            solve_with(model, solver, options.since(started))
    cancelled = solved.termination == "cancelled"
    return Solved(model.cv.chosen(), model.cv.combination(), None, solved.solver, cancelled)


def solve_globally(
    plant: SteadyStatePlant,
    start: pd.DataFrame,
    arguments: dict[str, Any],
    solver: SolverChoice,
    options: SolveOptions,
) -> Solved:
    """Solve the nonconvex model from the structured H `start`."""
    started = perf_counter()
    try:
        with giving_up_after(options.time_limit):
            model = _model(structured.nonconvex(plant, start=start, **arguments))
        solved = solve_with(model, solver, replace(options.since(started), warm_start=True))
    except NoAnswerInTime as stop:
        return Solved([], None, None, "multistart", stop.termination == "cancelled")
    try:
        H = model.cv.combination()
    except SingularCombination:
        H = None
    bound = model.cv.proved_bound(model.cv.last_solve)
    return Solved(model.cv.chosen(), H, bound, solved.solver, solved.termination == "cancelled")


def _model(block: Any) -> Any:
    model = pyo.ConcreteModel()
    model.cv = block
    model.objective = pyo.Objective(expr=block.loss)
    return model
