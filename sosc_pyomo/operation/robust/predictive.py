"""Model predictive control from an inferential filter."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from sosc_pyomo.analysis.matrices import principal_axes
from sosc_pyomo.errors import InputError, require_count
from sosc_pyomo.operation.mpc import LinearMPC
from sosc_pyomo.operation.robust.estimator import Estimator
from sosc_pyomo.operation.robust.interface import InferentialController
from sosc_pyomo.operation.robust.model import Prediction
from sosc_pyomo.plants import limits
from sosc_pyomo.plants.labelled import Array, Data, Mask
from sosc_pyomo.plants.mpc_problem import MPCProblem
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice, by_class


class InferentialMPC(InferentialController):
    """A model predictive controller on a filter's estimate.

    The moves over `control_horizon` steps that minimize the cost over `horizon` steps.

    The other inputs make up for a failed one.

    Parameters
    ----------
    estimator
        The filter that predicts the outputs.
    horizon, control_horizon
        The steps over which the cost is summed, and over which the inputs move.
    move_weight, output_weight
        The weights on the inputs' moves and on the outputs' errors.
    u_min, u_max
        The inputs' limits.
    max_move
        A hard limit on the size of a move. The inputs' limits are hard too.
    z_min, z_max
        Soft limits on the outputs.
    solver
        With "auto", the QP is solved only when the unconstrained plan, du = -`gain` X at its first step,
        breaks a limit.
    time_limit
        The seconds for each QP.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.DynamicPlant(A=-0.1, B=0.1, Bd=0.1, C=1, Cz=1)
    >>> estimator = sp.KalmanFilter(plant, dt=1.0, Wn=0.1)
    >>> controller = sp.InferentialMPC(estimator, horizon=20, move_weight=1, max_move=0.2)
    >>> run = sp.simulate_inferential(plant, controller, steps=150, disturbance=1)
    >>> bool(abs(run.offset).max() < 1e-3)
    True
    """

    def __init__(
        self,
        estimator: Estimator,
        *,
        horizon: int,
        move_weight: Data,
        control_horizon: int | None = None,
        output_weight: Data = 1.0,
        u_min: Data | None = None,
        u_max: Data | None = None,
        max_move: Data | None = None,
        z_min: Data | None = None,
        z_max: Data | None = None,
        solver: SolverChoice = "auto",
        time_limit: float | None = None,
    ) -> None:
        super().__init__(estimator, output_weight, move_weight, u_min, u_max)
        self._horizon = p = require_count("horizon", horizon, 1)
        self._moves = m = require_count(
            "control_horizon", p if control_horizon is None else control_horizon, 1
        )
        if m > p:
            raise InputError(f"control_horizon is {m}, and cannot exceed the horizon of {p}.")
        self._max_move = limits.limit("max_move", max_move, self._u, np.inf)
        if (self._max_move < 0).any():
            raise InputError("max_move is the largest size of a move, so it cannot be negative.")
        self._z_min = limits.limit("z_min", z_min, self._z, -np.inf)
        self._z_max = limits.limit("z_max", z_max, self._z, np.inf)
        limits.require_ordered("z", self._z_min, self._z_max, self._z)
        self._solver, self._always_solve = solver, bool(by_class(solver))
        self._time_limit = SolveOptions(time_limit).time_limit

        model, powers = estimator.prediction, [estimator.prediction.C]
        for _ in range(p):
            powers.append(powers[-1] @ model.Phi)
        steps = [power @ model.Gamma for power in powers[:-1]]
        self._free = np.vstack(powers[1:])
        self._forced = np.block(
            [[steps[k - j] if k >= j else 0 * steps[0] for j in range(m)] for k in range(p)]
        )
        if not self._forced.any():
            raise InputError(f"No input reaches an output within the horizon of {p} steps. Make it longer.")
        Q, R = np.kron(np.eye(p), principal_axes(self._Q).T), np.kron(np.eye(m), principal_axes(self._R).T)
        self._plan = np.linalg.pinv(np.vstack([Q @ self._forced, R]))[:, : len(Q)] @ Q @ self._free
        self.gain = self._plan[: len(self._u)]

        # Over the horizon, the predicted outputs are a state too. The QP gets the sparser of the two models.
        nz, ahead = len(self._z), np.vstack(powers)
        shift = np.eye(len(ahead), k=nz)
        shift[-nz:, -nz:] = np.eye(nz)
        by_outputs = Prediction(shift, ahead @ model.Gamma, np.eye(nz, len(ahead)), ahead @ model.level)
        choices = (model, np.eye(len(model.Phi))), (by_outputs, ahead)
        self._model, self._coordinates = min(choices, key=lambda choice: _entries(choice[0]))

    @cached_property
    def _qp(self) -> LinearMPC:
        """The moves are the inputs, and the inputs themselves are further states."""
        model, I = self._model, np.eye(len(self._u))
        Q = block_diag(model.C.T @ self._Q @ model.C, 0 * I)
        hard = [f"input {name}" for name in self._u.names]
        problem = MPCProblem(
            A=block_diag(model.Phi, I),
            B=np.vstack([model.Gamma, I]),
            Zx=block_diag(model.C, I),
            Q=Q,
            R=self._R,
            terminal=Q,
            horizon=self._horizon,
            control_horizon=self._moves,
            tail="reference",
            u_min=-self._max_move,
            u_max=self._max_move,
            z_min=np.append(self._z_min, self._u_min),
            z_max=np.append(self._z_max, self._u_max),
            outputs=[*(f"output {name}" for name in self._z.names), *hard],
            hard=hard,
        )
        return LinearMPC(problem, solver=self._solver, time_limit=self._time_limit)

    def _next_input(self, state: Array, targets: Array, u: Array, stuck: Mask) -> Array:
        level = self.estimator.prediction.level @ targets[0]
        if not self._always_solve and not stuck.any():
            moves = -(self._plan @ (state - level)).reshape(self._moves, -1)
            inputs = u + moves.cumsum(axis=0)
            outputs = (self._free @ state + self._forced @ moves.ravel()).reshape(self._horizon, -1)
            if (
                (abs(moves) <= self._max_move).all()
                and ((self._u_min <= inputs) & (inputs <= self._u_max)).all()
                and ((self._z_min <= outputs) & (outputs <= self._z_max)).all()
            ):
                return np.asarray(inputs[0])
        # An input that is beyond its limit must come back only as fast as it can move.
        reach = np.where(stuck, 0.0, self._max_move)
        low, high = np.minimum(self._u_min, u + reach), np.maximum(self._u_max, u - reach)
        move = self._qp.move(
            np.append(self._coordinates @ state, u),
            x_ref=np.append(self._coordinates @ level, 0 * u),
            u_min=-reach,
            u_max=reach,
            z_min=np.append(self._z_min, np.where(stuck, -np.inf, low)),
            z_max=np.append(self._z_max, np.where(stuck, np.inf, high)),
        )
        return np.asarray(np.clip(u + move, low, high))


def _entries(model: Prediction) -> int:
    return int(np.count_nonzero(model.Phi) + np.count_nonzero(model.Gamma))
