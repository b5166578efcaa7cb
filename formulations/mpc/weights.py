"""The weights for which a given gain is the linear-quadratic regulator, as an SDP."""

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.modeling import LMI, Formulation, MatrixVar, block_diag
from sosc_pyomo.plants.labelled import Array


class WeightsBlock(Formulation):
    """Chmielewski and Manthanwar (2004), as in Nabil (2014, Theorem 6.4.1). With H = R + B' P B,

        stage = [[Q, M], [M', R]] = [-L I]' H [-L I] + diag(P, 0) - [A B]' P [A B]

    says that P solves the Riccati equation and L is its gain. Any positive definite stage weight will do,
    and every stabilizing L has one. Minimize `condition`, where I << stage << condition I.
    """

    def __init__(self, A: Array, B: Array, L: Array) -> None:
        super().__init__()
        nx, nu = B.shape
        self.P, self.H = MatrixVar(nx, symmetric=True), MatrixVar(nu, symmetric=True)
        self.condition = pyo.Var(initialize=1.0)
        departure, step, I = np.hstack([-L, np.eye(nu)]), np.hstack([A, B]), np.eye(nx + nu)
        self._stage = (
            departure.T @ self.H @ departure + block_diag(self.P, np.zeros((nu, nu))) - step.T @ self.P @ step
        )
        self.positive = LMI(self._stage >> I)
        self.conditioned = LMI(self._stage << self.condition * I)

    def stage(self) -> Array:
        return np.asarray(self._stage.value, dtype=float)
