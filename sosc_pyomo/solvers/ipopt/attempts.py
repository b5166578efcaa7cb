"""Ipopt on a Pyomo model, in one scaling after another until one succeeds."""

from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from sosc_pyomo.errors import InputError, SolverError
from sosc_pyomo.modeling.casadi_bridge import Bridge, Program, read_program
from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.base import NoSolutionFound, SolveOptions
from sosc_pyomo.solvers.ipopt.compiled import CASADI_LOCK, CompiledIpopt, Iterate
from sosc_pyomo.solvers.ipopt.scaling import Scaling

Scaler = Callable[[Program, Array], Scaling | None]


def best_attempt(
    problem: Problem, scalers: Sequence[Scaler], options: SolveOptions, *, most_iterations: int | None = None
) -> tuple[list[Any], Iterate]:
    """The free variables, and the first solution that is no worse than a feasible start.

    Without one, it is the best solution, or else the end of the first attempt. Each attempt starts from the
    model's values and has `most_iterations`; a limit that the user sets in `options` ends them all.
    """
    started, p = perf_counter(), np.zeros(0)
    with CASADI_LOCK:
        bridge = Bridge()
        try:
            program = read_program(problem, bridge).trimmed()
        except InputError as cause:
            raise SolverError(f"ipopt cannot read the model. {cause}") from None
    if not bridge.variables:
        return [], _of_constants(program)
    limit = SolveOptions(native={} if most_iterations is None else {"max_iter": most_iterations})
    points = []
    for scaler in scalers:
        with CASADI_LOCK:
            scaling = scaler(program, p)
        if scaling is None:
            continue
        ipopt = CompiledIpopt(program, scaling, options.beside(limit).since(started))
        points.append(point := ipopt.solve(p))
        if point.termination == "solved":
            start = ipopt.cost_of_start(p)
            if point.objective <= start + 1e-6 * (abs(start) + scaling.cost):
                break
        elif point.termination is not None and not (point.is_out_of_iterations and "max_iter" not in options.native):
            if point.termination == "cancelled" or len(points) == 1:
                return bridge.variables, point
            break
    solved = [point for point in points if point.termination == "solved"]
    return bridge.variables, min(solved, key=lambda point: point.objective, default=points[0])


def _of_constants(program: Program) -> Iterate:
    """The verdict on a trimmed program with no variable: its rows that hold have no limits left."""
    nothing, broken = np.zeros(0), np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    failure = None
    if broken.any():
        failure = NoSolutionFound(f"{program.row_names[int(broken.argmax())]} does not hold.", "infeasible")
    cost = float(program.function(nothing, nothing)[0])
    return Iterate("", None if failure else "solved", failure, not failure, nothing, cost, 0.0 * broken)
