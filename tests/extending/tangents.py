"""Selection as a MILP: the average loss is convex in `use`, so its tangents bound it from below."""

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.formulations.selection import SelectionBlock
from sosc_pyomo.modeling import dot


class Tangents(SelectionBlock):
    """The loss is trace(K' M^-1 K), with M = P + sum_j use_j a_j a_j'. Wn must be diagonal and positive."""

    method = "tangents"

    def __init__(self, plant, n=None, **rules):
        super().__init__(plant, n, **rules)
        gain = np.linalg.solve(np.linalg.cholesky(plant.Juu), plant.Gy.T).T
        self.a = np.hstack([gain, plant.FWd]) / plant.Wn[:, None]
        self.P = np.diag([0.0] * plant.nu + [1.0] * plant.nd)
        self.K = np.eye(len(self.P), plant.nu) / np.sqrt(2)
        # Solvers need numbers near 1, so the unit is the loss with every measurement.
        self.unit = np.vdot(self.K, np.linalg.solve(self.P + self.a.T @ self.a, self.K))
        self.level = pyo.Var(bounds=(1, None))
        self.loss = pyo.Expression(expr=self.unit * self.level)
        self.tangents = pyo.ConstraintList()
        self.seen = []

    def refine(self):
        """Add the tangent at the subset just found. A subset that is found twice is the optimum."""
        if self.last_solve.infeasible or self.chosen() in self.seen:
            return False
        self.seen.append(self.chosen())
        a = self.a[self.chosen()]
        # The row holds for any X. The ridge keeps X finite where the subset misses an input.
        X = np.linalg.solve(self.P + a.T @ a + 1e-6 / self.unit * self.K @ self.K.T, self.K)
        height = (2 * np.vdot(self.K, X) - np.vdot(X, self.P @ X)) / self.unit
        slopes = np.minimum(np.square(self.a @ X).sum(axis=1) / self.unit, height)
        self.tangents.add(self.level >= height - dot(slopes, self.decisions()))
        return True
