"""An optimum made exact and checked: its active limits, their multipliers, and its curvature."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.errors import InputError, SolverError, listing
from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.modeling.descent import descend, newton, step_length
from sosc_pyomo.modeling.reduced_step import FLAT, Quadratic
from sosc_pyomo.modeling.smooth import SmoothProgram
from sosc_pyomo.modeling.sparse_lu import Singular, SparseLU, taking_part
from sosc_pyomo.modeling.tangents import TOUCHING, Tangents, tangent_at

_MOST_STEPS = 20


class NotRegular(InputError):
    """The equations are singular at the point `x`."""

    def __init__(self, message: str, x: Array | None = None) -> None:
        super().__init__(message)
        self.x = x


class NotStrict(InputError):
    """The point meets the first-order conditions, but not the second-order ones."""


@dataclass(frozen=True)
class Optimum:
    """A strict local minimum. `active` and `weak` are limits, given as rows of the program.

    `repeats` has, for each active limit, the other rows that say the same. A weak limit is reached but has
    no multiplier. `moves` spans the moves of x that keep the equations, and `free` those that keep the
    active limits too. `forced` is one move that keeps both for each parameter. `multipliers` has an entry
    for each row. `tangent` is the same point as a stack of one. `cost_size` is how much the cost changes
    when a variable changes by its size.
    """

    tangent: Tangents
    multipliers: Array
    active: list[int]
    repeats: Mapping[int, list[int]]
    weak: list[int]
    free: Array
    forced: Array
    cost_size: float

    @property
    def x(self) -> Array:
        return np.asarray(self.tangent.x[0])

    @property
    def size(self) -> Array:
        """The magnitude of each variable."""
        return np.asarray(self.tangent.size[0])

    @property
    def moves(self) -> Array:
        return np.asarray(self.tangent.Z[0])

    def independent_variables(self, preference: Array) -> list[int]:
        """One variable for each free move, such that together they determine x. Large weights win."""
        moves = (self.free / self.size[:, None]).T * preference
        return sorted(linalg.qr(moves, mode="r", pivoting=True)[1][: len(moves)].tolist())


def settle(program: SmoothProgram, here: Tangents, deadline: float = np.inf) -> Tangents | None:
    """A feasible point near this one with no higher cost, and optimal if possible. None without one."""
    optimum, converged = newton(program, here, minimize=True)
    # Full steps may leave for another valley. One that stays is kept even at a saddle, which is then named.
    if converged[0] and step_length(here, optimum.x - here.x)[0] < 1e-3:
        return optimum
    restored, is_feasible = newton(program, here, minimize=False)
    if is_feasible[0] and not (converged[0] and optimum.is_optimal[0] and optimum.cost <= restored.cost):
        return descend(program, restored, deadline)
    return optimum if converged[0] else None


def polish(program: SmoothProgram, x: Array, p: Array) -> Optimum:
    """The optimum near a solver's answer x, to full precision."""
    here = tangent_at(program, x, p)
    return certify(program, settle(program, here) or here)


def certify(program: SmoothProgram, here: Tangents) -> Optimum:
    """Take the last Newton steps, and raise an error that names the cause unless they end at an `Optimum`."""
    _require_regular(program, here)
    here = here.moved(program, here.x, here.p, here.named_limits(program))
    previous, cost = np.inf, Quadratic(program, here)
    before = cost.curvatures
    for taken in range(_MOST_STEPS):
        step = cost.step()
        move = here.step(step.q)
        length = step_length(here, move)[0]
        if length < 1e-3 or not cost.is_finite[0]:
            _require_minimum(program, here, cost)
        # Rounding sets a floor under the steps of an ill-conditioned model.
        has_ended = taken and (length < 1e-14 or 0.9 * previous < length < 10 * TOUCHING)
        # Where the cost is as flat as u^4, the steps get short too, but the curvature keeps falling.
        if has_ended and np.allclose(cost.curvatures[0, :1], before[0, :1], rtol=0.1, atol=0):
            if here.is_violated(step.q).any():
                break
            return _optimum(program, here, cost)
        if not step.exists[0] or length > 1e-3:
            break
        here, previous, before = (
            here.moved(program, here.x + move, here.p, step.held),
            length,
            cost.curvatures,
        )
        here.held = here.named_limits(program)
        cost = Quadratic(program, here)
    if broken := np.flatnonzero(here.is_violated(step.q)[0]).tolist():
        names = [program.rows[program.n_equations + row] for row in broken]
        raise SolverError(f"No point near the solver's answer keeps {listing(names)}. Check these limits.")
    raise SolverError(
        "Newton's method does not settle at the solver's answer, so that is no strict, smooth minimum. "
        f"The cost is flattest along {listing(_flattest(program, here, cost), 5)}; look there for "
        "a cost without curvature, or a kink such as abs()."
    )


def _optimum(program: SmoothProgram, here: Tangents, cost: Quadratic) -> Optimum:
    m, Z, size = program.n_equations, here.Z[0], here.size[0]
    slots = np.flatnonzero(here.held[0] >= 0)
    slots = slots[np.argsort(here.held[0, slots])]
    held, normals, inverse = here.held[0, slots], here.normals[0, :-1], cost.inverse[0][:, slots]
    count = Z.shape[1] - len(held)
    free, W = cost.directions[0][:, :count], cost.W[0]

    by_p = program.by_parameters(here.x[0], here.p[0])
    if not np.isfinite(by_p[[*range(m), *(m + held)]]).all():
        _refuse_infinite(program, ~np.isfinite(by_p).all(axis=1))
    residuals = np.vstack([-by_p[:m] / here.factored_unit[0][:, None], np.zeros((Z.shape[1], by_p.shape[1]))])
    move = here.factored_size[0][:, None] * here.factors[0](residuals, False) if residuals.size else residuals
    move -= Z @ ((Z / size[:, None]).T @ (move / size[:, None]))
    of_limits = program.pattern.matrix(here.entries[0])[m:]
    forced = move - Z @ inverse @ ((by_p[m:] + of_limits @ move)[held] / here.length[0, held, None])

    # A limit's price over its stiffness is how far the optimum would move if the limit were removed.
    release = inverse - (free / cost.curvatures[0, :count]) @ free.T @ W @ inverse
    stiffness = np.abs(np.einsum("ij,ij->j", release, W @ release))
    pressure = cost.prices[0, slots] / np.maximum(stiffness, 1e-3 * here.cost_slope()[0] + TINY)
    # A limit that is reached does no harm if holding the active ones keeps it where it is.
    drift, scale = (
        by_p[m:] + of_limits @ forced,
        np.abs(by_p[m:]) + here.unit[0, m:, None] * _largest(forced, size),
    )
    is_implied = (np.abs(normals @ free) < TOUCHING).all(axis=1) & (np.abs(drift) <= TOUCHING * scale).all(
        axis=1
    )
    is_weak = (here.length[0] > 0) & (here.gap[0, :-1] < TOUCHING) & ~is_implied
    is_weak[held] = pressure < TOUCHING
    repeats = {
        m + limit: [
            m + other
            for other in np.flatnonzero(here.same_limits(np.array([limit]))[0] & is_implied).tolist()
            if other != limit
        ]
        for limit in held.tolist()
    }
    here.is_optimal[0] = True
    return Optimum(
        tangent=here,
        multipliers=cost.multipliers[0],
        active=list(repeats),
        repeats=repeats,
        weak=(m + np.flatnonzero(is_weak)).tolist(),
        free=Z @ free,
        forced=forced,
        cost_size=float(cost.size[0]),
    )


def _largest(moves: Array, size: Array) -> Array:
    return np.asarray(np.abs(moves / size[:, None]).max(axis=0))


def _require_regular(program: SmoothProgram, here: Tangents) -> None:
    f, c, _, gradient, entries = program.first_order(here.x, here.p)
    if not np.isfinite(f.sum() + gradient.sum()):
        raise InputError("The objective has no finite value or derivative at the optimum.")
    if (is_infinite := ~np.isfinite(c + program.pattern.row_sums(entries))[0]).any():
        _refuse_infinite(program, is_infinite)
    m, n = program.n_equations, here.x.shape[1]
    equations = program.pattern.matrix(entries[0])[:m] @ sparse.diags_array(here.size[0])
    border = sparse.csr_array(np.random.default_rng(0).standard_normal((n - m, n)))
    try:
        SparseLU(sparse.vstack([equations, border]))
    except Singular as singular:
        raise NotRegular(
            "The Jacobian is singular at the optimum: these equations are not independent: "
            f"{listing(taking_part(singular.rows[:m], program.rows), 5)}. "
            "Remove one that follows from the others, or that loses its slope here, as those of an empty "
            "stream do.",
            here.x[0],
        ) from None


def _refuse_infinite(program: SmoothProgram, is_infinite: Any) -> None:
    names = [program.rows[row] for row in np.flatnonzero(is_infinite)]
    raise InputError(f"{listing(names)} has no finite value or derivative at the optimum.")


def _require_minimum(program: SmoothProgram, here: Tangents, cost: Quadratic) -> None:
    if not cost.is_finite[0]:
        _require_regular(program, here)
        direction = np.append(here.size[0], 0 * here.p[0])[None, :, None]
        bent = program.curvature(here.x, here.p, np.nan_to_num(cost.multipliers), direction)[0, :, 0]
        names = [name for name, entry in zip(program.variables, bent, strict=False) if not np.isfinite(entry)]
        raise InputError(f"The second derivative in {listing(names)} is not finite at the optimum.")
    if not cost.is_convex[0]:
        raise NotStrict(
            "The reduced Hessian is indefinite: the solver stopped at a saddle point or a maximum, where the "
            f"cost falls along {listing(_flattest(program, here, cost), 5)}. Start these variables from "
            "other values."
        )
    if (cost.curvatures[0] <= FLAT * cost.size[0]).any():
        raise NotStrict(
            "The reduced Hessian is singular: the cost does not change along "
            f"{listing(_flattest(program, here, cost), 5)}, so the optimum is not unique. Fix one of these, "
            "or add the equation or cost that determines it."
        )


def _flattest(program: SmoothProgram, here: Tangents, cost: Quadratic) -> list[str]:
    move = here.Z[0] @ cost.directions[0, :, 0] if here.Z.size else here.correction[0]
    names = taking_part(move / here.size[0], program.variables, 0.1)
    # In a flowsheet the short names are those of a unit's own settings.
    return sorted(names, key=len)
