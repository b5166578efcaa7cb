"""What a set of sensors can see, and how well (Nabil 2014, sections 2.3 and 3.1)."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, wraps
from itertools import combinations, groupby
from typing import TypeVar

import numpy as np

from sosc_pyomo._clock import checkpoint
from sosc_pyomo._row_losses import DOUBTFUL, telling_losses
from sosc_pyomo.analysis.normalize import unit_rows
from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.labelled import Array, Mask, read_only
from sosc_pyomo.plants.network import SensorNetwork

Sensors = Sequence[int]
_Value = TypeVar("_Value")
# Rows of unit length that are this near to dependent are taken to be so.
_DEPENDENT = 1e-10
# The part of a unit direction below which it counts as none.
_UNSEEN = 1e-8
# A sensor whose leverage is within this of 1 may be the only one to see a direction.
_CRITICAL = 1e-6
# With less of a remainder, the value after a sensor's loss is recomputed.
_LEAST_REMAINDER = 1e-14
_SMALL = 100


def _remembered(
    function: Callable[[SensorNetwork, Sensors], _Value],
) -> Callable[[SensorNetwork, Sensors], _Value]:
    """A design asks this of a few sets many times, and it is most of the time that a large one takes.

    The network's id comes first in the key, since comparing two large networks takes longer still.
    """
    kept = lru_cache(maxsize=3)(lambda _, network, sensors: function(network, list(sensors)))
    return wraps(function)(lambda network, sensors: kept(id(network), network, tuple(sensors)))


def directions(network: SensorNetwork, sensors: Sensors) -> Array:
    """The sensors' rows of C at unit length, so that neither units nor accuracy affect their rank."""
    return unit_rows(network.C[list(sensors)])


@_remembered
def split_space(network: SensorNetwork, sensors: Sensors) -> tuple[Array, Array]:
    """Orthonormal columns for the moves of x that the sensors see, and for those that they do not."""
    p, rows = network.degrees_of_freedom, directions(network, sensors)
    if p > _SMALL:
        # This is several times faster, and settles the rank unless the rows are nearly dependent.
        squares, axes = np.linalg.eigh(rows.T @ rows)
        if squares[0] > 1e-10 * squares[-1]:
            return read_only(axes[:, ::-1]), read_only(axes[:, :0])
    padded = np.vstack([rows, np.zeros((max(p - len(sensors), 0), p))])
    _, sizes, axes = np.linalg.svd(padded, full_matrices=False)
    rank = int((sizes > _DEPENDENT).sum())
    return read_only(axes[:rank].T), read_only(axes[rank:].T)


@_remembered
def orthonormal_directions(network: SensorNetwork, sensors: Sensors) -> Array:
    """Orthonormal columns that span the readings which the sensors can give."""
    return read_only(np.linalg.qr(directions(network, sensors) @ split_space(network, sensors)[0])[0])


def observable(network: SensorNetwork, sensors: Sensors) -> Mask:
    """For each variable, whether these sensors and the model determine it."""
    unseen = split_space(network, sensors)[1]
    return np.asarray(np.linalg.norm(directions(network, range(len(network.C))) @ unseen, axis=1) < _UNSEEN)


def critical(network: SensorNetwork, sensors: Sensors) -> Mask:
    """For each sensor, whether the others together see less."""
    basis = orthonormal_directions(network, sensors)
    rank, leverage = basis.shape[1], np.square(basis).sum(axis=1)
    is_critical = leverage > 1 - _CRITICAL
    # A leverage of 1 is the sign; only where rounding could have made it up is the rank checked.
    for k in np.flatnonzero(is_critical & (leverage < 1 - 1e-13)).tolist():
        is_critical[k] = split_space(network, [*sensors[:k], *sensors[k + 1 :]])[0].shape[1] < rank
    return np.asarray(is_critical)


def fatal_failures(network: SensorNetwork, sensors: Sensors, failures: int) -> Iterator[tuple[int, ...]]:
    """Sets of up to `failures` sensors after whose loss some variable is unobservable."""
    if split_space(network, sensors)[1].size:
        yield ()
        return
    for lost, left in _survivors(network, sensors, failures) if failures else ():
        if split_space(network, left)[1].size:
            yield lost
        else:
            yield from ((*lost, left[k]) for k in np.flatnonzero(critical(network, left)))


def survives(network: SensorNetwork, sensors: Sensors, failures: int) -> bool:
    return next(fatal_failures(network, sensors, failures), None) is None


def weight_factor(network: SensorNetwork, objective: str) -> Array:
    """K, such that the "loss" or the overall "error" is trace(K' Sigma_x K)."""
    if objective == "error":
        return np.asarray(np.linalg.qr(network.C).R.T)
    if network.R is None or not (K := network.C.T @ network.R / np.sqrt(2)).any():
        raise InputError("The network has no economic weight. Give it W, R or Juu, or use objective='error'.")
    return np.asarray(K if K.shape[1] <= len(K) else np.linalg.qr(K.T).R.T)


def estimator(network: SensorNetwork, sensors: Sensors, root: Array | None = None) -> Array:
    """The matrix that gives the reconciled x from measurements divided by their sigma.

    Times its transpose, it is the covariance of x. It leaves at zero what the sensors do not see. With a
    triangular `root` of their errors' covariance, the measurements are divided by that.
    """
    return (estimator_and_basis(network, sensors) if root is None else _factored(network, sensors, root))[0]


@_remembered
def estimator_and_basis(network: SensorNetwork, sensors: Sensors) -> tuple[Array, Array]:
    """The `estimator`, and orthonormal columns that span the readings divided by their sigma."""
    return _factored(network, sensors, None)


def _factored(network: SensorNetwork, sensors: Sensors, root: Array | None) -> tuple[Array, Array]:
    seen = split_space(network, sensors)[0]
    rows = network.C[list(sensors)] @ seen
    rows = rows / network.sigma[list(sensors), None] if root is None else whitened(root, rows)
    order = np.argsort(-np.linalg.norm(rows, axis=1))
    Q, T = np.linalg.qr(rows[order])
    Q = Q[np.argsort(order)]
    return read_only(seen @ np.linalg.solve(T, Q.T)), read_only(Q)


def whitened(root: Array, errors: Array) -> Array:
    """root^-1 errors. Reversed, the root is upper triangular, so this is plain substitution."""
    return np.asarray(np.linalg.solve(root[::-1, ::-1], errors[::-1])[::-1], dtype=float)


def after_each_failure(network: SensorNetwork, sensors: Sensors, K: Array) -> tuple[float, Array]:
    """trace(K' Sigma_x K) for an observable network, and what it becomes as each sensor fails alone."""
    gain, Q = estimator_and_basis(network, sensors)
    scores = np.square(K.T @ gain).sum(axis=0)
    value = float(scores.sum())
    remainder, is_critical = 1 - np.square(Q).sum(axis=1), critical(network, sensors)
    # That difference loses the digits of a small one. As I - Q Q' is a projector, its other entries have
    # them.
    small = np.flatnonzero((remainder < DOUBTFUL) & ~is_critical)
    others = Q[small] @ Q.T
    others[np.arange(len(small)), small] = 0.0
    remainder[small] = np.square(others).sum(axis=1) / (1 - remainder[small])
    after = np.where(is_critical, np.inf, value + scores / np.maximum(remainder, _LEAST_REMAINDER))
    for k in np.flatnonzero((remainder < _LEAST_REMAINDER) & ~is_critical).tolist():
        after[k] = np.square(K.T @ estimator(network, [*sensors[:k], *sensors[k + 1 :]])).sum()
    return value, after


def worst_after(
    network: SensorNetwork, sensors: Sensors, K: Array, failures: int
) -> tuple[float, tuple[int, ...]]:
    """The largest trace(K' Sigma_x K) after so many survivable failures, and the sensors that fail."""
    if not failures:
        return float(np.square(K.T @ estimator(network, sensors)).sum()), ()
    cases = []
    for lost, left in _survivors(network, sensors, failures, K):
        after = after_each_failure(network, left, K)[1]
        cases.append((float(after.max()), tuple(sorted((*lost, left[int(after.argmax())])))))
    return max(cases, key=lambda case: case[0])


def independent_first(network: SensorNetwork, sensors: Sensors, most: int) -> list[int]:
    """The sensors that each see something that those before them do not, up to `most` of them."""
    seen, kept = np.zeros((most, network.degrees_of_freedom)), list[int]()
    for sensor, left in zip(sensors, directions(network, sensors), strict=True):
        if len(kept) == most:
            break
        # The second pass removes what rounding left of the first.
        for _ in range(2):
            left = left - seen[: len(kept)] @ left @ seen[: len(kept)]
        if (length := np.linalg.norm(left)) > _UNSEEN:
            seen[len(kept)] = left / length
            kept.append(sensor)
    return kept


def _survivors(
    network: SensorNetwork, sensors: Sensors, failures: int, K: Array | None = None
) -> Iterator[tuple[tuple[int, ...], list[int]]]:
    """All failures but the last, and the sensors left, wherever the last may be fatal, or worst for K."""
    earlier: Iterable[tuple[int, ...]] = combinations(range(len(sensors)), min(failures - 1, len(sensors)))
    if 1 < failures <= len(sensors):
        rows = (
            directions(network, sensors) if K is None else (network.C / network.sigma[:, None])[list(sensors)]
        )
        seen = split_space(network, sensors)[0]
        telling = telling_losses(rows @ seen, failures, None if K is None else seen.T @ K)
        earlier = (places for places, _ in groupby(lost[:-1] for lost in telling))
    for places in earlier:
        checkpoint()
        yield tuple(sensors[k] for k in places), [row for k, row in enumerate(sensors) if k not in places]
