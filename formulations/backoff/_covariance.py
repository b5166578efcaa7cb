"""The variances that a gain can give the outputs, as LMIs."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock

from sosc_pyomo.analysis.backoff.problem import BackoffProblem
from sosc_pyomo.analysis.dynamics.riccati import covariance
from sosc_pyomo.analysis.dynamics.stability import decay
from sosc_pyomo.modeling import LMI, MatrixVar, trace
from sosc_pyomo.plants.labelled import Array


class CovarianceBlock(ScalarBlock):
    """With S = [[X, Y'], [Y, U]] >> 0 as the covariance of [x; u], and the gain Y X^-1:

        A X + B Y + (A X + B Y)' + W << 0,  or  [A B] S [A B]' + W << X  in discrete time,
        variance[i] = ([Zx Zu] S [Zx Zu]')[i, i] + floor[i], over `sizes[i]`.

    The coordinates are those in which the stabilizing gain `around` is zero and has X near the identity,
    since optimal gains are high and their loops stiff. `margin` is extra noise that makes the LMI strict.
    """

    def __init__(self, problem: BackoffProblem, around: Array, sizes: Array, margin: float) -> None:
        super().__init__(concrete=True)
        p, (nx, nu) = problem, problem.B.shape
        closed = p.A + p.B @ around
        rates = decay(closed, p.discrete)
        X0 = covariance(closed, p.W + 1e-7 * rates.min() * np.eye(nx), p.discrete)
        values, vectors = np.linalg.eigh(X0 if X0 is not None and X0.any() else np.eye(nx))
        T = vectors * np.sqrt(np.maximum(values, 1e-8 * values[-1]))
        inverse = np.linalg.inv(T)
        A, B, W = inverse @ closed @ T, inverse @ p.B, inverse @ p.W @ inverse.T
        speed = np.ones(nx) if p.discrete else 1 / np.sqrt(np.maximum(abs(np.diag(A)), rates.min()))
        Zx, Zu = (p.Zx + p.Zu @ around) @ T / np.sqrt(sizes)[:, None], p.Zu / np.sqrt(sizes)[:, None]
        effect = abs(np.vstack([speed[:, None] ** 2 * B, Zu[p.bounded]])).max(axis=0, initial=0.0)
        unit = 1 / np.where(effect > 0, effect, 1.0)
        self._around, self._unit, self._inverse = around, unit, inverse

        S = self.S = MatrixVar(nx + nu, symmetric=True)
        AB, D = np.hstack([A, B * unit]), np.diag(speed)
        change = AB @ S @ AB.T - S[:nx, :nx] if p.discrete else AB @ S[:, :nx] + S[:nx, :] @ AB.T
        self.is_covariance = LMI(S >> 0)
        self.stationary = LMI(D @ (change + (W + W.T) / 2) @ D << 0, margin=margin)
        # Where no bound limits an input, the best gain is infinite. This keeps a step toward it finite.
        self.near = pyo.Constraint(expr=trace(S) / (1e4 * (nx + nu)) <= 1)
        Z = np.hstack([Zx, Zu * unit])
        variances: dict[int, Any] = {
            i: trace(Z[[i]] @ S @ Z[[i]].T) + p.floor[i] / sizes[i]
            for i in np.flatnonzero(p.bounded).tolist()
        }
        self.variance = pyo.Expression(list(variances), rule=variances)

    def gain(self) -> Array:
        """The solved gain, in the problem's units."""
        S, nx = self.S.value, len(self._inverse)
        step = np.linalg.lstsq(S[:nx, :nx], S[:nx, nx:])[0].T
        return np.asarray(self._around + self._unit[:, None] * step @ self._inverse)
