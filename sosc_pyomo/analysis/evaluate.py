"""Every loss of a given H, and its split by disturbance and by sensor."""

from __future__ import annotations

from time import perf_counter

import numpy as np
import pandas as pd

from sosc_pyomo.analysis.combination import least_loss
from sosc_pyomo.analysis.loss import (
    LossKind,
    loss_kind,
    loss_matrix,
    read_combination,
    subset_loss,
)
from sosc_pyomo.analysis.verify import verified
from sosc_pyomo.plants.combination import Combination
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.controlled_variables import LossResult


def evaluate(
    plant: SteadyStatePlant, H: Combination, *, loss: LossKind | None = None, kind: LossKind | None = None
) -> LossResult:
    """The average, worst-case and uniform loss of c = H y, and where the average loss comes from.

    Parameters
    ----------
    plant
        The local model, from `linearize`, `read_plant` or matrices.
    H
        As for `loss`.
    loss, kind
        Which loss: "average", "worst_case" or "uniform". The two names mean the same.

    Returns
    -------
    LossResult
        Its `loss` is the one asked for. With a full Wd or Wn, the split is by their columns, each under the
        name of the disturbance or sensor in that position.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("column-a")
    >>> round(sp.evaluate(plant, ["T12", "T30"], loss="worst_case").loss, 3)
    0.281
    """
    started = perf_counter()
    which = loss_kind(loss, kind)
    rows, matrix = read_combination(plant, H)
    shares = np.square(loss_matrix(plant, rows, matrix)).sum(axis=0) / 2
    sensors = plant.measurements if plant.has_correlated_noise else [plant.measurements[row] for row in rows]
    return LossResult(
        **verified(plant, rows, matrix, kind=which, bound=least_loss(plant, rows, which)),
        average=subset_loss(plant, rows, matrix, "average"),
        worst_case=subset_loss(plant, rows, matrix, "worst_case"),
        uniform=subset_loss(plant, rows, matrix, "uniform"),
        by_disturbance=pd.Series(shares[: plant.nd], list(plant.disturbances)),
        by_sensor=pd.Series(shares[plant.nd :], list(sensors)),
        method="given",
        solver="closed form",
        seconds=perf_counter() - started,
    )
