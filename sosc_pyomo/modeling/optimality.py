"""A solver's answer made exact: its active constraints, multipliers and second-order conditions.

The equations are eliminated with one sparse LU factorization. What remains has a column for each
degree of freedom, so time and memory grow in proportion to the size of the model. Each variable is
measured in units of its own magnitude.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from sosc_pyomo.errors import InputError, SolverError, listing
from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.modeling.smooth import SmoothProgram
from sosc_pyomo.modeling.sparse_lu import Singular, SparseLU, taking_part

# Distances from a limit, as a share of the variables' magnitudes.
_NEAR, _TOUCHING = 1e-5, 1e-7
_MOST_STEPS = 20


@dataclass(frozen=True)
class Optimum:
    """A strict local minimum. `active` and `weak` are limits, given as rows of the program.

    A weak limit is reached but has no multiplier. `free` spans the moves of x that keep the equations
    and the active limits, and `forced` is one move that keeps them for each parameter. `size` is the
    magnitude of each variable, and `multipliers` has an entry for each row.
    """

    x: Array
    size: Array
    multipliers: Array
    active: list[int]
    weak: list[int]
    free: Array
    forced: Array

    def independent_variables(self, preference: Array) -> list[int]:
        """One variable for each free move, such that together they determine x. Large weights win."""
        moves = (self.free / self.size[:, None]).T * preference
        return sorted(linalg.qr(moves, mode="r", pivoting=True)[1][: len(moves)].tolist())


def polish(program: SmoothProgram, x: Array, p: Array) -> Optimum:
    """Take Newton steps on the optimality conditions from a solver's answer x, to full precision."""
    size, first = program.original.sizes(x), program.n_equations
    here = _Tangent(program, x, p, size)
    active = np.flatnonzero(here.distance < _NEAR).tolist()
    previous, flattest = np.inf, np.ones(len(x))
    for _ in range(_MOST_STEPS):
        prices, free = here.balance(active)
        multipliers = here.multipliers(active, prices)
        bent = here.curvature(multipliers, np.column_stack([here.Z, here.correction]))
        W, pull = bent[:, :-1], here.slope + bent[:, -1]
        inverse = np.linalg.pinv(here.normals[active])
        onto_limits = inverse @ here.distance[active]
        curvatures, directions = np.linalg.eigh(free.T @ W @ free)
        if len(curvatures):
            flattest = here.Z @ free @ directions[:, 0]
            _require_minimum(
                curvatures, np.abs(here.gradient).max(), taking_part(flattest, program.variables)
            )
        compliance = (free @ directions / curvatures) @ (free @ directions).T
        step = here.correction + here.Z @ (onto_limits - compliance @ (pull + W @ onto_limits))
        length = np.abs(step).max()
        # Rounding sets a floor under the steps of an ill-conditioned model.
        if length > 1e-12 and not 0.9 * previous < length < _TOUCHING:
            x, previous = x + size * step, length
            here = _Tangent(program, x, p, size)
            crossed = [row for row in np.flatnonzero(here.distance < -_TOUCHING) if row not in active]
            if crossed:
                active, previous = sorted([*active, int(min(crossed, key=here.distance.__getitem__))]), np.inf
            continue
        # A limit's price over its stiffness is how far the optimum would move if the limit were removed.
        release = inverse - compliance @ W @ inverse
        stiffness = np.abs(np.einsum("ij,ij->j", release, W @ release))
        pressure = prices / np.maximum(stiffness, 1e-3 * np.abs(here.gradient).max() + 1e-300)
        if active and pressure.min() < -_TOUCHING:
            active, previous = [row for row in active if row != active[int(pressure.argmin())]], np.inf
            continue
        weak = {row for row, amount in zip(active, pressure, strict=True) if amount < _TOUCHING}
        weak |= set(np.flatnonzero(here.distance < _TOUCHING).tolist()) - set(active)
        return Optimum(
            x=x,
            size=size,
            multipliers=multipliers,
            active=[first + row for row in active],
            weak=[first + row for row in sorted(weak)],
            free=size[:, None] * (here.Z @ free),
            forced=size[:, None] * here.forced(active),
        )
    raise SolverError(
        "Newton's method does not settle at the solver's answer, so that is no strict, smooth minimum. "
        f"The cost is flattest along {listing(taking_part(flattest, program.variables))}; look there for "
        "a cost without curvature, or a kink such as abs()."
    )


class _Tangent:
    """The program near x, on the surface of its equations: x + size (correction + Z q) for any q.

    The cost rises by slope' q, and limit i is reached at normals[i]' q = distance[i].
    """

    def __init__(self, program: SmoothProgram, x: Array, p: Array, size: Array) -> None:
        self._program, self._x, self._p, self._size = program, x, p, size
        n, m = len(x), program.n_equations
        c, gradient, jacobian = program.first_order(x, p)
        _require_finite(program, c, gradient, jacobian)
        by_x, self._by_p = jacobian[:, :n] @ sparse.diags_array(size), jacobian[:, n:].toarray()
        self.gradient, self._limits = gradient[:n] * size, by_x[m:]
        # Random rows complete the equations to a square matrix, which is regular if they are independent.
        border = np.random.default_rng(0).standard_normal((n - m, n))
        try:
            self._factors = SparseLU(sparse.vstack([by_x[:m], sparse.csr_array(border)]))
        except Singular as singular:
            raise InputError(
                "The Jacobian is singular at the optimum: these equations are not independent: "
                f"{listing(taking_part(singular.rows[:m], program.rows))}. "
                "Remove one that follows from the others, or that loses its slope here."
            ) from None
        self.Z = np.linalg.qr(self._factors.solve(np.vstack([np.zeros((m, n - m)), np.eye(n - m)])))[0]
        self.correction = self._restoring(c[:m, None])[:, 0]
        self.slope = self.Z.T @ self.gradient

        normals = self._limits @ self.Z
        length = np.linalg.norm(normals, axis=1)
        # No degree of freedom moves some limits, such as a bound on a flow that an equation sets to zero.
        movable = length > 1e-11 * np.abs(self._limits).sum(axis=1)
        self._length = np.where(movable, length, 1.0)
        self.normals = normals / self._length[:, None]
        self.distance = np.where(movable, -(c[m:] + self._limits @ self.correction) / self._length, np.inf)

    def balance(self, active: list[int]) -> tuple[Array, Array]:
        """The prices with which the active limits balance the slope, and the moves q that they leave."""
        left, singular, right = linalg.svd(self.normals[active])
        if len(singular) < len(active) or (active and singular[-1] < 1e-9):
            names = [self._program.rows[self._program.n_equations + row] for row in active]
            raise InputError(
                "The Jacobian is singular at the optimum: these active constraints are not independent: "
                f"{listing(taking_part(left[:, -1], names))}. Remove or relax one of them."
            )
        return -left @ (right[: len(active)] @ self.slope / singular), right[len(active) :].T

    def multipliers(self, active: list[int], prices: Array) -> Array:
        of_limits = np.zeros(len(self.distance))
        of_limits[active] = prices / self._length[active]
        remainder = self.gradient + self._limits.T @ of_limits
        remainder -= self.Z @ (self.Z.T @ remainder)
        of_equations = -self._factors.solve_transposed(remainder)[: self._program.n_equations]
        return np.concatenate([of_equations, of_limits])

    def curvature(self, multipliers: Array, moves: Array) -> Array:
        """Z' (Hessian of the Lagrangian) moves."""
        size = self._size[:, None]
        directions = np.vstack([size * moves, np.zeros((len(self._p), moves.shape[1]))])
        bent = self._program.curvature(self._x, self._p, multipliers, directions)[: len(size)]
        if not np.isfinite(bent).all():
            names = [self._program.variables[j] for j in np.flatnonzero(~np.isfinite(bent).all(axis=1))]
            raise InputError(f"The second derivative in {listing(names)} is not finite at the optimum.")
        return np.asarray(self.Z.T @ (size * bent))

    def forced(self, active: list[int]) -> Array:
        m = self._program.n_equations
        move = self._restoring(self._by_p[:m])
        excess = (self._by_p[m:] + self._limits @ move)[active] / self._length[active, None]
        return np.asarray(move - self.Z @ np.linalg.pinv(self.normals[active]) @ excess)

    def _restoring(self, residuals: Array) -> Array:
        """The shortest moves that cancel these residuals of the equations."""
        move = self._factors.solve(np.vstack([-residuals, np.zeros((self.Z.shape[1], residuals.shape[1]))]))
        return np.asarray(move - self.Z @ (self.Z.T @ move))


def _require_finite(program: SmoothProgram, c: Array, gradient: Array, jacobian: sparse.csr_array) -> None:
    broken = [program.rows[row] for row in np.flatnonzero(~np.isfinite(c + abs(jacobian).sum(axis=1)))]
    if broken := broken + ["the objective"] * (not np.isfinite(gradient).all()):
        raise InputError(f"{listing(broken)} has no finite value or derivative at the optimum.")


def _require_minimum(curvatures: Array, slope: float, names: list[str]) -> None:
    zero = 1e-11 * max(np.abs(curvatures).max(), slope)
    if curvatures[0] < -zero:
        raise InputError(
            "The reduced Hessian is indefinite: the solver stopped at a saddle point or a maximum, where the "
            f"cost falls along {listing(names)}. Start these variables from other values."
        )
    if curvatures[0] <= zero:
        raise InputError(
            f"The reduced Hessian is singular: the cost does not change along {listing(names)}, so the "
            "optimum is not unique. Fix one of these, or add the equation or cost that determines it."
        )
