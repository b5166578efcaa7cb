"""A nonlinear program in the form that its optimality conditions use, with exact sparse derivatives."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from sosc_pyomo.modeling.casadi_bridge import Program, flat
from sosc_pyomo.modeling.conic import Array


class SmoothProgram:
    """Minimize f(x, p) subject to c(x, p) = 0 in the first `n_equations` rows, and c <= 0 in the rest.

    The rows of the `original` Program are equations (= 0) followed by limits (<= 0). Its finite
    bounds become further limits, named like "P <= 400". Derivatives are with respect to (x, p).
    """

    def __init__(self, program: Program, variables: Sequence[str]) -> None:
        self.original, self.variables = program, tuple(variables)
        self.n_equations = int(np.isfinite(program.row_lower).sum())
        self.floors = np.flatnonzero(np.isfinite(program.lower)).tolist()
        self.ceilings = np.flatnonzero(np.isfinite(program.upper)).tolist()
        self.rows = (
            *program.row_names,
            *(f"{variables[j]} >= {program.lower[j]:.10g}" for j in self.floors),
            *(f"{variables[j]} <= {program.upper[j]:.10g}" for j in self.ceilings),
        )
        x, p = program.function.sx_in()
        f, g = program.function(x, p)
        below, above = casadi.DM(program.lower) - x, x - casadi.DM(program.upper)
        c = casadi.vertcat(g, below[self.floors, 0], above[self.ceilings, 0])
        both = casadi.vertcat(x, p)
        multipliers, direction = casadi.SX.sym("m", c.numel()), casadi.SX.sym("v", both.numel())
        slope = casadi.gradient(f + casadi.dot(multipliers, c), both)
        self.values = casadi.Function("values", [x, p], [f, c])
        self._first = casadi.Function(
            "first", [x, p], [c, casadi.gradient(f, both), casadi.jacobian(c, both)]
        )
        self._second = casadi.Function(
            "second", [x, p, multipliers, direction], [casadi.jtimes(slope, both, direction)]
        )

    def first_order(self, x: Array, p: Array) -> tuple[Array, Array, Any]:
        """c, the gradient of f, and the sparse Jacobian of c."""
        c, gradient, jacobian = self._first(x, p)
        return flat(c), flat(gradient), as_sparse(jacobian)

    def curvature(self, x: Array, p: Array, multipliers: Array, directions: Array) -> Array:
        """The Hessian of f + multipliers' c, times the columns of `directions`."""
        at = [casadi.DM(part) for part in (x, p, multipliers)]
        columns = [flat(self._second(*at, direction)) for direction in directions.T]
        return np.array(columns).reshape(directions.T.shape).T


def as_sparse(matrix: Any) -> Any:
    """A CasADi result as a SciPy array in compressed rows."""
    pattern = matrix.sparsity()
    entries = (np.array(matrix.nonzeros(), dtype=float), pattern.row(), pattern.colind())
    return sparse.csc_array(entries, shape=matrix.shape).tocsr()
