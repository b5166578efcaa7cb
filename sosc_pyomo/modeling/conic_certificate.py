"""A certificate of infeasibility made exact, by Newton steps on its square root, which stay in the cones."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sosc_pyomo._tolerances import ROOT_OF_TINY, TINY
from sosc_pyomo.modeling.conic import Array, ConicForm, pack, unpack

_MOST_STEPS = 30


def mended(form: ConicForm, z: Array, row_units: Array) -> Iterator[Array]:
    """z, and then multipliers that leave ever less residual in the variables without a bound."""
    yield z
    is_open, first = np.isinf(form.lower) & np.isinf(form.upper), np.abs(form.b) @ np.abs(z)
    for _ in range(_MOST_STEPS):
        is_open |= np.isinf(np.where(form.A.T @ z > 0, form.lower, form.upper))
        # Where there is no certificate, the steps lead to zero.
        if not is_open.any() or np.abs(form.b) @ np.abs(z) < 1e-2 * first:
            return
        yield (z := _step(form, z, is_open, row_units))


def _step(form: ConicForm, z: Array, columns: NDArray[np.bool_], row_units: Array) -> Array:
    """Each multiplier changes by a share of its own size."""
    A, roots, slopes = form.A[:, np.flatnonzero(columns)].toarray(), [], []
    for cone, rows in form.cone_rows():
        if cone.kind == "semidefinite":
            R = _root(unpack(z[rows]))
            size, slope = np.linalg.norm(R, axis=1, keepdims=True), np.zeros((R.size, A.shape[1]))
            for j in np.flatnonzero(A[rows].any(axis=0)):
                slope[:, j] = 2 * (size * (unpack(A[rows, j]) @ R)).ravel()
        else:
            R = np.abs(z[rows])
            if cone.kind == "second_order":
                R = np.full(len(R), R[0])
            elif cone.kind == "zero":
                R = R + np.abs(z * row_units).max() / row_units[rows]
            slope = R[:, None] * A[rows]
        roots.append(R)
        slopes.append(slope)
    slope, z = np.vstack(slopes), z.copy()
    size = np.linalg.norm(slope, axis=0) + TINY
    step = np.linalg.lstsq((slope / size).T, -(A.T @ z) / size)[0]
    steps = np.split(step, np.cumsum([R.size for R in roots])[:-1])
    for (cone, rows), R, share in zip(form.cone_rows(), roots, steps, strict=True):
        if cone.kind == "semidefinite":
            moved = R + np.linalg.norm(R, axis=1, keepdims=True) * share.reshape(R.shape)
            z[rows] = pack(moved @ moved.T)
        else:
            z[rows] += R * np.clip(share, -1 if cone.kind == "nonnegative" else -10, 10)
    return z


def _root(Z: Array) -> Array:
    """R with R R' = Z, each of whose rows is as exact as its own diagonal entry allows."""
    size = np.sqrt(np.abs(Z.diagonal()))
    values, vectors = np.linalg.eigh(Z / (size + ROOT_OF_TINY) / (size + ROOT_OF_TINY)[:, None])
    return np.asarray(size[:, None] * vectors * np.sqrt(np.maximum(values, 0.0)))
