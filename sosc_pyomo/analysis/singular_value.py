"""The minimum singular value rule for single measurements."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from sosc_pyomo.analysis.combination import sees_all_inputs
from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant


def measurement_span(plant: SteadyStatePlant) -> Array:
    """Each measurement's optimal variation plus its noise: the scaling of the minimum singular value rule."""
    noise = np.abs(plant.Wn).sum(axis=1) if plant.has_correlated_noise else plant.Wn
    return np.asarray(np.abs(plant.FWd).sum(axis=1) + noise)


def min_singular_value(plant: SteadyStatePlant, *, measurements: Iterable[str]) -> float:
    """The minimum singular value rule's score for holding single measurements constant.

    sigma_min(S Gy Juu^(-1/2)), where S scales each of the nu `measurements` by its span.

    The minimum singular value rule (Halvorsen et al. 2003) holds constant the single measurements
    for which this is largest; 1 / (2 sigma_min^2) estimates their worst-case loss.

    Parameters
    ----------
    plant
        The local model, from `linearize`, `read_plant` or matrices.
    measurements
        One name for each input.

    Returns
    -------
    float
        Larger is better.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("column-a")
    >>> round(sp.min_singular_value(plant, measurements=["T12", "T30"]), 3)
    0.783
    """
    rows = require_kind(plant, SteadyStatePlant).positions(measurements)
    if len(rows) != plant.nu:
        raise InputError(
            f"The rule takes one measurement for each of the {plant.nu} inputs, not {len(rows)}."
        )
    if not sees_all_inputs(plant, rows):
        return 0.0
    inverse = np.linalg.solve(plant.Gy[rows], np.diag(measurement_span(plant)[rows]))
    largest = np.sqrt(np.linalg.eigvalsh(inverse.T @ plant.Juu @ inverse)[-1])
    return float(1 / largest) if largest else np.inf
