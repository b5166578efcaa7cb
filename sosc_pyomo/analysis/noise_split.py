"""Correlated noise as independent noise and further disturbances.

With Wn Wn' = diag(noise^2) + L L', the sources [F Wd, L] and diag(noise) give every H the same average and
worst-case loss as [F Wd, Wn] does, on every subset.
"""

from typing import NamedTuple

import numpy as np

from sosc_pyomo._clock import checkpoint, require_seconds
from sosc_pyomo._tolerances import SINGULAR
from sosc_pyomo.analysis.normalize import one_where_zero
from sosc_pyomo.plants.labelled import Array, read_only
from sosc_pyomo.plants.steady_state import SteadyStatePlant

# A correlation matrix with an eigenvalue below this is singular: some combination has no noise.
_SINGULAR = 1e-10
# A direction of L L' this far below the least eigenvalue changes no loss by more than that share.
_NEGLIGIBLE = 1e-8
# Beyond this size Newton's method takes over a few seconds, and the simple split serves.
_MOST_FOR_NEWTON = 300
# A smaller correlation is rounding.
_UNCORRELATED = 1e-15
# Times the cube of the number of measurements.
_SECONDS_TO_GROUP, _SECONDS_TO_SPLIT = 5e-11, 1.1e-9


class Sources(NamedTuple):
    """The measurements' errors are D d + noise * n, where all entries of d and n are independent."""

    D: Array
    noise: Array


def independent_sources(plant: SteadyStatePlant) -> Sources:
    if not plant.has_correlated_noise:
        return Sources(plant.FWd, plant.Wn)
    # It is kept on the plant itself. A weak table would match an equal plant, which may be freed at any time.
    if (sources := vars(plant).get("_sources")) is None:
        require_seconds(_SECONDS_TO_GROUP * plant.Wn.size * plant.ny, "Splitting the correlated noise")
        size = np.linalg.norm(plant.Wn, axis=1)
        root = plant.Wn / one_where_zero(size)[:, None]
        columns, share = [plant.FWd], np.ones(plant.ny)
        for group in _correlated_groups(root):
            share[group], factor = _split(root[group])
            columns.append(np.zeros((plant.ny, factor.shape[1])))
            columns[-1][group] = size[group, None] * factor
        sources = vars(plant)["_sources"] = Sources(
            read_only(np.hstack(columns)), read_only(size * np.sqrt(share))
        )
    return Sources(*sources)


def _correlated_groups(root: Array) -> list[list[int]]:
    linked = np.abs(root @ root.T) > _UNCORRELATED
    groups, left = [], linked.sum(axis=1) > 1
    while left.any():
        group = linked[left.argmax()]
        while ((wider := linked[group].any(axis=0)) != group).any():
            group = wider
        groups.append(np.flatnonzero(group).tolist())
        left &= ~group
    return groups


def _split(root: Array) -> tuple[Array, Array]:
    """The diagonal, and L, for the correlation matrix root root'."""
    require_seconds(_SECONDS_TO_SPLIT * root.size * len(root), "Splitting the correlated noise")
    directions, sizes, _ = np.linalg.svd(root, full_matrices=False)
    if (least := sizes[-1] ** 2) < _SINGULAR:
        return np.zeros(len(root)), (directions * sizes)[:, sizes > SINGULAR]
    R = root @ root.T
    diagonal = _largest_diagonal(R, least) if len(R) <= _MOST_FOR_NEWTON else np.full(len(R), least)
    values, vectors = np.linalg.eigh(R - np.diag(diagonal))
    kept = values > _NEGLIGIBLE * least
    return diagonal, vectors[:, kept] * np.sqrt(values[kept])


def _largest_diagonal(R: Array, least: float) -> Array:
    """Maximize sum(log delta) + mu log det(R - diag(delta)), for ever smaller mu.

    The larger the independent part, the tighter are the bounds. This also finds the few sources that
    sensors share, where there are few.
    """
    delta = np.full(len(R), least / 2)
    for mu in 10.0 ** -np.arange(0, 10.5, 0.5):
        for _ in range(30):
            checkpoint()
            try:
                P = np.linalg.inv(R - np.diag(delta)) * np.sqrt(np.outer(delta, delta))
                gradient = 1 - mu * P.diagonal()
                step = np.linalg.solve(np.eye(len(R)) + mu * P * P, gradient)
                decrement = np.sqrt(max(gradient @ step, 0.0) / mu)
                trial = delta * (1 + step / (1 + decrement * (decrement > 0.25)))
                np.linalg.cholesky(R - np.diag(trial))
            except np.linalg.LinAlgError:
                return delta
            delta = trial
            if decrement < 0.25:
                break
    return delta
