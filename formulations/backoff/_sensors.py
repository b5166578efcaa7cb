"""Back-off with a Kalman filter and the choice of its sensors, as a mixed-integer SDP."""

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.backoff.problem import BackoffProblem, candidates, confidence
from sosc_pyomo.analysis.dynamics.riccati import covariance
from sosc_pyomo.analysis.dynamics.stability import decay
from sosc_pyomo.formulations.backoff.tangents import TangentBlock
from sosc_pyomo.modeling import LMI, MatrixVar, block_diag, block_matrix
from sosc_pyomo.modeling.conic import square_root
from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.plants.labelled import Array, Data


def sensor_choice(
    plant: BackoffPlant, *, alpha: Data | None = None, probability: Data | None = None
) -> "SensorChoiceBlock":
    """The model that `sp.back_off_sensors` solves. Minimize `loss`, with your rows on `use[name]`."""
    return SensorChoiceBlock(BackoffProblem(plant, confidence(plant, alpha, probability), plant.measurements))


class SensorChoiceBlock(TangentBlock):
    """Nabil (2014, eq. 7.6). X is the covariance of the state, and W the inverse of that of its error.

        variance[i] >= F J^-1 F'  with  F = [Zx X + Zu Y, Zx][i]  and  J = [[X, I], [I, W]]

    The source has 0 for the second Zx, which overstates the variances. The gain is Y (X - W^-1)^-1.
    """

    def __init__(self, problem: BackoffProblem) -> None:
        start = problem.first_regulator()
        super().__init__(problem, start.std)
        self.use = pyo.Var(candidates(problem.plant).names, domain=pyo.Binary, initialize=1)
        self.move(start.L, start.std)

    def solved_problem(self) -> BackoffProblem:
        used = [name for name, use in self.use.items() if use.value > 0.5]
        return BackoffProblem(self.problem.plant, self.problem.alpha, used)

    def move(self, L: Array, std: Array, margin: float = 1e-7) -> None:
        p, (nx, nu), s0 = self.solved_problem(), self.problem.B.shape, np.maximum(std, 1e-4)
        closed, I = p.A + p.B @ L, np.eye(nx)
        size = np.sqrt(np.diag(np.asarray(covariance(closed, p.noise + 1e-6 * I, p.discrete))))
        rate = 1.0 if p.discrete else float(np.sqrt(decay(closed, False).max() * decay(closed, False).min()))
        A, B = p.A * size / size[:, None] / rate, p.B / size[:, None] / rate
        G = square_root(p.noise / np.outer(size, size) / rate + margin * I).T
        C, Zx = p.sensitivity() * size / np.sqrt(rate), p.Zx * size
        self._size = size

        self.del_component("loop")
        self.loop = loop = pyo.Block()
        loop.X, loop.W, loop.Y = (
            MatrixVar(nx, symmetric=True),
            MatrixVar(nx, symmetric=True),
            MatrixVar(nu, nx),
        )
        X, W, Y = loop.X, loop.W, loop.Y
        J, flow = block_matrix([[X, I], [I, W]]), A @ X + B @ Y
        information = C.T @ block_diag(*self.use.values()) @ C
        if p.discrete:
            prior = loop.prior = MatrixVar(nx, symmetric=True)
            step = block_matrix([[flow, A]])
            loop.stationary = LMI(block_matrix([[X - G @ G.T, step], [..., J]]) >> 0)
            predicted = block_matrix([[prior, prior @ A, prior @ G], [..., W, 0], [..., 0, I]])
            loop.prediction, loop.filter = LMI(predicted >> 0), LMI(W << prior + information)
        else:
            loop.stationary = LMI(flow + flow.T + G @ G.T << 0)
            loop.filter = LMI(block_matrix([[information - A.T @ W - W @ A, W @ G], [..., I]]) >> 0)
        loop.tangent = pyo.ConstraintList()
        for i, std_i in self.std.items():
            F = block_matrix([[Zx[[i]] @ X + p.Zu[[i]] @ Y, Zx[[i]]]]) / np.sqrt(s0[i])
            room = 2 * std_i / (1 + 10 * margin) - s0[i] - p.direct[i] / s0[i]
            loop.tangent.add(block_matrix([[room, F], [..., J]]) >> 0)

    def gain(self) -> Array:
        X, W, Y = (variable.value for variable in (self.loop.X, self.loop.W, self.loop.Y))
        return np.asarray(Y @ np.linalg.pinv(X - np.linalg.pinv(W)) / self._size)
