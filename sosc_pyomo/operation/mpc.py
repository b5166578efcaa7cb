"""A linear model predictive controller, whose QP is compiled once and updated at each step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._clock import NoAnswerInTime
from sosc_pyomo.errors import InfeasibleError, InputError, SolverError
from sosc_pyomo.formulations.mpc import linear
from sosc_pyomo.modeling import ConicForm, conic_form
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.operation.near_rest import NEAR_REST, Magnifier
from sosc_pyomo.plants import labelled, limits
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.plants.mpc_problem import MPCProblem
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.check import is_proved
from sosc_pyomo.solvers.choice import SolverChoice, solver_for
from sosc_pyomo.solvers.conic import ConicSolver
from sosc_pyomo.solvers.run import solve_once
from sosc_pyomo.solvers.solve import load

# Far outside its soft bounds, a feasible QP would pass Clarabel's default test of infeasibility.
_NEVER_INFEASIBLE = {"tol_infeas_rel": 0.0, "reduced_tol_infeas_rel": 0.0}
# The most by which a move's cost may be above its bound.
_GAP = 1e-3


class Plan(NamedTuple):
    """The inputs `u` and outputs `z` at steps 0 to horizon - 1, and the states `x` at 0 to horizon."""

    u: Array
    x: Array
    z: Array


class LinearMPC:
    """The receding-horizon controller of an `MPCProblem`: `u = mpc.move(x)`. It keeps no state.

    Parameters
    ----------
    problem
        The model, the weights and the limits.
    solver
        Any QP solver. Clarabel, SCS and MOSEK get a form that is compiled once for each pattern of finite
        bounds; the others read the Pyomo model again at each step.
    time_limit
        A move that is not found within so many seconds, or is not proved to be the QP's optimum, raises
        `SolverError`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> mpc = sp.LinearMPC(sp.MPCProblem(A=1, B=1, Q=1, R=0.01, horizon=5, u_min=-1, u_max=1))
    >>> mpc.move([0.0], x_ref=[5.0]).round(6).tolist()
    [1.0]
    """

    def __init__(
        self, problem: MPCProblem, *, solver: SolverChoice = "auto", time_limit: float | None = None
    ) -> None:
        if not isinstance(problem, MPCProblem):
            raise InputError(f"LinearMPC takes an MPCProblem, not a {type(problem).__name__}.")
        self.problem, self._choice, self._options = problem, solver, SolveOptions(time_limit)
        self._x, self._u = Axis("state", problem.states), Axis("input", problem.inputs)
        self._z = Axis("output", problem.outputs)
        bounds = np.concatenate([problem.u_min, problem.u_max, problem.z_min, problem.z_max])
        self._finite_bounds = bounds[np.isfinite(bounds)]
        self._default = _Compiled(problem, solver, self._options)
        self._compiled = {np.isfinite(bounds).tobytes(): self._default}

    @property
    def solver(self) -> str:
        """The name of the solver in use."""
        return self._default.solver.name

    def move(
        self,
        x: Data,
        *,
        x_ref: Data | None = None,
        u_ref: Data | None = None,
        u_min: Data | None = None,
        u_max: Data | None = None,
        z_min: Data | None = None,
        z_max: Data | None = None,
    ) -> Array:
        """The input to apply now. Only `hard` outputs can cause an `InfeasibleError`.

        Parameters
        ----------
        x
            The present state.
        x_ref, u_ref
            The reference, which is zero unless it is given.
        u_min, u_max, z_min, z_max
            A bound that is given replaces the problem's for this step alone. Equal bounds pin an input.

        Returns
        -------
        numpy.ndarray
            A value for each input.
        """
        return np.asarray(self._inputs(x, x_ref, u_ref, u_min, u_max, z_min, z_max)[0])

    def plan(
        self,
        x: Data,
        *,
        x_ref: Data | None = None,
        u_ref: Data | None = None,
        u_min: Data | None = None,
        u_max: Data | None = None,
        z_min: Data | None = None,
        z_max: Data | None = None,
    ) -> Plan:
        """All the inputs of which `move` is the first, with the model's response to them.

        Parameters
        ----------
        x, x_ref, u_ref, u_min, u_max, z_min, z_max
            As for `move`.

        Returns
        -------
        Plan
            The inputs, states and outputs over the horizon.
        """
        p, free = self.problem, self._inputs(x, x_ref, u_ref, u_min, u_max, z_min, z_max)
        last = free[-1] if p.tail == "hold" else _vector("u_ref", 0.0 if u_ref is None else u_ref, self._u)
        u = np.vstack([free, np.tile(last, (p.horizon - len(free), 1))])
        states = [labelled.vector("x", x, self._x)]
        for step in u:
            states.append(p.A @ states[-1] + p.B @ step)
        return Plan(u, np.array(states), np.array(states[:-1]) @ p.Zx.T + u @ p.Zu.T)

    def _inputs(
        self, x: Any, x_ref: Any, u_ref: Any, u_min: Any, u_max: Any, z_min: Any, z_max: Any
    ) -> Array:
        p, qp, bounds = self.problem, self._default, self._finite_bounds
        if u_min is None and u_max is None and z_min is None and z_max is None:
            u_min, u_max = p.u_min, p.u_max
        else:
            u_min, u_max = _pair("u", (u_min, u_max), (p.u_min, p.u_max), self._u)
            z_min, z_max = _pair("z", (z_min, z_max), (p.z_min, p.z_max), self._z)
            bounds = np.concatenate([u_min, u_max, z_min, z_max])
            if (pattern := np.isfinite(bounds).tobytes()) not in self._compiled:
                bounded = p.replace(u_min=u_min, u_max=u_max, z_min=z_min, z_max=z_max)
                self._compiled[pattern] = _Compiled(bounded, self._choice, self._options)
            qp, bounds = self._compiled[pattern], bounds[np.isfinite(bounds)]
        x_ref = np.zeros(len(p.states)) if x_ref is None else _vector("x_ref", x_ref, self._x)
        u_ref = np.zeros(len(p.inputs)) if u_ref is None else _vector("u_ref", u_ref, self._u)
        du = qp.solve(np.concatenate([_vector("x", x, self._x), x_ref, u_ref, bounds]))
        inputs: Array = np.minimum(np.maximum(u_ref + du, u_min), u_max)
        return inputs


class _MovingSide(ConicForm):
    """A form whose parameters move only b. The general `at` takes half as long as a small QP's solve."""

    def at(self, values: Any) -> ConicForm:
        assert self.dependence is not None
        moved = object.__new__(ConicForm)
        b = self.b + self.dependence.b @ (values - self.dependence.values)
        vars(moved).update(vars(self), b=b, dependence=None)
        return moved


class _Compiled:
    """The QP for one pattern of finite bounds, ready for its solver."""

    def __init__(self, problem: MPCProblem, choice: SolverChoice, options: SolveOptions) -> None:
        self.model = pyo.ConcreteModel()
        self.model.mpc = self.block = linear(problem)
        self.model.objective = pyo.Objective(expr=self.block.cost)
        read = Problem(self.model)
        solver = solver_for(read, choice)
        self.solver, self.options = solver, options
        self.parameters = [member for param in self.block.parameters() for member in param.values()]
        self.inputs = list(self.block.du.values())
        self.magnifier = Magnifier(problem, *self.block.units[:3])
        self.prepared: Callable[[Array], Any] | None = None
        if isinstance(solver, ConicSolver):
            self.form = conic_form(read, parameters=self.parameters)
            present = set(map(id, self.form.variables))
            # An input that has no effect and no cost is in no row, and stays at its reference.
            self.used = np.flatnonzero([id(variable) in present for variable in self.inputs])
            self.columns = self.form.columns([self.inputs[position] for position in self.used])
            self.slacks = self.form.columns(
                [each for each in self.block.slack.values() if id(each) in present]
            ).astype(int)
            native = _NEVER_INFEASIBLE if solver.name == "clarabel" and not problem.hard else {}
            # At rest the cost is zero, of which no share can be proved.
            options = replace(options, native=native, _negligible=1e-9)
            self.prepared = solver.prepare(_MovingSide(**vars(self.form)), options)

    def solve(self, values: Array) -> Array:
        """u - u_ref over the control horizon, for these values of the parameters."""
        # An interior-point method is exact at any size, until a bound comes into play.
        is_plain = self.prepared is not None and self.magnifier.room(values).min(initial=1.0) >= NEAR_REST
        du = None if is_plain else self._near_rest(values)
        unit: Array = self.block.units.u
        return (self._solved(values)[0] if du is None else du).reshape(-1, len(unit)) * unit

    def _solved(self, values: Array) -> tuple[Array, Array, Array]:
        """The scaled moves, all the variables, and the slacks."""
        if self.prepared is not None:
            du, solution = np.zeros(len(self.inputs)), self.prepared(values)
            self._require_solved(solution.termination, solution.z is None or solution._gap <= _GAP)
            du[self.used] = solution.x[self.columns]
            return du, solution.x, solution.x[self.slacks]
        for parameter, value in zip(self.parameters, values.tolist(), strict=True):
            parameter.set_value(value)
        read = Problem(self.model)
        outcome = solve_once(read, self.solver, self.options)[1]
        self._require_solved(
            outcome.termination, outcome.bound is None or is_proved(read, outcome, _GAP, 1e-8)
        )
        load(read, outcome)
        parts = (self.inputs, read.variables, self.block.slack.values())
        du, every, slack = (np.array([variable.value or 0.0 for variable in part]) for part in parts)
        return du, every, slack

    def _near_rest(self, values: Array) -> Array | None:
        if (found := self.magnifier.magnified(values)) is None:
            return None
        try:
            du, every, slack = self._solved(found[1])
        except NoAnswerInTime:
            raise
        except (SolverError, InfeasibleError):
            return None
        return found[0] * du if self.magnifier.holds(every, slack) else None

    def _require_solved(self, termination: str, is_best: bool) -> None:
        if termination == "cancelled":
            raise KeyboardInterrupt
        if termination == "infeasible" and self.block.problem.hard:
            raise InfeasibleError(self.block.infeasibility())
        if termination == "limit":
            raise NoAnswerInTime(f"{self.solver.name} ran out of time or iterations on the QP of the MPC.")
        if termination == "solved" and not is_best:
            raise SolverError(
                f"{self.solver.name}'s move is not the optimum of the MPC's QP. Lower the penalty, or see "
                "whether the state has diverged."
            )
        if termination != "solved":
            raise SolverError(f"{self.solver.name} failed on the QP of the MPC. Has the state diverged?")


def _vector(name: str, value: Any, axis: Axis) -> Array:
    is_plain = type(value) is np.ndarray and value.dtype == float and value.shape == (len(axis.names),)
    checked: Array = (
        value if is_plain and isfinite(sum(value.tolist())) else labelled.vector(name, value, axis)
    )
    return checked


def _pair(name: str, given: tuple[Any, Any], own: tuple[Array, Array], axis: Axis) -> tuple[Array, Array]:
    if given[0] is None and given[1] is None:
        return own
    lower = limits.limit(f"{name}_min", given[0], axis, own[0])
    upper = limits.limit(f"{name}_max", given[1], axis, own[1])
    limits.require_ordered(name, lower, upper, axis)
    return lower, upper
