"""A nonlinear plant, compiled and optimized at its nominal disturbances: where every workflow starts."""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import cached_property
from time import perf_counter
from typing import Any

import casadi
import numpy as np
import pandas as pd

from sosc_pyomo.errors import InfeasibleError, InputError, SolverError, SoscError, listing
from sosc_pyomo.formulations.nonlinear import Reading
from sosc_pyomo.modeling.casadi_bridge import Bridge, flat, read_program
from sosc_pyomo.modeling.descent import NEAR, descend, newton, step_length
from sosc_pyomo.modeling.optimality import NotStrict, Optimum, certify, polish, settle
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.modeling.reduced_step import Quadratic
from sosc_pyomo.modeling.smooth import SmoothProgram, as_sparse
from sosc_pyomo.modeling.sparse_lu import taking_part
from sosc_pyomo.modeling.tangents import Tangents, tangent_at
from sosc_pyomo.modeling.values import set_values
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.solvers.base import NoAnswerInTime, SolveOptions, Solver
from sosc_pyomo.solvers.choice import SolverChoice, is_auto, named_solver
from sosc_pyomo.solvers.ipopt import Ipopt
from sosc_pyomo.solvers.ipopt.compiled import CompiledIpopt
from sosc_pyomo.solvers.ipopt.scaling import Scaling, as_written, by_start, by_tangent
from sosc_pyomo.solvers.solve import solve_once

# Ipopt solves a flowsheet in tens of iterations or not at all, if it has the right scaling.
_MOST_ITERATIONS = SolveOptions(native={"max_iter": 500})
# A start that moves less than this share of the variables' sizes was a solution, to a solver's tolerance.
_SOLVED = 1e-3


class Nominal:
    """`model` is the plant's steady-state problem, and `program` the same with exact derivatives.

    `d` holds the nominal disturbances and `optimum` the solution there, with the cost `cost` and the
    measurements `y`. `measure` maps (x, d) to the measurements. `package_rows` are the limits that a
    property package set. `solver` names the solver, `other_solver` is that solver unless it is Ipopt, and
    `ipopt_options` are what the user set on an Ipopt object.
    """

    def __init__(
        self,
        plant: NonlinearPlant,
        solver: SolverChoice,
        time_limit: float | None = None,
        *,
        executor: Executor | None = None,
    ) -> None:
        """An `executor` is only checked here, so that it is refused before any work is done."""
        started, options = perf_counter(), SolveOptions(time_limit)
        self.plant, self.reading = plant, Reading(plant)
        m = self.model = self.reading.model
        if len(m.equations) > len(m.x) or not len(m.x):
            raise InputError(
                f"The model has {len(m.equations)} equations for {len(m.x)} free variables: nothing is "
                "left to optimize. Unfix what can be manipulated, and remove redundant equations."
            )
        problem = Problem(m)
        bridge = Bridge(parameters=list(m.d.values()), variables=list(m.x.values()))
        self.program = SmoothProgram(read_program(problem, bridge, [*m.equations, *m.limits]), list(m.x))
        self.measure = casadi.Function("measure", [bridge.x, bridge.p], [bridge.column(m.y.values(), m.y)])
        self.d = np.array([parameter.value for parameter in m.d.values()], dtype=float)
        self.package_rows = self._rank_limits()
        self._require_portable(executor)

        named = None if is_auto(solver) else named_solver(problem, solver)
        self.other_solver: Solver | None = None if isinstance(named, Ipopt) else named
        self.ipopt_options = named._own_options if isinstance(named, Ipopt) else SolveOptions()
        self.solver = "ipopt" if self.other_solver is None else self.other_solver.name
        self.bound: float | None = None
        if self.other_solver is None:
            self.optimum = self._optimize(options.beside(self.ipopt_options), started)
        else:
            x, self.bound = self.solve_pyomo_model(self.d, self.program.original.start, options.since(started))
            self.optimum = self._no_worse_than_start(polish(self.program, x, self.d))
        self.cost = float(self.optimum.tangent.cost[0])
        self.y = flat(self.measure(self.optimum.x, self.d))

    @property
    def held(self) -> list[int]:
        """The rows of the program that control keeps at zero: the equations and the active limits."""
        return [*range(self.program.n_equations), *self.optimum.active]

    @property
    def row_size(self) -> Array:
        """How much each row of the program changes when its variables change by their own size."""
        return np.asarray(self.optimum.tangent.unit[0])

    @property
    def cost_size(self) -> float:
        """How much the cost changes when a variable changes by its own size."""
        return float(self.optimum.tangent.cost_size()[0])

    @cached_property
    def input_positions(self) -> dict[str, int]:
        """Where each of the plant's inputs stands in x."""
        return {name: self.program.variables.index(own) for name, own in (self.model.inputs or {}).items()}

    def values(self, x: Array) -> "pd.Series[float]":
        """x by name, in the order of the user's declarations."""
        return pd.Series(x, list(self.program.variables))[self.model.declared]

    def gains(self, moves: Array) -> Array:
        """How the measurements change along each column of `moves`, which are moves of (x, d)."""
        return np.asarray(self._by_variables @ moves)

    @cached_property
    def _by_variables(self) -> Any:
        x, d = self.measure.sx_in()
        slopes = casadi.jacobian(self.measure(x, d), casadi.vertcat(x, d))
        return as_sparse(casadi.Function("slopes", [x, d], [slopes])(self.optimum.x, self.d))

    @cached_property
    def bounded(self) -> dict[int, tuple[str, str]]:
        """For each row that is a bound: its variable, and "lower" or "upper"."""
        program = self.program
        bounds = [(program.variables[j], "lower") for j in program.floors]
        bounds += [(program.variables[j], "upper") for j in program.ceilings]
        return dict(enumerate(bounds, start=len(program.sources)))

    @property
    def notes(self) -> list[str]:
        """What a reader of any result on this plant must know."""
        notes = list(self.reading.notes)
        if edges := [self.program.rows[row] for row in self.optimum.active if row in self.package_rows]:
            notes.append(
                f"The optimum lies on a property package's own bound: {listing(edges, 3)}. That is the edge of "
                "the model's validity, and may be no limit of the plant. Check it, or add the real limit."
            )
        return notes + (self._notes_on_handles() if self.plant._streams is not None and self.plant.inputs else [])

    def _notes_on_handles(self) -> list[str]:
        moves = (self.optimum.moves / self.optimum.size[:, None])[list(self.input_positions.values())]
        left, singular, _ = np.linalg.svd(moves)
        rank, notes = int((singular > 1e-9).sum()), []
        if spare := moves.shape[1] - rank:
            notes.append(
                f"The model leaves {spare} more degree(s) of freedom than the inputs move, and the optimum "
                "uses those too. Add their handles to inputs, or fix what cannot be moved."
            )
        if rank < len(moves):
            tied = taking_part(np.abs(left[:, rank:]).max(axis=1), list(self.input_positions))
            notes.append(
                f"Only {rank} of the {len(moves)} inputs can be set freely: the equations tie {listing(tied)}. "
                "Leave out the one that follows from the others, or free what is fixed in its place."
            )
        return notes

    def _require_portable(self, executor: Executor | None) -> None:
        """Raise `InputError` if this executor's workers could not be sent the model."""
        calls = self.program.original.external
        if calls and executor is not None and not isinstance(executor, ThreadPoolExecutor):
            raise InputError(
                f"The model calls external functions ({listing(dict.fromkeys(call.name for call in calls), 3)}), "
                "which cannot be sent to other processes. Leave out executor=, --jobs and --scheduler."
            )

    def solve_pyomo_model(self, d: Array, start: Array, options: SolveOptions) -> tuple[Array, float | None]:
        """The optimum for the disturbances d, and a bound on its cost, from `other_solver`."""
        set_values(zip(self.model.x.values(), start.tolist(), strict=True))
        for parameter, value in zip(self.model.d.values(), d.tolist(), strict=True):
            parameter.set_value(value)
        name, outcome = solve_once(Problem(self.model), self.other_solver, options)
        if outcome.termination == "cancelled":
            raise KeyboardInterrupt
        if outcome.termination == "infeasible":
            raise InfeasibleError(f"{name} proved that no steady state meets the constraints.")
        if outcome.values is None:
            raise NoAnswerInTime(f"{name} was stopped before it found a steady state. Give it more time.")
        found = {id(variable): value for variable, value in outcome.values}
        x = [found.get(id(variable), variable.value) for variable in self.model.x.values()]
        return np.array(x, dtype=float), outcome.bound

    def _rank_limits(self) -> set[int]:
        """Let the user's own limits, and then those on inputs, name a limit that has several names."""
        program, inputs = self.program, set((self.model.inputs or {}).values())
        package_rows = {row for row, bound in self.bounded.items() if bound in self.reading.package_bounds}
        for row, (variable, _) in self.bounded.items():
            later = 2 * (row in package_rows) + (variable not in inputs)
            program.rank[row - program.n_equations] += later * len(program.rows)
        return package_rows

    @cached_property
    def _start(self) -> Tangents:
        return tangent_at(self.program, self.program.original.start, self.d)

    @cached_property
    def _is_simulated(self) -> bool:
        """Whether the start nearly solves the equations."""
        return bool(self._start.is_regular[0] and _distance(self._start, self._start.correction) < NEAR)

    @cached_property
    def _feasible_start(self) -> Tangents | None:
        """The start made exact, if it keeps the equations and the limits to a solver's tolerance."""
        start = self._start
        if not self._is_simulated or _distance(start, start.correction) > _SOLVED:
            return None
        restored, is_feasible = newton(self.program, start, minimize=False)
        return restored if is_feasible[0] and _distance(start, restored.x - start.x) < _SOLVED else None

    def _no_worse_than_start(self, optimum: Optimum) -> Optimum:
        if (start := self._feasible_start) is None or _is_as_good(optimum.tangent, start):
            return optimum
        return certify(self.program, descend(self.program, start))

    def _optimize(self, options: SolveOptions, started: float) -> Optimum:
        """The first candidate that meets the optimality conditions, whatever Ipopt said of it."""
        errors: list[SoscError] = []
        for candidate in self._candidates(options, started, errors):
            start = self._feasible_start
            if start is None or _is_as_good(candidate, start):
                try:
                    return certify(self.program, candidate)
                except NotStrict:
                    raise
                except SoscError as error:
                    errors.append(error)
        raise errors[0]

    def _candidates(self, options: SolveOptions, started: float, errors: list[SoscError]) -> Iterator[Tangents]:
        program, start = self.program, self._feasible_start
        deadline = started + (np.inf if options.time_limit is None else options.time_limit)
        if start is not None and not options.native:
            step = Quadratic(program, start).step()
            is_solved = step.exists[0] and step_length(start, start.step(step.q))[0] < NEAR
            if is_solved and (polished := settle(program, start, deadline)) is not None:
                yield polished
        for scaling in self._scalings():
            ipopt = CompiledIpopt(program.original, scaling, options.beside(_MOST_ITERATIONS).since(started))
            point = ipopt.solve(self.d)
            if point.termination == "cancelled":
                raise KeyboardInterrupt
            if point.termination == "limit":
                stopped = SolverError(
                    "ipopt reached its limit of time or iterations before the nominal optimum. "
                    "Give it more time, or better starting values."
                )
                if not point.is_out_of_iterations or "max_iter" in options.native:
                    raise stopped
                errors.append(stopped)
            elif point.failure is not None:
                errors.append(point.failure)
                if point.failure.cause == "unbounded":
                    continue
            here = tangent_at(program, point.x, self.d)
            if (settled := settle(program, here, deadline)) is not None:
                yield settled
            elif point.termination == "solved":
                yield here
            if start is not None:
                yield descend(program, start, deadline)
                start = None
        if (settled := settle(program, self._start, deadline)) is not None:
            yield settled

    def _scalings(self) -> Iterator[Scaling]:
        original = self.program.original
        if self._is_simulated:
            yield by_tangent(self.program, self._start)
        yield by_start(original, self.d)
        if self._start.is_regular[0] and not self._is_simulated:
            yield by_tangent(self.program, self._start)
        yield as_written(original, self.d)


def _distance(start: Tangents, move: Array) -> float:
    """How far most variables move. A trace that a solver left inexact may move by all of its size."""
    return float(np.quantile(np.abs(move) / start.size, 0.9, method="higher"))


def _is_as_good(point: Tangents, start: Tangents) -> bool:
    return bool(point.cost[0] <= start.cost[0] + 1e-7 * (abs(start.cost[0]) + start.cost_size()[0]))
