"""Every loss of a given H, and its split by disturbance and by sensor."""

from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.analysis.combination import least_loss
from sosc_pyomo.analysis.loss import LOSS_KINDS, loss_matrix, read_combination, subset_loss
from sosc_pyomo.analysis.verify import verified
from sosc_pyomo.errors import require_choice
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.controlled_variables import LossResult


def evaluate(plant: SteadyStatePlant, H: Any, *, kind: str = "average") -> LossResult:
    """The average, worst-case and uniform loss of c = H y, and where the average loss comes from.

    `H` is given as for `loss`, and `kind` chooses the result's `loss`. With a full Wd or Wn, the
    split is by their columns, each under the name of the disturbance or sensor in that position.
    """
    started = perf_counter()
    require_choice("kind", kind, LOSS_KINDS)
    rows, matrix = read_combination(plant, H)
    shares = np.square(loss_matrix(plant, rows, matrix)).sum(axis=0) / 2
    sensors = plant.measurements if plant.has_correlated_noise else [plant.measurements[row] for row in rows]
    return LossResult(
        **verified(plant, rows, matrix, kind=kind, bound=least_loss(plant, rows, kind)),
        average=subset_loss(plant, rows, matrix, "average"),
        worst_case=subset_loss(plant, rows, matrix, "worst_case"),
        uniform=subset_loss(plant, rows, matrix, "uniform"),
        by_disturbance=pd.Series(shares[: plant.nd], list(plant.disturbances)),
        by_sensor=pd.Series(shares[plant.nd :], list(sensors)),
        method="given",
        solver="closed form",
        seconds=perf_counter() - started,
    )
