"""The optimum for other disturbances, found from the nominal one."""

from concurrent.futures import Executor
from dataclasses import dataclass

import casadi
import numpy as np

from sosc_pyomo.design.nonlinear.batches import map_in_batches
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.parallel import map_in_order
from sosc_pyomo.errors import InfeasibleError, SolverError, SoscError
from sosc_pyomo.modeling.casadi_bridge import flat
from sosc_pyomo.modeling.newton import CONVERGED, MOST_DENSE, System, compile_system
from sosc_pyomo.modeling.optimality import polish
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.ipopt.compiled import CompiledIpopt

_MOST_STEPS = 40


@dataclass(frozen=True)
class Best:
    """The least cost in one scenario, and the rows of the limits that are active there."""

    cost: float
    active: tuple[int, ...]


class Optima:
    """Optimizes the plant in many scenarios. A scenario in which that fails gives None."""

    def __init__(self, nominal: Nominal) -> None:
        self._nominal = nominal
        self._optimizer = _BatchOptimizer(nominal) if nominal.other_solver is None else None

    def at(self, disturbances: Array, executor: Executor | None) -> list[Best | None]:
        """An answer for each row of `disturbances`. Equal rows are solved once."""
        distinct, position = np.unique(disturbances, axis=0, return_inverse=True)
        if self._optimizer is None:
            found = map_in_order(self._by_other_solver, distinct, executor=None, title="Optimizing")
        else:
            found = map_in_batches(self._optimizer, distinct, executor=executor, title="Optimizing")
        return [found[k] for k in position.ravel()]

    def _by_other_solver(self, d: Array) -> Best | None:
        nominal, program = self._nominal, self._nominal.program
        try:
            x = nominal.solve_pyomo_model(d, nominal.optimum.x, SolveOptions())[0]
        except (SolverError, InfeasibleError):
            return None
        try:
            optimum = polish(program, x, d)
            x, active = optimum.x, optimum.active
        except SoscError:
            # A degenerate optimum still has a cost.
            reached = flat(program.values(x, d)[1]) > -1e-6 * nominal.row_size
            active = [row for row in np.flatnonzero(reached).tolist() if row >= program.n_equations]
        return Best(float(program.values(x, d)[0]), tuple(active))


class _BatchOptimizer:
    """Solves a batch, each scenario from the nominal optimum, so that the order does not matter.

    Newton's method on the optimality conditions is tried first. Its answer stands only if it is feasible,
    has multipliers of the right sign and has positive curvature. Otherwise Ipopt solves the scenario.
    """

    def __init__(self, nominal: Nominal) -> None:
        program, optimum = nominal.program, nominal.optimum
        self._program, self._optimum, self._d, self._row_size = program, optimum, nominal.d, nominal.row_size
        n = len(optimum.x)
        slope = program.first_order(optimum.x, nominal.d)[1][:n]
        moves = np.vstack([optimum.free, np.zeros((len(nominal.d), optimum.free.shape[1]))])
        bend = moves.T @ program.curvature(optimum.x, nominal.d, optimum.multipliers, moves)
        self._cost_size = max(np.abs(slope * optimum.size).max(), np.abs(bend).max(initial=0.0)) or 1.0
        self._conditions = None
        if n + program.n_equations <= MOST_DENSE and len(program.rows) <= 2 * MOST_DENSE:
            x, d = casadi.SX.sym("x", n), casadi.SX.sym("d", len(nominal.d))
            multipliers = casadi.SX.sym("m", len(program.rows))
            f, c = program.values(x * casadi.DM(optimum.size), d)
            c = c / casadi.DM(self._row_size)
            stationarity = casadi.gradient(f / self._cost_size + casadi.dot(multipliers, c), x)
            self._conditions = compile_system(
                casadi.vertcat(stationarity, c), casadi.vertcat(x, multipliers), d, f
            )

    def __call__(self, batch: Array) -> list[Best | None]:
        system = None if self._conditions is None else System(self._conditions)
        found = [None if system is None else self._by_newton(system, d) for d in batch]
        if all(found):
            return found
        ipopt = CompiledIpopt(self._program.original, self._d, SolveOptions())
        return [best or self._by_ipopt(ipopt, d) for best, d in zip(found, batch, strict=True)]

    def _by_newton(self, system: System, d: Array) -> Best | None:
        optimum, n = self._optimum, len(self._optimum.x)
        limits = n + self._program.n_equations
        z = np.append(optimum.x / optimum.size, optimum.multipliers * self._row_size / self._cost_size)
        working = np.arange(len(z)) < limits
        working[[n + row for row in optimum.active]] = True
        previous = np.inf
        for _ in range(_MOST_STEPS):
            if not system.evaluate(z, d):
                return None
            matrix = system.dense_jacobian()[working][:, working]
            try:
                step = np.linalg.solve(matrix, system.residual[working])
            except np.linalg.LinAlgError:
                return None
            z[working] -= step
            length = np.abs(step[:n]).max()
            if not length < 2 * previous:
                return None
            previous = length if length > CONVERGED else np.inf
            if length > CONVERGED:
                continue
            if not system.evaluate(z, d):
                return None
            excess = np.where(working, 0.0, system.residual)
            if excess.max() > CONVERGED:
                working[excess.argmax()] = True
            elif z[limits:].min(initial=0.0) < 0:
                released = limits + z[limits:].argmin()
                working[released], z[released] = False, 0.0
            elif np.count_nonzero(np.linalg.eigvalsh(matrix) > 0) == n:
                active = np.flatnonzero(working[limits:]) + limits - n
                return Best(float(system.extra[0]), tuple(active.tolist()))
            else:
                return None
        return None

    def _by_ipopt(self, ipopt: CompiledIpopt, d: Array) -> Best | None:
        program = self._program
        try:
            point = ipopt.solve(d, self._optimum.x)
        except SolverError:
            return None
        if point.termination == "cancelled":
            raise KeyboardInterrupt
        if point.termination != "solved":
            return None
        bounds = point.bound_multipliers
        multipliers = np.concatenate(
            [point.row_multipliers, -bounds[program.floors], bounds[program.ceilings]]
        )
        slack = -flat(program.values(point.x, d)[1]) / self._row_size
        # An interior point leaves both the slack and the multiplier positive; the larger one decides.
        pressed = multipliers * self._row_size / self._cost_size > np.maximum(slack, 0.0)
        active = [row for row in np.flatnonzero(pressed).tolist() if row >= program.n_equations]
        return Best(point.objective, tuple(active))
