"""Closed forms for the combination H of a given set of measurements."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from sosc_pyomo.analysis.loss import Rows, subset_loss, typical_loss
from sosc_pyomo.analysis.normalize import one_where_zero
from sosc_pyomo.errors import InfeasibleError, InputError, listing, require_count
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Array, Mask
from sosc_pyomo.plants.steady_state import SteadyStatePlant, inputs_along, unseen_direction

# Noise below this share of a measurement's signal is lost in rounding, so the measurement is exact.
_EXACT = 1e-12
# Rows that differ less than this in size need no pivoting.
_STIFF = 1e3
# A singular value of a matrix with unit columns is zero below this.
_RANK = 1e-10


def sees_all_inputs(plant: SteadyStatePlant, rows: Rows) -> bool:
    return unseen_direction(plant.Gy[np.asarray(rows, dtype=int)], plant.Juu) is None


def require_size(plant: SteadyStatePlant, n: object) -> int:
    size = require_count("n", n)
    if size < plant.nu:
        raise InputError(
            f"n = {size} is too few: {plant.nu} inputs need at least {plant.nu} measurements, "
            "one for each controlled variable."
        )
    if size > plant.ny:
        raise InputError(f"n = {size} is too many: the plant has {plant.ny} measurements.")
    return size


def measurement_rows(plant: SteadyStatePlant, measurements: Iterable[str] | None) -> list[int]:
    """The rows of these measurements, or of all. Together they must see every input."""
    require_kind(plant, SteadyStatePlant)
    rows = list(range(plant.ny)) if measurements is None else plant.positions(measurements)
    names = listing(plant.measurements[row] for row in rows)
    if len(rows) < plant.nu:
        raise InputError(
            f"{plant.nu} inputs need at least {plant.nu} measurements; there are {len(rows)} ({names})."
        )
    if (direction := unseen_direction(plant.Gy[np.asarray(rows)], plant.Juu)) is not None:
        raise InputError(
            f"Gy is rank deficient on {names}: none of them responds to a move of "
            f"{inputs_along(direction, plant.inputs)}. Add a measurement that does."
        )
    return rows


def exact_local(plant: SteadyStatePlant, rows: Rows) -> Array:
    """An H of least average loss, which is also of least worst-case loss (Klemets 2019, Theorem 3.3).

    It is the best linear estimator of the inputs' error, with the disturbances as unknowns of unit
    variance. Solving that by QR, and not by inverting Y Y', keeps full accuracy for any spread of
    noise levels, zero included.
    """
    G, D, noise = _balanced(plant, rows)
    nd = D.shape[1]
    equations = np.zeros((len(rows) + nd, plant.nu + nd))
    equations[: len(rows), : plant.nu], equations[: len(rows), plant.nu :] = G, D
    equations[len(rows) :, plant.nu :] = np.eye(nd)
    return _estimator(equations, np.concatenate([noise, np.ones(nd)]))[: plant.nu, : len(rows)]


def least_loss(plant: SteadyStatePlant, rows: Rows, kind: str = "average") -> float:
    """The loss of the best combination of these measurements; infinite where they miss an input."""
    if not sees_all_inputs(plant, rows):
        return np.inf
    return subset_loss(plant, rows, exact_local(plant, rows), kind)


def null_space(plant: SteadyStatePlant, rows: Rows) -> Array:
    """An H with H F = 0, so that disturbances cause no loss (Alstad and Skogestad 2007).

    Where there is a choice, it is the H of least norm, with each measurement scaled to unit signal.
    """
    import scipy.linalg

    G, F = _balanced(plant, rows)[0], plant.FWd[np.asarray(rows)]
    signal = signal_size(plant)[np.asarray(rows), None]
    G, F = G / signal, F / signal
    moved = (
        scipy.linalg.orth(F / one_where_zero(np.linalg.norm(F, axis=0)), rcond=_RANK) if F.any() else F[:, :0]
    )
    unmoved = G - moved @ (moved.T @ G)
    if np.linalg.svd(unmoved / np.linalg.norm(G, axis=0), compute_uv=False)[-1] < _RANK:
        raise InfeasibleError(
            f"No H on these {len(rows)} measurements has H F = 0 with H Gy invertible. The null space "
            f"method needs up to nu + nd = {plant.nu + plant.nd} independent measurements; add some, "
            'or use method="extended_null_space" with no named solver.'
        )
    return np.asarray(np.linalg.pinv(unmoved) / signal.T)


def extended_null_space(plant: SteadyStatePlant, rows: Rows) -> Array:
    """H = [I, Juu^-1 Jud] (Wn^-1 [Gy, Gyd])^+ Wn^-1 (Alstad, Skogestad and Hori 2009).

    With enough measurements this is the H of least noise among those with H F = 0. With too few,
    it comes as near to that as it can in least squares, which depends on the units of u and d.
    """
    import scipy.linalg

    index = np.asarray(rows)
    try:
        H = null_space(plant, rows)
    except InfeasibleError:
        if plant.Gyd is None or plant.Jud is None:
            gains, target = np.hstack([plant.Gy, plant.F]), np.eye(plant.nu, plant.nu + plant.nd)
        else:
            gains = np.hstack([plant.Gy, plant.Gyd])
            target = np.hstack([np.eye(plant.nu), np.linalg.solve(plant.Juu, plant.Jud)])
        noise = np.linalg.norm(plant.Wn[index], axis=1) if plant.has_correlated_noise else plant.Wn[index]
        noise = one_where_zero(np.maximum(noise, 1e-8 * np.linalg.norm(gains[index], axis=1)))
        return np.asarray(target @ np.linalg.pinv(gains[index] / noise[:, None]) / noise)

    # Every other H with the same H Gy and H F adds rows from the left null space of [Gy, F].
    signals = np.hstack([_balanced(plant, rows)[0], plant.FWd[index]])
    size = signal_size(plant)[index]
    signals = signals / size[:, None]
    free = (
        scipy.linalg.null_space((signals / one_where_zero(np.linalg.norm(signals, axis=0))).T, _RANK).T / size
    )
    Wn = plant.Wn[index] if plant.has_correlated_noise else np.diag(plant.Wn[index])
    return np.asarray(H - H @ Wn @ np.linalg.pinv(free @ Wn, rcond=1e-12) @ free) if len(free) else H


def signal_size(plant: SteadyStatePlant) -> Array:
    """How much each measurement moves with the disturbances and with a typical error in the inputs."""
    return one_where_zero(
        np.linalg.norm(np.hstack([_balanced(plant, range(plant.ny))[0], plant.FWd]), axis=1)
    )


def pivoted(plant: SteadyStatePlant, rows: Rows, H: Array, mask: Mask | None = None) -> Array:
    """The equivalent H in which each row has a measurement with coefficient 1.

    That measurement is eliminated from the other rows, as far as a structure's `mask` allows it.
    """
    signal = np.sqrt(np.square(plant.Gy[np.asarray(rows)] / np.sqrt(plant.Juu.diagonal())).sum(axis=1))

    def choose(weight: Array) -> int:
        # Among the sound pivots the first by name is taken, whatever the order and the units.
        sound = np.flatnonzero(weight >= weight.max() / 4).tolist()
        return int(min(sound, key=lambda column: plant.measurements[rows[column]]))

    if mask is not None:
        H = np.where(mask, H, 0.0)
        for i in np.argsort(mask.sum(axis=1), kind="stable"):
            pivot = choose(np.square(H[i] * signal))
            H[i] /= H[i, pivot]
            may_add = (mask >= mask[i]).all(axis=1) & (np.arange(len(H)) != i)
            H[may_add] -= np.outer(H[may_add, pivot], H[i])
        return H + 0.0

    remaining, pivots = np.linalg.qr((H * signal).T).Q.T, []
    for _ in range(plant.nu):
        weight = np.square(remaining).sum(axis=0)
        pivots.append(pivot := choose(weight))
        direction = remaining[:, pivot] / np.sqrt(weight[pivot])
        remaining = remaining - direction[:, None] * (direction @ remaining)
    pivots.sort()
    result = np.linalg.solve(H[:, pivots], H)
    result[:, pivots] = np.eye(plant.nu)
    return np.asarray(result)


def _balanced(plant: SteadyStatePlant, rows: Rows) -> tuple[Array, Array, Array]:
    """Gy in units that make it as large as the errors; F Wd with any correlated noise; the other noise."""
    index = np.asarray(rows)
    G = plant.Gy[index] * np.sqrt(typical_loss(plant) / plant.Juu.diagonal())
    if plant.has_correlated_noise:
        shared = plant.Wn[index]
        if plant.ny > 3 * len(index) + 20:
            shared = np.linalg.qr(shared.T).R.T
        return G, np.hstack([plant.FWd[index], shared]), np.zeros(len(index))
    return G, plant.FWd[index], plant.Wn[index]


def _estimator(A: Array, noise: Array) -> Array:
    """The matrix that gives the weighted least-squares x from b = A x + noise; some noise may be zero."""
    signal = one_where_zero(np.sqrt(np.square(A).sum(axis=1)))
    exact = noise <= _EXACT * signal
    if not exact.any():
        return _left_inverse(A / noise[:, None]) / noise
    U, singular, Vt = np.linalg.svd(A[exact] / signal[exact, None], full_matrices=exact.sum() < A.shape[1])
    rank = int((singular > 10 * _EXACT).sum())
    from_exact = (Vt[:rank].T / singular[:rank]) @ U[:, :rank].T / signal[exact]
    undetermined = Vt[rank:].T
    estimator = np.zeros(A.T.shape)
    if undetermined.size:
        weighted = A[~exact] @ undetermined / noise[~exact, None]
        estimator[:, ~exact] = undetermined @ _left_inverse(weighted) / noise[~exact]
    estimator[:, exact] = from_exact - estimator[:, ~exact] @ A[~exact] @ from_exact
    return estimator


def _left_inverse(A: Array) -> Array:
    # Sorted rows and column pivoting make QR accurate row by row (Cox and Higham 1998).
    sizes = np.abs(A).max(axis=1)
    order, columns = np.argsort(-sizes), np.arange(A.shape[1])
    if sizes[order[0]] > _STIFF * sizes[order[-1]]:
        columns = _pivot_order(A)
    Q, R = np.linalg.qr(A[order][:, columns])
    inverse = np.empty(A.T.shape)
    try:
        inverse[columns[:, None], order] = np.linalg.solve(R, Q.T)
    except np.linalg.LinAlgError:
        inverse[:] = np.nan
    return inverse


def _pivot_order(A: Array) -> Any:
    """Each column is the longest once those before it are taken out.

    SciPy has this, but is slow to import.
    """
    if A.shape[1] > 60:
        import scipy.linalg

        return scipy.linalg.qr(A, mode="r", pivoting=True)[1]
    left, order = A.T.copy(), np.empty(A.shape[1], dtype=int)
    for step in range(len(order)):
        squares = np.vecdot(left, left)
        squares[order[:step]] = -1.0
        order[step] = pivot = squares.argmax()
        if squares[pivot] > 0:
            left -= np.outer(left @ left[pivot] / squares[pivot], left[pivot])
    return order
