"""The loss of holding c = H y constant (Halvorsen et al. 2003; Klemets 2019, (3.25) and (3.26))."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, either, require_choice
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.combination import Combination
from sosc_pyomo.plants.labelled import Array, Axis, cv_names
from sosc_pyomo.plants.steady_state import SteadyStatePlant, inputs_along, unseen_direction
from sosc_pyomo.results.base import Result

# The losses that a design can minimize.
DESIGN_LOSSES = ("average", "worst_case")
LOSS_KINDS = (*DESIGN_LOSSES, "uniform")
LossKind = Literal["average", "worst_case", "uniform"]
Rows = Sequence[int]
# An entry of H Gy below this share of its terms is zero.
_CANCELLED = 1e-14
# A loss below this share of a typical one is rounding.
_NEGLIGIBLE = 1e-18


def loss(
    plant: SteadyStatePlant, H: Combination, *, loss: LossKind | None = None, kind: LossKind | None = None
) -> float:
    """The loss of the controlled variables c = H y.

    With M = Juu^(1/2) (H Gy)^-1 H [F Wd, Wn], "average" is |M|_F^2 / 2 and "worst_case" is
    sigma_max(M)^2 / 2. "uniform" is the average loss divided by 3 (n + nd) for n measurements in
    use, which pySOC and Metacontrol call the average loss.

    Parameters
    ----------
    plant
        The local model, from `linearize`, `read_plant` or matrices.
    H
        A DataFrame with measurements as columns, an array with a column for every measurement, a list of
        {measurement: coefficient}, a list of names to be held constant one by one, or a result.
    loss, kind
        Which loss: "average", "worst_case" or "uniform". The two names mean the same.

    Returns
    -------
    float
        In the cost's unit.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("column-a")
    >>> round(sp.loss(plant, ["T12", "T30"]), 3)
    0.544
    """
    which = loss_kind(loss, kind)
    return subset_loss(plant, *read_combination(plant, H), which)


def loss_kind(loss: str | None, kind: str | None) -> str:
    given = either(loss=loss, kind=kind)
    require_choice(
        "kind" if loss is None else "loss", which := "average" if given is None else given, LOSS_KINDS
    )
    return which


def subset_loss(plant: SteadyStatePlant, rows: Rows, H: Array, kind: str = "average") -> float:
    """The loss of an H that has a column for each of the measurements `rows`."""
    M = loss_matrix(plant, rows, H)
    if kind == "worst_case":
        return float(np.linalg.eigvalsh(M @ M.T)[-1] / 2)
    average = float(np.vdot(M, M) / 2)
    return average / (3 * (len(rows) + plant.nd)) if kind == "uniform" else average


def loss_matrix(plant: SteadyStatePlant, rows: Rows, H: Array) -> Array:
    """M, with a column for each disturbance and then for each noise source that reaches `rows`."""
    index = np.asarray(rows)
    input_size = np.sqrt(plant.Juu.diagonal())
    gain = H @ (plant.Gy[index] / input_size)
    noise = H @ plant.Wn[index] if plant.has_correlated_noise else H * plant.Wn[index]
    row_size = np.abs(gain).max(axis=1, keepdims=True)
    error = np.linalg.solve(gain / row_size, np.hstack([H @ plant.FWd[index], noise]) / row_size)
    return np.asarray(np.linalg.cholesky(plant.Juu / input_size / input_size[:, None]).T @ error)


def read_combination(plant: SteadyStatePlant, H: Any) -> tuple[list[int], Array]:
    """The measurements that a user's H uses, and its columns for them. H Gy must be invertible."""
    require_kind(plant, SteadyStatePlant)
    if isinstance(H, Result):
        if not hasattr(H, "H"):
            raise InputError(f"A {type(H).__name__} has no controlled variables. Give one with an H.")
        H = H.H
    if isinstance(H, Mapping | pd.Series):
        H = [dict(H)]
    if isinstance(H, list | tuple) and H and all(isinstance(row, Mapping | str) for row in H):
        terms = [{row: 1.0} if isinstance(row, str) else row for row in H]
        used = list(dict.fromkeys(name for row in terms for name in row))
        H = pd.DataFrame([[row.get(name, 0.0) for name in used] for row in terms], columns=used)
    names = labelled.labels_of(H, 1) or plant.measurements
    rows = np.array(plant.positions(names, "H"))
    variables = Axis("input", tuple(cv_names(plant.nu)))
    full = labelled.matrix("H", labelled.numbers("H", H), variables, Axis("measurement", names))

    gain = full @ plant.Gy[rows]
    # What is left of a gain after complete cancellation is rounding error, not gain.
    gain[np.abs(gain) <= _CANCELLED * (np.abs(full) @ np.abs(plant.Gy[rows]))] = 0
    if (direction := unseen_direction(gain, plant.Juu)) is not None:
        raise InputError(
            "H Gy is singular: the controlled variables do not respond to a move of "
            f"{inputs_along(direction, plant.inputs)}. Choose rows of H that are independent."
        )
    in_use = full.any(axis=0)
    return rows[in_use].tolist(), full[:, in_use]


def typical_loss(plant: SteadyStatePlant) -> float:
    """The order of magnitude of a loss: the median over single measurements of (error / gain)^2."""
    return plant._typical_loss


def negligible_loss(plant: SteadyStatePlant) -> float:
    """A loss that is zero but for rounding."""
    return _NEGLIGIBLE * typical_loss(plant)
