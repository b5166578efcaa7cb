"""The variances that a gain can give the outputs, as LMIs."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock

from sosc_pyomo.analysis.backoff.problem import BackoffProblem
from sosc_pyomo.formulations.backoff._coordinates import whitened
from sosc_pyomo.modeling import LMI, MatrixVar, block_matrix, trace
from sosc_pyomo.modeling.components import constraints, expressions
from sosc_pyomo.plants.labelled import Array


class CovarianceBlock(ScalarBlock):
    """With S = [[X, Y'], [Y, U]] as the covariance of [x; u], and so the gain Y X^-1:

        S >= 0                                                       is_covariance
        A X + B Y + (A X + B Y)' + W <= 0                            stationary
            or in discrete time, [A B] S [A B]' - X + W <= 0
        variance[i] = (Z S Z')[i, i] + floor[i],  Z = [Zx Zu]        variance

    The matrices are `whitened` about the stabilizing gain `around`, and each variance is over `sizes[i]`.
    `margin` is extra noise that makes the LMI strict.
    """

    def __init__(self, problem: BackoffProblem, around: Array, sizes: Array, margin: float) -> None:
        super().__init__(concrete=True)
        c = self._coordinates = whitened(problem, around, sizes)
        (nx, nu), AB, Z, floor = (
            c.B.shape,
            np.hstack([c.A, c.B]),
            np.hstack([c.Zx, c.Zu]),
            problem.floor / sizes,
        )

        S = self.S = MatrixVar(nx + nu, symmetric=True)
        change = AB @ S @ AB.T - S[:nx, :nx] if problem.discrete else AB @ S[:, :nx] + S[:nx, :] @ AB.T
        self.is_covariance = LMI(S >> 0)
        self.stationary = LMI(c.D @ (change + c.W) @ c.D << 0, margin=margin)
        # Where no bound limits an input, the best gain is infinite. This keeps a step toward it finite.
        self.near = pyo.Constraint(expr=trace(S) / (1e4 * (nx + nu)) <= 1)
        self.variance = expressions({i: trace(Z[[i]] @ S @ Z[[i]].T) + floor[i] for i in _bounded(problem)})

    def gain(self) -> Array:
        """The solved gain, in the problem's units."""
        S, nx = self.S.value, len(self._coordinates.T)
        return self._coordinates.gain(np.linalg.lstsq(S[:nx, :nx], S[:nx, nx:])[0].T)


class ExplicitGainBlock(ScalarBlock):
    """The same where the gain is itself a variable, which goes the `share` of the way from `around` to L.

    With K for that step, the products of K and X are bounded by convex terms that are exact at K = 0 and X =
    I (Tran Dinh et al. 2012). So every solution is a design. With M = B K and c_i = (Zx + Zu K)[i]:

        A X + M + (A X + M)' + W + N N' / 2 <= 0,  N = M D + (X - I) D^-1       stationary
            or in discrete time, (A + M) (2 I - X)^-1 (A + M)' - X + W <= 0
        variance[i] >= c_i (2 I - X)^-1 c_i' + floor[i]                         covers
    """

    def __init__(
        self, problem: BackoffProblem, around: Array, sizes: Array, margin: float, L: MatrixVar, share: float
    ) -> None:
        super().__init__(concrete=True)
        c = self._coordinates = whitened(problem, around, sizes)
        I, floor = np.eye(len(c.T)), problem.floor / sizes
        K = self._step = np.diag(share / c.unit) @ (L - around) @ c.T
        X = self.X = MatrixVar(len(I), symmetric=True)
        M = c.B @ K
        stationary: list[list[Any]]

        if problem.discrete:
            stationary = [[X - c.W - margin * I, c.A + M], [..., 2 * I - X]]
        else:
            change, N = c.A @ X + M, M @ c.D + (X - I) @ np.linalg.inv(c.D)
            stationary = [[-c.D @ (change + change.T + c.W) @ c.D - margin * I, c.D @ N], [..., 2 * I]]
        self.is_covariance = LMI(X >> margin * I)
        self.stationary = LMI(block_matrix(stationary) >> 0)
        self.variance = pyo.Var(_bounded(problem))
        self.covers = constraints(
            {
                i: block_matrix([[variance - floor[i], c.Zx[[i]] + c.Zu[[i]] @ K], [..., 2 * I - X]]) >> 0
                if c.Zu[i].any()
                else variance >= trace(c.Zx[[i]] @ X @ c.Zx[[i]].T) + floor[i]
                for i, variance in self.variance.items()
            }
        )

    def gain(self) -> Array:
        return self._coordinates.gain(self._step.value)


def _bounded(problem: BackoffProblem) -> list[int]:
    return list(np.flatnonzero(problem.bounded).tolist())
