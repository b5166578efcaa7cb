"""A program near some points, reduced to its few degrees of freedom by one LU factorization at each.

Nothing here depends on the units of the model: each variable is measured in its own size, and each row
in what its variables' sizes add up to. The points are stacked along the first axis of every array, so
that many scenarios share the interpreter's time.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.modeling.smooth import Flags, Indices, SmoothProgram
from sosc_pyomo.modeling.sparse_lu import SparseLU, factor_each

# Shares of a size: a limit this close is reached, and one that moves less than this does not move.
TOUCHING, _STILL = 1e-7, 1e-9
# A size is |x|, plus these shares of what rounding is amplified to and of what the free moves reach.
_OF_ROUNDING, _OF_REACH = 1e-4, 1e-2
# Where the equations are nearly singular, rounding alone would give sizes against which any step looks short.
_FASTEST_GROWTH = 1e3
# A value above this is no rounded zero, in any sensible unit.
_SOLID = 1e-4
_PROBES = 4
_WORST_BASIS = 300.0
# A limit within this share of its terms is reached.
_REACHED = 1e-9


@dataclass
class Tangents:
    """The points x + correction + Z q keep the equations, to first order, for any q.

    Along them the cost is cost + slope' q, and limit i is reached at normals[i]' q = gap[i]. Z is
    orthonormal in x / size, and so is each normal. A limit that q cannot move has a zero normal and gap,
    and so has one extra limit at the end. `held` lists the active limits, filled up with -1 for that one.
    `excess` is each limit's value after the correction, and `unit` each row's size.
    """

    x: Array
    p: Array
    size: Array
    held: Indices
    independent: Indices
    is_regular: Flags
    is_optimal: Flags
    cost: Array
    gradient: Array
    correction: Array
    Z: Array
    slope: Array
    normals: Array
    gap: Array
    length: Array
    excess: Array
    unit: Array
    entries: Array
    factors: Any
    factored_size: Array
    factored_unit: Array

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, chosen: Any) -> Self:
        return type(self)(*(array[chosen] for array in vars(self).values()))

    def __setitem__(self, chosen: Any, other: Self) -> None:
        for array, new in zip(vars(self).values(), vars(other).values(), strict=True):
            array[chosen] = new

    def __getstate__(self) -> dict[str, Any]:
        # SuperLU's factors do not pickle. `moved` makes new ones.
        return vars(self) | {"factors": np.full(len(self), None)}

    def repeated(self, count: int) -> Self:
        return self[np.zeros(count, dtype=np.intp)]

    def moved(self, program: SmoothProgram, x: Array, p: Array, held: Indices) -> "Tangents":
        """The tangents at other points, which start from these ones' sizes and independent variables."""
        return _tangents(program, x, p, self.size, held, self.independent)

    def step(self, q: Array) -> Array:
        return self.correction + times(self.Z, q)

    def held_limits(self, held: Indices) -> tuple[Array, Array]:
        """The normals and the gaps of these limits."""
        point = np.arange(len(self))[:, None]
        return self.normals[point, held], self.gap[point, held]

    def is_violated(self, q: Array) -> Flags:
        """For each limit, whether it is exceeded after the step q."""
        excess = self.excess + self.length * times(self.normals[:, :-1], q)
        return np.asarray(excess > TOUCHING * self.unit[:, self.unit.shape[1] - excess.shape[1] :])

    def cost_slope(self) -> Array:
        """How much the cost changes, to first order, when a variable changes by its size."""
        return np.asarray(np.abs(self.gradient * self.size).max(axis=1))

    def multipliers(self, program: SmoothProgram, prices: Array) -> Array:
        """The multiplier of every row, given the `prices` of the held limits for each unit of q."""
        m, of_limits = program.n_equations, np.zeros(self.gap.shape)
        pull = self.gradient
        if prices.any():
            of_limits[np.arange(len(self))[:, None], self.held] = prices
            of_limits[:, :-1] /= np.where(self.length > 0, self.length, np.inf)
            pull = pull + program.pattern.times_limits(
                of_limits[:, :-1], self.entries[:, program.pattern.split :]
            )
        pull = -pull * self.factored_size
        solved = np.array([factors(row, True) for factors, row in zip(self.factors, pull, strict=True)])
        return np.hstack([solved[:, :m] / self.factored_unit, of_limits[:, :-1]])

    def curvature(self, program: SmoothProgram, multipliers: Array) -> tuple[Array, Array]:
        """W = Z' (Hessian of the Lagrangian) Z, and the slope after the correction."""
        count, n, k = self.Z.shape
        directions = np.zeros((count, n + self.p.shape[1], k + 1))
        directions[:, :n, :k], directions[:, :n, k] = self.Z, self.correction
        bent = self.Z.mT @ program.curvature(self.x, self.p, multipliers, directions)[:, :n]
        return bent[:, :, :k], self.slope + bent[:, :, k]

    def named_limits(self, program: SmoothProgram) -> Indices:
        """`held`, with each limit under the first of its names."""
        named = self.held.copy()
        for column in range(named.shape[1] if len(program.rank) else 0):
            same = self.same_limits(named[:, column])
            first = np.where(same, program.rank, np.inf).argmin(axis=1)
            named[:, column] = np.where(same.any(axis=1), first, -1)
        return named

    def same_limits(self, limit: Indices) -> Flags:
        """Which limits say what this one does, as the same bound on two joined streams does."""
        normal, gap = self.held_limits(limit[:, None])
        apart = np.maximum(np.abs(self.normals - normal).max(axis=2), np.abs(self.gap - gap))
        return np.asarray((apart[:, :-1] < TOUCHING) & (self.length > 0))


def times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[:, :, None])[:, :, 0])


def tangent_at(program: SmoothProgram, x: Array, p: Array) -> Tangents:
    """A stack of one, at a point of which nothing is known. No limit is held."""
    n, m = len(x), program.n_equations
    # A tiny value says nothing of a size yet: a work of 1e-19 would give a singular basis.
    size, independent = np.maximum(np.abs(x), 1.0), np.arange(n - m)
    entries = program.first_order(x[None], p[None])[-1][0]
    if 0 < m < n and np.isfinite(entries).all():
        # Random rows complete the equations to a square matrix, which is regular if they are independent.
        border = sparse.csr_array(np.random.default_rng(0).standard_normal((n - m, n)))
        equations = program.pattern.matrix(entries)[:m] @ sparse.diags_array(size)
        factors = SparseLU(sparse.vstack([equations, border]), checked=False)
        independent = _pivots(np.linalg.qr(factors.solve(np.eye(n, n - m, -m)))[0])
    first = _tangents(program, x[None], p[None], size[None], np.full((1, n - m), -1), independent[None], 0.0)
    return first.moved(program, first.x, first.p, first.held) if first.is_regular[0] else first


@np.errstate(all="ignore")
def _tangents(
    program: SmoothProgram,
    x: Array,
    p: Array,
    old_size: Array,
    held: Indices,
    independent: Indices,
    vanished: float = 1e-13,
) -> Tangents:
    pattern, m, (count, n) = program.pattern, program.n_equations, x.shape
    f, c, terms, gradient, entries = program.first_order(x, p)
    is_regular = np.isfinite(f[:, 0] + c.sum(axis=1) + gradient.sum(axis=1) + entries.sum(axis=1))
    scaled = entries * old_size[:, pattern.column]
    old_unit = _positive(pattern.row_sums(np.abs(scaled))[:, :m])
    factors = factor_each(
        scaled[:, : pattern.split] / old_unit[:, pattern.row[: pattern.split]],
        pattern.starts[: m + 1],
        pattern.column[: pattern.split],
        independent,
        is_regular,
        pattern.regular_bases,
    )
    # The right sides: rounding errors as large as the terms, the residual, and each independent variable.
    right = np.zeros((count, n, _PROBES + 1 + n - m))
    right[:, :m, :_PROBES] = (terms[:, :m] / old_unit)[:, :, None] * _probes(m)
    right[:, :m, _PROBES] = -c[:, :m] / old_unit
    right[:, m:, _PROBES + 1 :] = np.eye(n - m)
    solved = np.array([solve(sides, False) for solve, sides in zip(factors, right, strict=True)])
    solved *= old_size[:, :, None]
    is_regular &= np.abs(solved).max(axis=(1, 2)) < 1e150
    if not is_regular.all():
        solved[~is_regular], gradient[~is_regular], entries[~is_regular], c[~is_regular] = 0, 0, 0, 0
    correction, moves = solved[:, :, _PROBES], solved[:, :, _PROBES + 1 :]

    rounding = _OF_ROUNDING * np.sqrt(np.vecdot(solved[:, :, :_PROBES], solved[:, :, :_PROBES]) / _PROBES)
    size = np.abs(x) + np.minimum(rounding, _FASTEST_GROWTH * old_size)
    if n > m:
        size += _free_sizes(program, size, moves, independent, terms, entries, c[:, m:], gradient)
    # What has become zero, or is zero by the equations, keeps its size, unless a wild step gave that.
    kept = np.maximum(size, np.minimum(old_size, np.maximum(np.abs(program.original.start), 1.0)))
    size = np.where(size > 1e-20 + vanished * old_size, size, kept)
    size = np.maximum(np.where(is_regular[:, None], size, old_size), program.least_size)

    Z = moves
    if n > m:
        relative = moves / size[:, :, None]
        Z = _orthonormal(relative)
        own = np.abs(relative[np.arange(count)[:, None], independent, np.arange(n - m)])
        independent = independent.copy()
        for point in np.flatnonzero((np.abs(relative).max(axis=1) > _WORST_BASIS * own).any(axis=1)):
            independent[point] = _pivots(Z[point])
        correction = correction - size * times(Z, times(Z.mT, correction / size))
        Z = Z * size[:, :, None]

    unit = _positive(pattern.row_sums(np.abs(entries) * size[:, pattern.column]))
    change = pattern.limits_times(
        entries[:, pattern.split :], np.concatenate([Z, correction[:, :, None]], axis=2)
    )
    excess = c[:, m:] + change[:, :, -1]
    length = np.sqrt(np.vecdot(change[:, :, :-1], change[:, :, :-1]))
    length[length <= _STILL * unit[:, m:]] = 0.0
    inverse = np.where(length > 0, 1 / length, 0.0)
    normals, gap = np.zeros((count, length.shape[1] + 1, n - m)), np.zeros((count, length.shape[1] + 1))
    normals[:, :-1], gap[:, :-1] = change[:, :, :-1] * inverse[:, :, None], -excess * inverse
    return Tangents(
        x=x.copy(),
        p=p.copy(),
        size=size,
        held=np.where(normals[np.arange(count)[:, None], held].any(axis=2), held, -1),
        independent=independent,
        is_regular=is_regular,
        is_optimal=np.zeros(count, dtype=bool),
        cost=f[:, 0],
        gradient=gradient,
        correction=correction,
        Z=Z,
        slope=times(Z.mT, gradient),
        normals=normals,
        gap=gap,
        length=length,
        excess=excess,
        unit=unit,
        entries=entries,
        factors=factors,
        factored_size=old_size.copy(),
        factored_unit=old_unit,
    )


def _free_sizes(
    program: SmoothProgram,
    size: Array,
    moves: Array,
    independent: Indices,
    terms: Array,
    entries: Array,
    limits: Array,
    gradient: Array,
) -> Array:
    """What the degrees of freedom add to the sizes, so that a variable can pass through zero."""
    pattern, (count, _, k) = program.pattern, moves.shape
    point, split = np.arange(count)[:, None], pattern.split
    added = np.zeros(size.shape)
    if split:
        # An independent variable is lost in the rounding of the equation in which it counts the most.
        hidden = terms[:, pattern.row[:split]] / np.abs(entries[:, :split])
        is_own = pattern.column[:split] == independent[:, :, None]
        least = np.fmin.reduce(np.where(is_own, hidden[:, None, :], np.inf), axis=2)
        added[point, independent] = _OF_ROUNDING * np.where(np.isfinite(least), least, 0.0)
    # It reaches as far as it takes to double some other variable; with none, a rounded zero reaches 1.
    size = size + added
    per_unit = moves / moves[point, independent, np.arange(k)][:, None, :]
    is_solid, own = size > _SOLID, size[point, independent]
    speed = (np.abs(per_unit) / np.where(is_solid, size, np.inf)[:, :, None]).max(axis=1)
    span = (program.original.upper - program.original.lower)[independent]
    reach = np.minimum(np.maximum(own, 1.0), span)
    if (own <= _SOLID).any():
        # One that a limit holds at zero reaches to the next limit, or until it costs as much as the others.
        room = np.abs(limits[:, :, None] / pattern.limits_times(entries[:, split:], per_unit))
        others = np.abs(gradient * size * is_solid).max(axis=1, keepdims=True)
        costly = np.where(others > 0, others / np.abs(times(per_unit.mT, gradient)), np.inf)
        is_reached = (np.abs(limits) <= _REACHED * terms[:, pattern.n_equations :])[:, :, None]
        # An interior-point solver leaves it a little way off.
        is_reached = is_reached | (room <= np.maximum(_REACHED * reach, 2 * own)[:, None, :])
        ahead = np.fmin.reduce(np.where(is_reached, np.inf, room), axis=1, initial=np.inf)
        further = np.fmin(np.fmin(ahead, span), np.maximum(costly, reach))
        is_held = (is_reached & np.isfinite(room)).any(axis=1) & (further < 1e15)
        reach = np.where(is_held & (own <= np.minimum(_SOLID, 1e-3 * further)), further, reach)
    reach, per_unit = np.minimum(reach, 1 / speed), np.abs(per_unit)
    return np.asarray(added + _OF_REACH * times(per_unit, reach))


def _orthonormal(columns: Array) -> Array:
    if columns.shape[2] == 1 and (lengths := np.sqrt(columns.mT @ columns)).all():
        return np.asarray(columns / lengths)
    return np.asarray(np.linalg.qr(columns)[0])


def _pivots(Z: Array) -> Indices:
    """The variables that best determine the others, given orthonormal moves."""
    return np.asarray(linalg.qr(Z.T, mode="r", pivoting=True, check_finite=False)[1][: Z.shape[1]], np.intp)


def _positive(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


@cache
def _probes(rows: int) -> Array:
    return np.random.default_rng(0).standard_normal((rows, _PROBES))
