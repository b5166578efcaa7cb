"""The plant in the units that solvers need: unit noise, unit input cost, and a loss near 1."""

from dataclasses import dataclass

import numpy as np

from sosc_pyomo.analysis.loss import Rows, negligible_loss, typical_loss
from sosc_pyomo.analysis.noise_split import independent_sources
from sosc_pyomo.analysis.normalize import one_where_zero
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant

# Dividing by the noise would make rows longer than this, which solvers' tolerances cannot resolve.
_LONGEST_ROW = 100.0


@dataclass(frozen=True, eq=False)
class ScaledPlant:
    """In terms of h = H `size` / sqrt(2 `unit`), H Gy = Juu^(1/2) becomes h G = I.

    The loss is then `unit` (|h D|^2 + |h diag(noise)|^2). D holds F Wd and what the noises share.
    """

    names: tuple[str, ...]
    G: Array
    D: Array
    noise: Array
    size: Array
    unit: float


def scale(plant: SteadyStatePlant, rows: Rows, known_loss: float, *, input_units: bool = True) -> ScaledPlant:
    """Scale the measurements `rows` for a problem whose optimum is near `known_loss`.

    Without `input_units`, Juu^(1/2) is the root for inputs scaled to a unit diagonal of Juu.
    """
    index = np.asarray(rows)
    unit = loss_unit(plant, known_loss)
    G = normalized_gain(plant, input_units=input_units)[index] * np.sqrt(2 * unit)
    D, noise = (part[index] for part in independent_sources(plant))
    size = np.linalg.norm(plant.Wn[index], axis=1) if plant.has_correlated_noise else noise
    size = np.where(noise > 0, noise, size)
    size = one_where_zero(np.maximum(size, np.linalg.norm(np.hstack([G, D]), axis=1) / _LONGEST_ROW))
    names = tuple(plant.measurements[row] for row in rows)
    return ScaledPlant(
        names, G / size[:, None], D[:, D.any(axis=0)] / size[:, None], noise / size, size, unit
    )


def loss_unit(plant: SteadyStatePlant, loss: float) -> float:
    """`loss` if it can serve as a unit, which zero and infinity cannot."""
    return loss if negligible_loss(plant) < loss < np.inf else typical_loss(plant)


def normalized_gain(plant: SteadyStatePlant, *, input_units: bool = True) -> Array:
    """Gy Juu^(-1/2) for the symmetric root, formed as a rotated Cholesky factor to survive any units."""
    size, factor, rotation = _root_factors(plant, input_units)
    return np.asarray(np.linalg.solve(factor, (plant.Gy / size).T).T @ rotation)


def hessian_root(plant: SteadyStatePlant) -> Array:
    """The symmetric Juu^(1/2)."""
    size, factor, rotation = _root_factors(plant, True)
    return np.asarray(rotation.T @ factor.T * size)


def _root_factors(plant: SteadyStatePlant, input_units: bool) -> tuple[Array, Array, Array]:
    size = np.sqrt(plant.Juu.diagonal())
    factor = np.linalg.cholesky(plant.Juu / size / size[:, None])
    left, _, right = np.linalg.svd(factor.T * size if input_units else factor.T)
    return size, np.asarray(factor), left @ right
