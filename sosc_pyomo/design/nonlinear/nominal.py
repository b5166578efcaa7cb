"""A nonlinear plant, compiled and optimized at its nominal disturbances: where every workflow starts."""

from functools import cached_property
from time import perf_counter

import casadi
import numpy as np

from sosc_pyomo.errors import InfeasibleError, InputError, SolverError
from sosc_pyomo.formulations.nonlinear import steady_state
from sosc_pyomo.modeling.casadi_bridge import Bridge, flat, read_program
from sosc_pyomo.modeling.optimality import polish
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.modeling.smooth import SmoothProgram
from sosc_pyomo.modeling.values import set_values
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.solvers.base import NoAnswerInTime, SolveOptions, Solver
from sosc_pyomo.solvers.choice import SolverChoice, is_auto, named_solver
from sosc_pyomo.solvers.ipopt import Ipopt
from sosc_pyomo.solvers.ipopt.compiled import CompiledIpopt
from sosc_pyomo.solvers.solve import solve_once


class Nominal:
    """`model` is the plant's steady-state problem, and `program` the same with exact derivatives.

    `d` holds the nominal disturbances and `optimum` the solution there, with the cost `cost` and the
    measurements `y`. `measure` maps (x, d) to the measurements.
    `solver` names the solver, and `other_solver` is that solver unless it is Ipopt.
    """

    def __init__(self, plant: NonlinearPlant, solver: SolverChoice, time_limit: float | None = None) -> None:
        started, options = perf_counter(), SolveOptions(time_limit)
        self.plant = plant
        m = self.model = steady_state(plant)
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

        named = None if is_auto(solver) else named_solver(problem, solver)
        self.other_solver: Solver | None = None if isinstance(named, Ipopt) else named
        self.solver = "ipopt" if self.other_solver is None else self.other_solver.name
        x, self.bound = self._optimize(options.since(started))
        self.optimum = polish(self.program, x, self.d)
        self.cost = float(self.program.values(self.optimum.x, self.d)[0])
        self.y = flat(self.measure(self.optimum.x, self.d))

    @property
    def held(self) -> list[int]:
        """The rows of the program that control keeps at zero: the equations and the active limits."""
        return [*range(self.program.n_equations), *self.optimum.active]

    @cached_property
    def row_size(self) -> Array:
        """How much each row of the program changes when its variables change by their own size."""
        optimum, limits = self.optimum, slice(self.program.n_equations, None)
        values, _, jacobian = self.program.first_order(optimum.x, self.d)
        by_x = jacobian[:, : len(optimum.x)]
        size = abs(by_x) @ optimum.size
        # A variable's size comes from its start too, which may be far above a trace that has a limit.
        found = abs(by_x) @ abs(optimum.x) + abs(values) + abs(by_x @ optimum.free).sum(axis=1)
        size[limits] = np.where(found > 1e-10 * size, np.minimum(found, size), size)[limits]
        return np.asarray(np.where(size > 0, size, 1.0))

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

    def _optimize(self, options: SolveOptions) -> tuple[Array, float | None]:
        program = self.program.original
        if self.other_solver is not None:
            return self.solve_pyomo_model(self.d, program.start, options)
        point = CompiledIpopt(program, self.d, options).solve(self.d)
        if point.termination == "cancelled":
            raise KeyboardInterrupt
        if point.termination == "limit":
            raise SolverError(
                "ipopt reached its limit of time or iterations before the nominal optimum. "
                "Give it more time, or better starting values."
            )
        return point.x, None
