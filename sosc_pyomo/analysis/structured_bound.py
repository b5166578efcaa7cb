"""A lower bound on the loss of every structured H on given measurements, as a small SDP.

With unit noise, E = (H G)^-1 H has E G = I and twice the loss |E|^2 + |E D|^2. Call the measurements that the
same rows R_k may use a class, with the columns E_k. The structure says that they lie in a space of dimension
|R_k|, with the orthogonal projector Z_k. That gives equations x' A_m x = 0 in x = (1, free entries of E, Z):

    minors        every 2-by-2 minor of [E_k, Z_k] is zero, where R_k is one row
    oblique       E_k G_k [E_l, Z_l] is [E_l, Z_l] for k = l and else zero, where the R_k are disjoint
    orthogonal    Z_k [E_l, Z_l] = [E_l, Z_l], where R_l is within R_k

If the loss is x' C x, and C + sum_m l_m A_m - g e0 e0' is positive semidefinite, no such H has a loss below
g.
"""

from dataclasses import dataclass
from itertools import combinations, pairwise
from math import comb

import numpy as np

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.analysis.scaling import ScaledPlant
from sosc_pyomo.plants.labelled import Array, Mask

# With less noise than this, in a scaled plant, rounding would swamp the bound.
_LEAST_NOISE = 1e-5
# The share that is taken off a bound, for the rounding of its own sum.
_SAFETY = 1e-10
# Singular values below this share of the largest count as zero.
_RANK = 1e-11


@dataclass(frozen=True, eq=False)
class StructuredRelaxation:
    """Maximize g subject to C + sum_m l_m A[m] - g e0 e0' >= 0. The loss is at least `unit` g.

    E = `estimator` @ x. `rounding` @ |l| covers what rounding in the A can add to g.
    """

    C: Array
    A: Array
    unit: float
    estimator: Array
    rounding: Array

    def certified(self, multipliers: Array) -> float:
        """The bound that these multipliers prove, by a Cholesky factorization. Zero if they prove none."""
        L = self.C + np.tensordot(multipliers, self.A, 1)
        try:
            root = np.linalg.solve(np.linalg.cholesky(L[1:, 1:]), L[1:, 0])
        except np.linalg.LinAlgError:
            return 0.0
        bound = L[0, 0] - root @ root - self.rounding @ np.abs(multipliers) - _SAFETY * abs(L[0, 0])
        return float(self.unit * bound) if bound > 0 else 0.0

    def combination(self, x: Array, mask: Mask) -> Array:
        """An h with the structure, whose E is near that of x."""
        E, random = self.estimator @ x[: self.estimator.shape[2]], np.random.default_rng(0)
        h = np.zeros(mask.shape)
        for i, allowed in enumerate(mask):
            # The rows whose pattern is within this one's all have zeros where it has.
            alike = int((mask <= allowed).all(axis=1).sum())
            directions = np.linalg.eigh(E[:, ~allowed] @ E[:, ~allowed].T)[1][:, :alike]
            h[i, allowed] = directions @ random.standard_normal(alike) @ E[:, allowed]
        return h


def can_be_bounded(scaled: ScaledPlant) -> bool:
    return bool(scaled.noise.min() >= _LEAST_NOISE)


def is_disjoint(mask: Mask) -> bool:
    """Whether the classes share no row, so that the first two families may suffice."""
    return bool(np.unique(mask[:, mask.any(axis=0)], axis=1).sum(axis=1).max() == 1)


def work_of(mask: Mask, sources: int, *, projectors: bool) -> float:
    """About how many multiply-adds one step toward the optimum takes, with this many columns in D."""
    nu, (patterns, counts) = len(mask), np.unique(mask[:, mask.any(axis=0)], axis=1, return_counts=True)
    rows, own = patterns.sum(axis=0), np.minimum(counts, nu + sources)
    has_Z = projectors & (rows < nu)
    widths, order = own + nu * has_Z, nu * own.sum() + has_Z.sum() * nu * (nu + 1) // 2
    forms = comb(nu, 2) * sum(comb(int(width), 2) for width in widths[rows == 1])
    forms += nu * widths.sum() * (len(rows) * is_disjoint(mask) + has_Z.sum() / 2)
    return float(forms * order**2 * (2 * order + forms))


def relaxation(scaled: ScaledPlant, mask: Mask, kind: str, *, projectors: bool) -> StructuredRelaxation:
    """The SDP for all of `scaled`, which must allow an invertible H Gy. Without `projectors` it has no Z."""
    nu, rows = len(mask), np.hstack([scaled.G, scaled.D]) / scaled.noise[:, None]
    patterns = [pattern for pattern in np.unique(mask, axis=1).T if pattern.any()]
    members = [np.flatnonzero((pattern == mask.T).all(axis=1)) for pattern in patterns]
    # What a class's columns have outside the range of its rows only adds noise.
    bases, factors = zip(*(_compressed(rows[member]) for member in members), strict=True)
    edges = np.cumsum([0, *map(len, factors)])
    parts = [slice(first, last) for first, last in pairwise(edges)]
    gains = [factor[:, :nu] for factor in factors]
    disjoint = is_disjoint(mask)

    E, errors = _unknown_estimator(np.vstack(factors), nu, parts, patterns if disjoint else [])
    proper = [k for k, pattern in enumerate(patterns) if projectors and not pattern.all()]
    free = nu * (nu + 1) // 2 - 1
    order, known = E.shape[2] + free * len(proper), E.shape[2]
    estimator = np.zeros((nu, len(rows), known))
    for member, basis, part in zip(members, bases, parts, strict=True):
        estimator[:, member] = np.einsum("acx,jc->ajx", E[:, part], basis) / scaled.noise[member, None]
    E, errors = (np.pad(part, [(0, 0), (0, 0), (0, order - known)]) for part in (E, errors))
    one, Z = np.eye(order)[0], {}
    for number, k in enumerate(proper):
        Z[k] = np.eye(nu)[:, :, None] * one * patterns[k].sum() / nu
        Z[k][:, :, known + number * free : known + (number + 1) * free] = np.moveaxis(_traceless(nu), 0, 2)
    columns = [np.hstack([E[:, part], *([Z[k]] if k in Z else [])]) for k, part in enumerate(parts)]
    columns = [each / np.sqrt(np.square(each).sum(axis=(0, 2), keepdims=True) + TINY) for each in columns]

    forms = [np.zeros((0, order, order))]
    for k, pattern in enumerate(patterns):
        if pattern.sum() == 1:
            forms.append(_minors(columns[k]))
        for other, inner in enumerate(patterns):
            if disjoint:
                P = np.einsum("acx,cb->abx", E[:, parts[k]], gains[k])
                forms.append(_products(P - (k == other) * np.eye(nu)[:, :, None] * one, columns[other]))
            if k in Z and (inner <= pattern).all():
                forms.append(_products(Z[k] - np.eye(nu)[:, :, None] * one, columns[other]))
    A, amplification = _orthonormal(np.concatenate(forms))

    squares = np.einsum("acx,bcy->abxy", errors, errors)
    C = np.einsum("aaxy->xy", squares) / (1 if kind == "average" else nu)
    for k, projector in Z.items():
        # |Z|^2 = trace Z changes no feasible value, and makes the first point strictly feasible.
        C = C + np.einsum("abx,aby->xy", projector, projector) - patterns[k].sum() * np.outer(one, one)
    rounding = 8 * np.finfo(float).eps * (2 + nu + nu * len(Z)) * amplification
    if kind != "average":
        # The largest eigenvalue is at least any mean of them, whose weights W >= 0 are further multipliers.
        weights = _traceless(nu)
        mixed = np.einsum("wab,abxy->wxy", weights, squares)
        C, A = np.pad(C, (0, nu)), np.pad(np.concatenate([A, mixed]), [(0, 0), (0, nu), (0, nu)])
        C[order:, order:], A[len(A) - free :, order:, order:] = np.eye(nu) / nu, weights
        rounding = np.append(rounding, np.zeros(free))
    return StructuredRelaxation(C, A, scaled.unit, estimator, rounding)


def _compressed(rows: Array) -> tuple[Array, Array]:
    directions, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    kept = sizes > 1e-15 * sizes[0]
    return directions[:, kept], (sizes[:, None] * axes)[kept]


def _unknown_estimator(rows: Array, nu: int, parts: list[slice], disjoint: list[Mask]) -> tuple[Array, Array]:
    """E and its whitened errors, as affine functions of x that meet the linear equations."""
    G, Y = rows[:, :nu], np.hstack([np.eye(len(rows)), rows[:, nu:]])
    # In these coordinates a row's error is its length.
    whitening = np.linalg.inv(np.linalg.qr(Y.T, mode="r")).T
    gain = whitening @ G
    equations, values = [np.kron(np.eye(nu), gain.T)], [np.eye(nu).ravel()]
    for part, pattern in zip(parts[:-1], disjoint, strict=False):
        equations.append((whitening[:, part] @ G[part]).T.reshape(1, -1))
        values.append(np.array([float(pattern.sum())]))
    lengths = np.linalg.norm(np.vstack(equations), axis=1)
    left, sizes, right = np.linalg.svd(np.vstack(equations) / lengths[:, None])
    rank = int((sizes > _RANK * sizes[0]).sum())
    nearest = right[:rank].T @ (left[:, :rank].T @ (np.concatenate(values) / lengths) / sizes[:rank])
    whitened = np.column_stack([nearest, right[rank:].T]).reshape(nu, len(rows), -1)
    E = np.einsum("acx,cd->adx", whitened, whitening)
    return E, whitened


def _traceless(size: int) -> Array:
    """An orthonormal basis of the symmetric matrices with no trace."""
    unit = np.eye(size)
    across = [(np.outer(a, b) + np.outer(b, a)) / np.sqrt(2) for a, b in combinations(unit, 2)]
    along = [np.diag(row) for row in np.linalg.svd(np.ones((1, size)))[2][1:]]
    return np.reshape([*across, *along], (-1, size, size))


def _minors(M: Array) -> Array:
    (a, b), (c, d) = (np.triu_indices(size, 1) for size in M.shape[:2])
    product = "rcx,rcy->rcxy"
    forms = np.einsum(product, M[a][:, c], M[b][:, d]) - np.einsum(product, M[a][:, d], M[b][:, c])
    return np.reshape(forms, (-1, *forms.shape[2:]))


def _products(P: Array, M: Array) -> Array:
    """The entries of P M. They are scaled by P's size and not their own, which may be only rounding."""
    forms = np.einsum("abx,bcy->acxy", P / max(float(np.linalg.norm(P)), 1.0), M)
    return np.reshape(forms, (-1, *forms.shape[2:]))


def _orthonormal(forms: Array) -> tuple[Array, Array]:
    """A basis of these forms, and by how much each of its members magnifies their rounding."""
    flat = ((forms + forms.mT) / 2).reshape(len(forms), forms.shape[1] ** 2)
    values, vectors = np.linalg.eigh(flat @ flat.T)
    kept = values > _RANK * max(values.max(initial=0.0), 1.0)
    mixing = (vectors[:, kept] / np.sqrt(values[kept])).T
    return (mixing @ flat).reshape(-1, *forms.shape[1:]), np.abs(mixing).sum(axis=1)
