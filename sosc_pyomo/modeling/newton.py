"""Newton's method on a compiled system of equations, for solving it at many parameter values."""

from typing import Any

import casadi
import numpy as np
from scipy import sparse

from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.modeling.sparse_lu import MOST_DENSE, Singular, SparseLU

CONVERGED = 1e-9
_MOST_STEPS = 12
_SMALLEST_STRIDE = 1e-3


def compile_system(residual: Any, z: Any, q: Any, extra: Any) -> Any:
    """The CasADi function that `Equations` evaluate. It pickles, whereas they do not."""
    outputs = [casadi.densify(residual), casadi.jacobian(residual, z), casadi.densify(extra)]
    return casadi.Function("system", [z, q], outputs)


class Equations:
    """Equations residual(z, q) = 0 in unknowns z of size about 1, and other values `extra`.

    `evaluate` writes into the same arrays each time, so each thread needs its own System.
    """

    def __init__(self, function: Any) -> None:
        self._z, self._q = (np.zeros(function.nnz_in(k)) for k in range(2))
        self.residual, self._entries, self.extra = (np.zeros(function.nnz_out(k)) for k in range(3))
        self._where = tuple(np.array(part, dtype=int) for part in function.sparsity_out(1).get_triplet())
        self._buffer, self._run = function.buffer()
        for k, argument in enumerate((self._z, self._q)):
            self._buffer.set_arg(k, argument.data)
        for k, result in enumerate((self.residual, self._entries, self.extra)):
            self._buffer.set_res(k, result.data)

    def evaluate(self, z: Array, q: Array) -> bool:
        """Whether the equations and their derivatives are finite here."""
        self._z[:], self._q[:] = z, q
        self._run()
        return bool(np.isfinite(self.residual).all() and np.isfinite(self._entries).all())

    def dense_jacobian(self) -> Array:
        jacobian = np.zeros((len(self.residual), len(self._z)))
        jacobian[self._where] = self._entries
        return jacobian

    def follow(self, z: Array, origin: Array, q: Array) -> Array | None:
        """The solution at q on the branch through (z, origin), or None if the branch ends before q."""
        reached, stride = 0.0, 1.0
        while reached < 1:
            goal = min(reached + stride, 1.0)
            found = self._converge(z, q if goal == 1 else origin + goal * (q - origin))
            if found is not None:
                z, reached, stride = found, goal, 1.5 * (goal - reached)
            elif (stride := (goal - reached) / 2) < _SMALLEST_STRIDE * max(reached, _SMALLEST_STRIDE):
                return None
        return z if self.evaluate(z, q) else None

    def _converge(self, z: Array, q: Array) -> Array | None:
        previous = np.inf
        for _ in range(_MOST_STEPS):
            if not self.evaluate(z, q):
                return None
            try:
                if len(z) <= MOST_DENSE:
                    step = np.linalg.solve(self.dense_jacobian(), self.residual)
                else:
                    jacobian = sparse.coo_array((self._entries, self._where), shape=(len(z), len(z)))
                    step = SparseLU(jacobian).solve(self.residual)
            except (np.linalg.LinAlgError, Singular):
                return None
            z, length = z - step, np.abs(step).max()
            if length < CONVERGED:
                return z
            # Steps that do not shrink fast may lead to another branch, unless they are only rounding.
            if not length < previous / 2:
                return z if length < 100 * CONVERGED else None
            previous = length
        return None
