"""The combination H of a given set of measurements."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from time import perf_counter
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._clock import giving_up_after
from sosc_pyomo.analysis import combination as closed_form
from sosc_pyomo.analysis.loss import DESIGN_LOSSES
from sosc_pyomo.analysis.structure import structure_mask
from sosc_pyomo.analysis.verify import verified
from sosc_pyomo.design.parallel import require_executor
from sosc_pyomo.design.selection.selector import refuse
from sosc_pyomo.design.structured import given_set
from sosc_pyomo.errors import InputError, require_amount, require_choice, require_count
from sosc_pyomo.formulations import combination
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure
from sosc_pyomo.results.base import DEFAULT_GAP
from sosc_pyomo.results.controlled_variables import CombinationResult
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice, is_auto
from sosc_pyomo.solvers.run import as_one_run
from sosc_pyomo.solvers.solve import solve_with

_CLOSED_FORMS = {
    "exact_local": closed_form.exact_local,
    "null_space": closed_form.null_space,
    "extended_null_space": closed_form.extended_null_space,
}


@as_one_run(limited=False)
def combine(
    plant: SteadyStatePlant,
    *,
    loss: Literal["average", "worst_case"] = "average",
    measurements: Iterable[str] | None = None,
    structure: Structure = None,
    method: Literal[
        "auto",
        "exact_local",
        "null_space",
        "extended_null_space",
        "admm",
        "approximation_1",
        "approximation_2",
        "global",
    ] = "auto",
    rho: float | None = None,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
    threads: int | None = None,
    executor: Executor | None = None,
) -> CombinationResult:
    """Combine `measurements`, or all of them, into one controlled variable for each input.

    Parameters
    ----------
    plant
        The local model, from `linearize`, `read_plant` or matrices.
    loss
        Which loss is minimized: "average" or "worst_case".
    measurements
        The names to combine; by default all.
    structure
        Which measurements each controlled variable may use: a list of names for each, or a boolean mask.
    method
        Without a structure: "exact_local" (the default) gives the least loss of every kind, "null_space"
        gives H F = 0 and ignores noise, and "extended_null_space" spends spare measurements on the noise.
        With one: "auto" is a multistart with a proof where that is cheap, and the others are "admm",
        "approximation_1", "approximation_2" and "global".
    rho
        A fixed penalty for "admm", which otherwise adapts its own.
    seed
        The seed of the random numbers.
    solver
        Without a structure, "auto" uses the method's closed form, and a named solver its Pyomo QP.
    time_limit
        The seconds after which the best verified answer so far is returned.
    gap
        The relative distance from the bound within which an answer is "optimal".
    threads
        The most threads that a solver may use.
    executor
        A `concurrent.futures.Executor` for the work that can run side by side. It does not change the answer.

    Returns
    -------
    CombinationResult
        With `H` (a DataFrame), `equations`, `loss` and `status`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("column-a")
    >>> sp.combine(plant, measurements=["T12", "T30", "T31"]).equations
    ('c1 = T12 + 0.04527 T31', 'c2 = T30 + 1.022 T31')
    """
    started = perf_counter()
    if structure is None:
        require_choice("method without a structure:", method, ("auto", *_CLOSED_FORMS))
    else:
        require_choice("method with a structure:", method, given_set.METHODS)
    if rho is not None:
        require_amount("rho", rho, positive=True)
        if method != "admm":
            raise InputError("rho belongs to method='admm'.")
    require_executor(executor)
    require_choice("loss", loss, DESIGN_LOSSES)
    options = SolveOptions(time_limit, gap, threads)
    rows = closed_form.measurement_rows(plant, measurements)
    if structure is not None:
        refuse(method, the_worst_case_loss=method == "global" and loss != "average")
        mask = structure_mask(plant, structure, rows)
        kept = mask.any(axis=0) | (measurements is not None)
        problem = given_set.StructuredProblem(
            plant, np.array(rows)[kept].tolist(), mask[:, kept], loss, solver
        )
        return given_set.combine_structured(
            problem, method, rho, require_count("seed", seed), options, executor
        )

    method = "exact_local" if method == "auto" else method
    if is_auto(solver):
        H, solver_name = closed_form.pivoted(plant, rows, _CLOSED_FORMS[method](plant, rows)), "closed form"
    else:
        with giving_up_after(time_limit):
            model = _model(plant, rows, method)
        solver_name = solve_with(model, solver, options.since(started)).solver
        H = model.cv.combination()
    fields = verified(plant, rows, H, kind=loss, bound=closed_form.least_loss(plant, rows, loss), gap=gap)
    return CombinationResult(**fields, method=method, solver=solver_name, seconds=perf_counter() - started)


def _model(plant: SteadyStatePlant, rows: list[int], method: str) -> Any:
    names = [plant.measurements[row] for row in rows]
    model = pyo.ConcreteModel()
    if method == "exact_local":
        model.cv = combination.exact_local(plant, measurements=names)
    else:
        # This raises an error that says why there is no null space, which a solver's would not.
        closed_form.null_space(plant, rows)
        if method == "null_space":
            plant = plant.replace(Wn=closed_form.signal_size(plant))
        model.cv = combination.null_space(plant, measurements=names)
    model.objective = pyo.Objective(expr=model.cv.loss)
    return model
