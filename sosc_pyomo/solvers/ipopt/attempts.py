"""Ipopt on a Pyomo model, in one scaling after another, and then from better starts, until it succeeds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from sosc_pyomo.errors import InputError, SolverError
from sosc_pyomo.modeling.casadi_bridge import Bridge, Program, read_program
from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.modeling.descent import approach, descend
from sosc_pyomo.modeling.package_bounds import FLOOR, in_property_package
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.modeling.smooth import SmoothProgram
from sosc_pyomo.modeling.tangents import tangent_at
from sosc_pyomo.solvers.base import NoSolutionFound, SolveOptions
from sosc_pyomo.solvers.ipopt.blocks import in_blocks
from sosc_pyomo.solvers.ipopt.compiled import CASADI_LOCK, CompiledIpopt, IpoptIterate
from sosc_pyomo.solvers.ipopt.scaling import MOST_FREE, IpoptScaling, by_equations

Scaler = Callable[[Program, Array], IpoptScaling | None]
_NO_PARAMETERS = np.zeros(0)


def best_attempt(
    problem: Problem, scalers: Sequence[Scaler], options: SolveOptions, *, most_iterations: int | None = None
) -> tuple[list[Any], IpoptIterate]:
    """The free variables, and the first solution that is no worse than a feasible start.

    Without one, it is the best solution, or else the end of the first attempt. Each attempt
    has `most_iterations`; a limit that the user sets in `options` ends them all. After
    the first, a property package's floors are zero, since the equations may give a trace below them.
    """
    attempts = _Attempts(scalers, options, most_iterations, perf_counter())
    with CASADI_LOCK:
        bridge = Bridge()
        try:
            program = read_program(problem, bridge).trimmed()
        except InputError as cause:
            raise SolverError(f"ipopt cannot read the model. {cause}") from None
    if not bridge.variables:
        return [], _of_constants(program)
    relaxed = _without_floors(program, bridge.variables)
    point = attempts.solve(program, relaxed)
    for find_start in (attempts.by_descent, partial(in_blocks, solve=attempts.solve)):
        if attempts.has_failed(point) and (start := find_start(relaxed)) is not None:
            warm = replace(
                attempts, scalers=(by_equations, *(each for each in scalers if each is not by_equations))
            )
            again = warm.solve(replace(relaxed, start=start))
            point = point if attempts.has_failed(again) else again
    return bridge.variables, point


@dataclass(frozen=True)
class _Attempts:
    scalers: Sequence[Scaler]
    options: SolveOptions
    most_iterations: int | None
    started: float

    def has_failed(self, point: IpoptIterate) -> bool:
        """Whether another attempt is called for, which it is not after a limit of the user's."""
        return point.termination is None or (
            point.is_out_of_iterations and "max_iter" not in self.options.native
        )

    def by_descent(self, program: Program) -> Array | None:
        """A start at the optimum, or at least feasible, where continuation from the model's values leads."""
        deadline = self.started + (np.inf if self.options.time_limit is None else self.options.time_limit)
        with CASADI_LOCK:
            smooth = SmoothProgram(program, [""] * len(program.start))
            if not 0 <= len(program.start) - smooth.n_equations <= MOST_FREE:
                return None
            feasible = approach(smooth, tangent_at(smooth, program.start, _NO_PARAMETERS), deadline)
            return None if feasible is None else descend(smooth, feasible, deadline).x[0]

    def solve(self, first: Program, later: Program | None = None) -> IpoptIterate:
        limit = SolveOptions(
            native={} if self.most_iterations is None else {"max_iter": self.most_iterations}
        )
        points: list[IpoptIterate] = []
        for scaler in self.scalers:
            program = later if points and later is not None else first
            with CASADI_LOCK:
                scaling = scaler(program, _NO_PARAMETERS)
            if scaling is None:
                continue
            ipopt = CompiledIpopt(program, scaling, self.options.beside(limit).since(self.started))
            points.append(point := ipopt.solve(_NO_PARAMETERS))
            if point.termination == "cancelled":
                return point
            if point.termination == "solved":
                start = ipopt.cost_of_start(_NO_PARAMETERS)
                if point.objective <= start + 1e-6 * (abs(start) + scaling.cost):
                    break
            elif not self.has_failed(point):
                points.reverse()
                break
        solved = [point for point in points if point.termination == "solved"]
        return min(solved, key=lambda point: point.objective, default=points[0])


def _without_floors(program: Program, variables: list[Any]) -> Program:
    is_tiny = (program.lower > 0) & (program.lower <= FLOOR) & (program.lower < program.upper)
    is_floor = [tiny and in_property_package(x) for tiny, x in zip(is_tiny, variables, strict=True)]
    return replace(program, lower=np.where(is_floor, 0.0, program.lower))


def _of_constants(program: Program) -> IpoptIterate:
    """The verdict on a trimmed program with no variable: its rows that hold have no limits left."""
    nothing, broken = np.zeros(0), np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    failure = None
    if broken.any():
        failure = NoSolutionFound(f"{program.row_names[int(broken.argmax())]} does not hold.", "infeasible")
    cost = float(program.function(nothing, nothing)[0])
    return IpoptIterate(
        "", None if failure else "solved", failure, not failure, nothing, cost, np.zeros(len(broken))
    )
