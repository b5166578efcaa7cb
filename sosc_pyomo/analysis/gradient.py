"""The loss and the controlled variables in terms of the cost's gradient (Jaschke 2011, chapter 3)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd

from sosc_pyomo.analysis.combination import exact_local, measurement_rows, null_space
from sosc_pyomo.errors import require_choice
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.plants.steady_state import SteadyStatePlant

_METHODS = {"null_space": null_space, "exact_local": exact_local}


def gradient_loss(plant: SteadyStatePlant | Data, gradient: Data) -> float:
    """The loss Ju' Juu^-1 Ju / 2 at a point where the gradient is Ju (Jaschke 2011, Theorem 1).

    Parameters
    ----------
    plant
        A `SteadyStatePlant`, or Juu alone.
    gradient
        Ju, with an entry for each input.

    Returns
    -------
    float
        In the cost's unit.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> round(sp.gradient_loss([[2.0]], [4.0]), 6)
    4.0
    """
    Juu, inputs = hessian_of(plant)
    size = np.sqrt(Juu.diagonal())
    Ju = labelled.vector("gradient", gradient, inputs) / size
    return float(Ju @ np.linalg.solve(Juu / np.outer(size, size), Ju) / 2)


def gradient_estimator(
    plant: SteadyStatePlant,
    *,
    measurements: Iterable[str] | None = None,
    method: Literal["null_space", "exact_local"] = "null_space",
) -> pd.DataFrame:
    """The H for which H (y - nominal) is the gradient Ju, with a row for each input.

    Parameters
    ----------
    plant
        The local model, from `linearize`, `read_plant` or matrices.
    measurements
        The names to use; by default all.
    method
        "null_space" is exact without noise: H [Gy, Gyd] = [Juu, Jud] (Jaschke 2011, Theorem 2). "exact_local"
        has the least error under noise, in the norm of `gradient_loss`.

    Returns
    -------
    pandas.DataFrame
        Inputs by measurements.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.SteadyStatePlant(Gy=[[1], [0]], Gyd=[[0], [1]], Juu=2, Jud=-2, Wd=1, Wn=0.1)
    >>> sp.gradient_estimator(plant).round(6).to_numpy().tolist()
    [[2.0, -2.0]]
    """
    require_choice("method", method, _METHODS)
    rows = measurement_rows(plant, measurements)
    H = _METHODS[method](plant, rows)
    return pd.DataFrame(
        plant.Juu @ np.linalg.solve(H @ plant.Gy[rows], H),
        index=list(plant.inputs),
        columns=[plant.measurements[row] for row in rows],
    )


def hessian_of(plant: SteadyStatePlant | Data) -> tuple[Array, Axis]:
    """The Juu of a plant, or a Juu given alone and checked as a plant's is, with the inputs' names."""
    if not isinstance(plant, SteadyStatePlant):
        order = len(np.atleast_1d(labelled.numbers("Juu", plant)))
        plant = SteadyStatePlant(Gy=np.eye(order), Juu=plant, Wn=0.0)
    return plant.Juu, Axis("input", plant.inputs)
