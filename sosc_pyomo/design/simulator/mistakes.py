"""Mistakes in a table of runs that would pass for noise: a disturbance left unnamed, or one bad run."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.analysis.quadratic_fit import QuadraticFit
from sosc_pyomo.errors import listing
from sosc_pyomo.plants.labelled import Array

# With fewer runs to spare, chance alone gives what is looked for here.
_LEAST_SPARE_RUNS = 10
# A column moves on its own if the fit leaves this share of its variation. Less than the second share of its
# value is taken for convergence error.
_ON_ITS_OWN, _LEAST_MOVE = 0.5, 3e-3
# An output follows such a column if that explains what the fit left, by so many standard errors.
_SIGNIFICANT = 5.0
# One run is at fault if it makes up this share of an output's residual, and misses by the second of its
# range.
_DOMINANT, _LEAST_MISS = 0.9, 0.05


def mistakes(
    runs: pd.DataFrame, fit: QuadraticFit, outputs: Sequence[str], others: Sequence[str]
) -> list[str]:
    """What to check in the `runs`. `fit` is of the `outputs`, cost first, and `others` are unused columns."""
    spare = len(runs) - fit.size
    if spare < _LEAST_SPARE_RUNS:
        return []
    return _bad_run(runs, fit, outputs) or _unnamed(runs, fit, outputs, others, spare)


def _bad_run(runs: pd.DataFrame, fit: QuadraticFit, outputs: Sequence[str]) -> list[str]:
    values, left = runs[list(outputs)].to_numpy(), np.maximum(1 - fit.leverage, 0.01)[:, None]
    miss = fit.residuals / left
    share = fit.residuals * miss / (np.square(fit.residuals).sum(axis=0) + TINY)
    for k, row in enumerate(share.argmax(axis=0)):
        span = np.ptp(np.delete(values[:, k], row))
        if share[row, k] > _DOMINANT and abs(miss[row, k]) > _LEAST_MISS * span + 1e-9 * abs(values[row, k]):
            return [
                f"Run {runs.index[row]} does not fit the rest: its {outputs[k]} is {values[row, k]:.6g}, "
                f"where the others predict {values[row, k] - miss[row, k]:.6g}. Check its entries, or leave "
                "it out."
            ]
    return []


def _unnamed(
    runs: pd.DataFrame, fit: QuadraticFit, outputs: Sequence[str], others: Sequence[str], spare: int
) -> list[str]:
    def drives(name: str, responses: Array) -> bool:
        column = runs[name].to_numpy()
        if not np.isfinite(column).all() or column.std() <= _LEAST_MOVE * abs(column.mean()):
            return False
        own = QuadraticFit(fit.z, column[:, None]).residuals[:, 0]
        if own.var() < _ON_ITS_OWN * column.var():
            return False
        explained = (own @ responses) ** 2 / (own @ own * np.square(responses).sum(axis=0) + TINY)
        return bool((explained * (spare - 1) > _SIGNIFICANT**2 * (1 - explained)).any())

    # A disturbance may also be listed as a measurement, and then only the cost can show that it is one.
    names = [name for name in others if drives(name, fit.residuals)]
    names = names or [name for name in outputs[1:] if drives(name, fit.residuals[:, :1])]
    if not names:
        return []
    return [
        f"{listing(names)} moves in these runs in a way that the inputs and disturbances do not explain, and "
        "the results follow it. Name every variable that was varied as an input or a disturbance."
    ]
