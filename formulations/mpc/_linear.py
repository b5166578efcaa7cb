"""One step of linear model predictive control, as a QP."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.formulations.mpc._units import units
from sosc_pyomo.modeling.formulation import Formulation
from sosc_pyomo.modeling.matrix_functions import dot
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.mpc_problem import MPCProblem


def linear(problem: MPCProblem) -> LinearMPCBlock:
    """The QP that `MPCProblem` states. Minimize the block's `cost`.

    Parameters
    ----------
    problem
        The plant, horizon, weights and bounds.

    Returns
    -------
    Formulation
        With the mutable Params `x0`, `x_ref`, `u_ref` and the bounds, by name. The variables `dx`, `du` and
        `slack`, and the `cost`, are divided by its `units`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> problem = sp.MPCProblem(A=0.9, B=1, Q=1, R=1, horizon=5)
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.mpc.linear(problem)
    >>> m.objective = pyo.Objective(expr=m.block.cost)
    >>> m.block.x0["x1"] = 1.0
    >>> sp.solve(m).status
    'optimal'
    """
    return LinearMPCBlock(problem)


class LinearMPCBlock(Formulation):
    """`u[k, name]` and `z[k, name]` are the planned inputs and the predicted outputs, in the user's units.

    The mutable Params `x0`, `x_ref`, `u_ref`, `u_min`, `u_max`, `z_min` and `z_max` are indexed by name,
    the bounds by the names that have one. The variables `dx` and `du` are the deviations from the
    reference and `slack` the violations; these and `cost` are divided by `units`.
    """

    def __init__(self, problem: MPCProblem) -> None:
        super().__init__()
        self.problem, self.units = problem, units(problem)
        self.x0 = pyo.Param(problem.states, initialize=0.0, mutable=True)
        self.x_ref = pyo.Param(problem.states, initialize=0.0, mutable=True)
        self.u_ref = pyo.Param(problem.inputs, initialize=0.0, mutable=True)
        self.u_min, self.u_max = (_bound(problem.inputs, side) for side in (problem.u_min, problem.u_max))
        self.z_min, self.z_max = (_bound(problem.outputs, side) for side in (problem.z_min, problem.z_max))
        self.dx = pyo.Var(range(problem.horizon + 1), problem.states)
        self.du = pyo.Var(range(problem.control_horizon), problem.inputs)
        self._add_dynamics()
        self._add_bounds()
        self._add_cost()

    def parameters(self) -> list[Any]:
        """What changes from step to step."""
        return [self.x0, self.x_ref, self.u_ref, self.u_min, self.u_max, self.z_min, self.z_max]

    def infeasibility(self) -> str:
        return "No input within its bounds keeps the hard outputs within theirs. Make one of them soft."

    def _deviation(self, k: int) -> list[Any]:
        """[dx; du] at step k."""
        p = self.problem
        at_reference = k >= p.control_horizon and p.tail == "reference"
        du = [0.0 if at_reference else self.du[min(k, p.control_horizon - 1), j] for j in p.inputs]
        return [*(self.dx[k, i] for i in p.states), *du]

    def _image(self, matrix: Array, steps: range) -> dict[int, list[Any]]:
        """matrix @ [x; u] at each step."""
        reference = [*self.x_ref.values(), *self.u_ref.values()]
        rows = [(row * np.concatenate([self.units.x, self.units.u]), dot(row, reference)) for row in matrix]
        deviations = {k: self._deviation(k) for k in steps}
        return {k: [dot(row, deviations[k]) + shift for row, shift in rows] for k in steps}

    def _add_dynamics(self) -> None:
        p, steps = self.problem, range(self.problem.horizon)
        reached = [list(self.x0.values()), *self._image(np.hstack([p.A, p.B]), steps).values()]
        rows = {
            (k, name): self.dx[k, name] == (x[i] - self.x_ref[name]) / self.units.x[i]
            for k, x in enumerate(reached)
            for i, name in enumerate(p.states)
        }
        self.dynamics = pyo.Constraint(list(rows), rule=rows)
        nx, nu = p.B.shape
        u = self._image(np.eye(nu, nx + nu, nx), steps)
        z = self._image(np.hstack([p.Zx, p.Zu]), range(p.horizon + 1))
        self.u = pyo.Expression(
            steps, p.inputs, rule={(k, name): u[k][i] for k in steps for i, name in enumerate(p.inputs)}
        )
        outputs = {
            (k, name): z[k][i]
            for i, name in enumerate(p.outputs)
            for k in (steps if p.Zu[i].any() else range(1, p.horizon + 1))
        }
        self.z = pyo.Expression(list(outputs), rule=outputs)

    def _add_bounds(self) -> None:
        p = self.problem
        soft = {*self.z_min, *self.z_max} - set(p.hard)
        self.slack = pyo.Var([key for key in self.z if key[1] in soft], domain=pyo.NonNegativeReals)
        self.input_bounds, self.output_bounds = pyo.ConstraintList(), pyo.ConstraintList()
        for k, name in self.du:
            for sign, bound in ((1, self.u_max), (-1, self.u_min)):
                if name in bound:
                    excess = sign * (self.u[k, name] - bound[name]) / self.units.u[p.inputs.index(name)]
                    self.input_bounds.add(excess <= 0)
        for k, name in self.z:
            for sign, bound in ((1, self.z_max), (-1, self.z_min)):
                if name in bound:
                    excess = sign * (self.z[k, name] - bound[name]) / self.units.z[p.outputs.index(name)]
                    if excess.is_potentially_variable() and (name in soft or not excess.is_fixed()):
                        self.output_bounds.add(excess <= (self.slack[k, name] if name in soft else 0))

    def _add_cost(self) -> None:
        p, x, unit = self.problem, self.units.x, np.concatenate([self.units.x, self.units.u])
        weight = p.stage_weight * np.outer(unit, unit) / self.units.cost
        price = np.concatenate([p.Jx, p.Ju]) * unit / self.units.cost
        stages = [self._deviation(k) for k in range(p.horizon)]
        self.cost = pyo.Expression(
            expr=sum(_quadratic(weight, stage) + dot(price, stage) for stage in stages)
            + _quadratic(p.terminal * np.outer(x, x) / self.units.cost, self._deviation(p.horizon))
            + p.penalty * sum(s + s**2 for s in self.slack.values())
        )


def _bound(names: Sequence[str], values: Array) -> Any:
    finite = {name: float(value) for name, value in zip(names, values, strict=True) if np.isfinite(value)}
    return pyo.Param(list(finite), initialize=finite, mutable=True)


def _quadratic(weight: Array, terms: Sequence[Any]) -> Any:
    upper = np.triu(weight) + np.triu(weight, 1)
    return sum(float(upper[i, j]) * terms[i] * terms[j] for i, j in np.argwhere(upper))
