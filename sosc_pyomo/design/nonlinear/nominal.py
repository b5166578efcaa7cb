"""A nonlinear plant, compiled and optimized at its nominal disturbances: where every workflow starts."""

from concurrent.futures import Executor, ThreadPoolExecutor
from functools import cached_property
from time import perf_counter
from typing import Any

import casadi
import numpy as np
import pandas as pd
from scipy.sparse.csgraph import structural_rank

from sosc_pyomo._clock import NoAnswerInTime
from sosc_pyomo.design.nonlinear.search import OptimumSearch
from sosc_pyomo.errors import InfeasibleError, InputError, SoscError, listing
from sosc_pyomo.formulations.nonlinear import SteadyStateView
from sosc_pyomo.modeling.casadi_bridge import Bridge, flat, read_program
from sosc_pyomo.modeling.optimality import NotRegular
from sosc_pyomo.modeling.package_bounds import FLOOR
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.modeling.smooth import SmoothProgram, as_sparse
from sosc_pyomo.modeling.sparse_lu import taking_part
from sosc_pyomo.modeling.values import set_values
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.solvers.base import SolveOptions, Solver
from sosc_pyomo.solvers.choice import SolverChoice, is_auto, named_solver
from sosc_pyomo.solvers.ipopt import Ipopt
from sosc_pyomo.solvers.run import solve_once, time_left

# The share of its starting value to which a closed stream is opened again.
_LEAST_OPENING = 1e-6
# Another optimum is better if its cost is lower by this share.
_BETTER = 1e-6
# A smaller singular value of the scaled limits is zero.
_RANK = 1e-9


class Nominal:
    """`model` is the plant's steady-state problem, and `program` the same with exact derivatives.

    `d` holds the nominal disturbances and `optimum` the solution there, with the cost `cost` and the
    measurements `y`. `measure` maps (x, d) to the measurements. `package_rows` are the limits that a
    property package set, and `bounded` gives the variable and the side of each row that is a bound.
    `solver` names the solver, `other_solver` is that solver unless it is Ipopt, and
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
        started, options, self.plant = (
            perf_counter(),
            SolveOptions(time_limit).beside(SolveOptions(time_left())),
            plant,
        )
        self.reading, self._notes = SteadyStateView(plant), list[str]()
        self._compile(solver)
        self._require_portable(executor)
        self._require_free_disturbances()
        m = self.model
        is_below = any(0 < (m.x[name].value or 0) < m.x[name].lb for name in self._floors)
        if is_below and OptimumSearch(self.program, self.d, options).solves_equations:
            self._zero_floors(solver)
        try:
            self._optimize(options.since(started))
        except SoscError as failure:
            if not self._recover(failure, solver, options.since(started)):
                hint = f" {self.reading.on_time}" if self.reading.on_time else ""
                failure.args = (f"{failure}{hint}",)
                raise
        self.cost = float(self.optimum.tangent.cost[0])
        self.y = flat(self.measure(self.optimum.x, self.d))

    def _recover(self, failure: SoscError, solver: SolverChoice, options: SolveOptions) -> bool:
        """Try again with the bounds near zero moved, where those may be at fault."""
        set_values(zip(self.model.x.values(), self.program.original.start.tolist(), strict=True))
        singular = next(
            (error for error in (failure, *self._failures) if isinstance(error, NotRegular)), None
        )
        if singular is not None and singular.x is not None and self._keep_open(singular.x):
            self._compile(solver)
        elif self._floors and not isinstance(failure, InputError):
            self._zero_floors(solver)
        else:
            return False
        try:
            self._optimize(options)
        except SoscError:
            return False
        return True

    def _keep_open(self, x: Array) -> bool:
        """An empty stream has no temperature or composition, so what closes at x is kept a little open."""
        program, start = self.program, self.program.original.start
        closed = np.flatnonzero(
            (program.original.lower == 0) & (start > 0) & (np.abs(x) < _LEAST_OPENING * start)
        )
        inputs = set(self.input_positions.values()) & set(closed.tolist())
        kept: list[int] = sorted(inputs or closed.tolist())
        for j in kept:
            # Only one of a stream's bounds may bind, or disturbances would switch between them.
            share = _LEAST_OPENING if inputs or j == kept[0] else _LEAST_OPENING / 10
            self.model.x[program.variables[j]].setlb(float(f"{share * start[j]:.0e}"))
        names = listing((program.variables[j] for j in kept), 3)
        self._notes.append(
            f"The optimum empties a stream, whose equations then say nothing. So {names} is kept above about "
            f"{_LEAST_OPENING:g} of its starting value; read that limit as closed."
        )
        return bool(len(closed))

    @property
    def _floors(self) -> list[str]:
        return [name for name, x in self.model.x.items() if x.lb is not None and 0 < x.lb <= FLOOR]

    def _zero_floors(self, solver: SolverChoice) -> None:
        self._notes.append(
            f"The lower bounds of {FLOOR:g} or less ({listing(self._floors, 3)}) are read as zero, since the "
            "equations give a trace below one of them."
        )
        for name in self._floors:
            self.model.x[name].setlb(0.0)
        self._compile(solver)

    def _compile(self, solver: SolverChoice) -> None:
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

        named = None if is_auto(solver) else named_solver(problem, solver)
        self.other_solver: Solver | None = None if isinstance(named, Ipopt) else named
        self.ipopt_options = named._own_options if isinstance(named, Ipopt) else SolveOptions()
        self.solver = "ipopt" if self.other_solver is None else self.other_solver.name

    def _optimize(self, options: SolveOptions) -> None:
        search = OptimumSearch(self.program, self.d, options.beside(self.ipopt_options))
        self.bound: float | None = None
        self._failures = search.failures
        if self.other_solver is None:
            self.optimum = search.run()
        else:
            x, self.bound = self.solve_pyomo_model(self.d, self.program.original.start, options)
            self.optimum = search.polish(x)
        self._lowest = search.lowest

    @property
    def held(self) -> list[int]:
        """The rows of the program that control keeps at zero: the equations and the active limits."""
        return [*range(self.program.n_equations), *self.optimum.active]

    @property
    def row_size(self) -> Array:
        """How much each row of the program changes when its variables change by their own size."""
        return np.asarray(self.optimum.tangent.unit[0])

    @cached_property
    def input_positions(self) -> dict[str, int]:
        """Where each of the plant's inputs stands in x."""
        return {name: self.program.variables.index(own) for name, own in (self.model.inputs or {}).items()}

    def values(self, x: Array) -> "pd.Series[float]":
        """x by name, in the order of the user's declarations."""
        return pd.Series(x, list(self.program.variables), dtype=float).reindex(self.model.declared)

    def gains(self, moves: Array) -> Array:
        """How the measurements change along each column of `moves`, which are moves of (x, d)."""
        return np.asarray(self._by_variables @ moves)

    @property
    def measurement_size(self) -> Array:
        """How much each measurement changes when its variables change by their own size."""
        return np.asarray(abs(self._by_variables) @ np.append(self.optimum.size, np.abs(self.d)))

    @cached_property
    def _by_variables(self) -> Any:
        x, d = self.measure.sx_in()
        slopes = casadi.jacobian(self.measure(x, d), casadi.vertcat(x, d))
        return as_sparse(casadi.Function("slopes", [x, d], [slopes])(self.optimum.x, self.d))

    @property
    def notes(self) -> list[str]:
        """What a reader of any result on this plant must know."""
        notes = [*([self.reading.on_time] if self.reading.is_guess else []), *self._notes]
        if self._lowest < self.cost - _BETTER * (abs(self.cost) + self.optimum.cost_size):
            notes.append(
                "This optimum is only local: a feasible point has the objective "
                f"{self.model.sense * self._lowest:.6g}. That one is no strict, smooth minimum, so it has no "
                "local model."
            )
        if edges := [self.program.rows[row] for row in self.optimum.active if row in self.package_rows]:
            notes.append(
                f"The optimum lies on a property package's own bound: {listing(edges, 3)}. That is the edge "
                "of the model's validity, and may be no limit of the plant. Check it, or add the real limit."
            )
        return notes + (
            self._notes_on_handles() if self.plant._streams is not None and self.plant.inputs else []
        )

    def _notes_on_handles(self) -> list[str]:
        moves = (self.optimum.moves / self.optimum.size[:, None])[list(self.input_positions.values())]
        left, singular, _ = np.linalg.svd(moves)
        rank, notes = int((singular > _RANK).sum()), []
        if spare := moves.shape[1] - rank:
            notes.append(
                f"The model leaves {spare} more degree(s) of freedom than the inputs move, and the optimum "
                "uses those too. Add their handles to inputs, or fix what cannot be moved."
            )
        if rank < len(moves):
            tied = taking_part(np.abs(left[:, rank:]).max(axis=1), list(self.input_positions))
            notes.append(
                f"Only {rank} of the {len(moves)} inputs can be set freely: the equations tie "
                f"{listing(tied)}. Leave out the one that follows from the others, or free what is fixed in "
                "its place."
            )
        return notes

    def _require_free_disturbances(self) -> None:
        """A Var that the equations determine is no disturbance: holding it too leaves them one too many."""
        given, m = self.plant.disturbances, self.program.n_equations
        if not (
            unfixed := [name for name, part in given.items() if part.is_variable_type() and not part.fixed]
        ):
            return
        equations = self.program.pattern.matrix(np.ones(len(self.program.pattern.row)))[:m]
        if m and structural_rank(equations) < m:
            raise InputError(
                f"With the disturbances held, some equations are one too many. {listing(unfixed)} is not "
                "fixed in the model, so the equations may determine it. Take a variable that is fixed, such "
                "as the one in which the feed is specified."
            )

    def _require_portable(self, executor: Executor | None) -> None:
        """Raise `InputError` if this executor's workers could not be sent the model."""
        calls = self.program.original.external
        if calls and executor is not None and not isinstance(executor, ThreadPoolExecutor):
            raise InputError(
                "The model calls external functions "
                f"({listing(dict.fromkeys(call.name for call in calls), 3)}), which cannot be sent to other "
                "processes. Leave out executor=, --jobs and --scheduler."
            )

    def solve_pyomo_model(self, d: Array, start: Array, options: SolveOptions) -> tuple[Array, float | None]:
        """The optimum for the disturbances d, and a bound on its cost, from `other_solver`."""
        set_values(zip(self.model.x.values(), start.tolist(), strict=True))
        for parameter, value in zip(self.model.d.values(), d.tolist(), strict=True):
            parameter.set_value(value)
        assert self.other_solver is not None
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
        bounds = [(program.variables[j], "lower") for j in program.floors]
        bounds += [(program.variables[j], "upper") for j in program.ceilings]
        self.bounded = dict(enumerate(bounds, start=len(program.sources)))
        package_rows = {row for row, bound in self.bounded.items() if bound in self.reading.package_bounds}
        for row, (variable, _) in self.bounded.items():
            later = 2 * (row in package_rows) + (variable not in inputs)
            program.rank[row - program.n_equations] += later * len(program.rows)
        return package_rows
