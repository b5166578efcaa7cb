"""Back-off with a Kalman filter and the choice of its sensors, as a mixed-integer SDP (Nabil 2014, (7.6))."""

from __future__ import annotations

from dataclasses import fields

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from sosc_pyomo.analysis.backoff.problem import BackoffProblem, candidates, confidence
from sosc_pyomo.errors import SolverError
from sosc_pyomo.formulations._choice import are_whole
from sosc_pyomo.formulations.backoff._coordinates import balanced
from sosc_pyomo.formulations.backoff._sequence import Sequence
from sosc_pyomo.formulations.backoff.point import PointBlock
from sosc_pyomo.modeling import LMI, MatrixVar, as_matrix, block_diag, block_matrix
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.plants.labelled import Array, Data
from sosc_pyomo.results.backoff import BackoffSensorsResult


def sensor_choice(
    plant: BackoffPlant, *, alpha: Data | None = None, probability: Data | None = None
) -> SensorChoiceBlock:
    """The model that `sp.back_off_sensors` solves. Minimize `loss`, with your rows on `use[name]`.

    It has the `z`, `x` and `u` of `convex_concave`. The solver "sosc_backoff" proves its optimum, if the
    other rows are linear in `use`. With any other rows or objective, "sosc_misdp" finds a design.

    Parameters
    ----------
    plant
        The dynamics, the limits and the economics.
    alpha, probability
        As for `back_off`.

    Returns
    -------
    Formulation
        With `use[name]`, `loss`, `result()`, and the `z`, `x` and `u` of `convex_concave`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant = sp.casestudies.load("evaporator", sp.BackoffPlant)
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.backoff.sensor_choice(plant)
    >>> m.objective = pyo.Objective(expr=m.block.loss)
    >>> len(m.block.use) == len(plant.measurements)
    True
    """
    return SensorChoiceBlock(BackoffProblem(plant, confidence(plant, alpha, probability), plant.measurements))


class SensorChoiceBlock(PointBlock):
    """The point of `PointBlock`. X is the covariance of the state, and W the inverse of its error's:

        A X + B Y + (A X + B Y)' + G G' <= 0                                stationary
        A' W + W A + W G G' W <= C' diag(use) C                             filter
        std[i] >= ((F J^-1 F')[i, i] / s0[i] + s0[i]) / 2                   tangent

    with F = [Zx X + Zu Y, Zx] and J = [[X, I], [I, W]]. The gain is Y (X - W^-1)^-1. In discrete time,
    `prior` is the inverse of the predicted error's covariance. The source has 0 for the second Zx, which
    overstates the variances.
    """

    def __init__(self, problem: BackoffProblem) -> None:
        start = problem.first_regulator()
        super().__init__(problem, np.maximum(start.std, 1))
        self.use = pyo.Var(candidates(problem.plant).names, domain=pyo.Binary, initialize=1)
        self.sequence = Sequence(start.L, start.std)
        self.offer_to_user(self.sequence.penalty)
        self.move(start.L, start.std)
        self._seal("use")
        self._searched_by = "sosc_backoff"

    def move(self, L: Array, std: Array, margin: float = 1e-7) -> None:
        """State the SDP about this scaled gain and these standard deviations."""
        p, (nx, nu), s0 = self.problem, self.problem.B.shape, np.maximum(std, 1e-4)
        A, B, G, C, Zx, self._size = balanced(p, L, margin)
        self.del_component("loop")
        self.loop = loop = pyo.Block()

        X = loop.X = MatrixVar(nx, symmetric=True)
        W = loop.W = MatrixVar(nx, symmetric=True)
        Y = loop.Y = MatrixVar(nu, nx)
        I, flow, information = np.eye(nx), A @ X + B @ Y, C.T @ block_diag(*self.use.values()) @ C
        F, J = block_matrix([[Zx @ X + p.Zu @ Y, Zx]]), block_matrix([[X, I], [I, W]])
        if p.discrete:
            prior = loop.prior = MatrixVar(nx, symmetric=True)
            loop.stationary = LMI(block_matrix([[X - G @ G.T, block_matrix([[flow, A]])], [..., J]]) >> 0)
            loop.prediction = LMI(
                block_matrix([[prior, prior @ A, prior @ G], [..., W, 0], [..., 0, I]]) >> 0
            )
            loop.filter = LMI(W << prior + information)
        else:
            loop.stationary = LMI(as_matrix(flow + flow.T + G @ G.T) << 0)
            loop.filter = LMI(block_matrix([[information - A.T @ W - W @ A, W @ G], [..., I]]) >> 0)
        room = {i: 2 * self.std[i] / (1 + 10 * margin) - s0[i] - p.direct[i] / s0[i] for i in self.std}
        loop.tangent = constraints(
            {i: block_matrix([[room[i], F[i : i + 1, :] / np.sqrt(s0[i])], [..., J]]) >> 0 for i in room}
        )

    def gain(self) -> Array:
        """The solved gain, scaled."""
        X, W, Y = (variable.value for variable in (self.loop.X, self.loop.W, self.loop.Y))
        if not any(use.value > 0.5 for use in self.use.values()):
            return np.zeros(Y.shape)
        return np.asarray(Y @ np.linalg.pinv(X - np.linalg.pinv(W)) / self._size)

    def solved_problem(self) -> BackoffProblem:
        used = [name for name, use in self.use.items() if use.value > 0.5]
        return BackoffProblem(self.problem.plant, self.problem.alpha, used)

    def result(self) -> BackoffSensorsResult:
        """The solved design, checked by a Lyapunov equation."""
        if not self._has_answer():
            raise SolverError("The solution has fractional `use`, so it is no set of sensors.")
        if isinstance(design := self.sequence.result(), BackoffSensorsResult):
            return design
        rank = pd.RangeIndex(1, 2, name="rank")
        ranking = pd.DataFrame([(design.measurements, design.loss)], rank, ["selected", "loss"])
        return BackoffSensorsResult(
            **{each.name: getattr(design, each.name) for each in fields(design)}, ranking=ranking
        )

    def _has_answer(self) -> bool:
        return are_whole(use.value for use in self.use.values())

    def _missing(self, name: str) -> str | None:
        hint = "sensor_choice has no L. Choose the sensors first; convex_concave(measurements=...) has one."
        return hint if name == "L" else None

    @classmethod
    def _needs_solve(cls) -> bool:
        return True
