"""Controlled variables from logged optimal operation (Jaschke 2011, Theorems 4 and 5)."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from time import perf_counter
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import scipy.linalg
from numpy.typing import ArrayLike

from sosc_pyomo.analysis.loss import negligible_loss
from sosc_pyomo.design.combine import combine
from sosc_pyomo.errors import InputError, listing, require_choice, require_count
from sosc_pyomo.formulations.data import least_variance
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.history.cleaning import History, omissions, usable_history
from sosc_pyomo.plants.labelled import Array, Axis, Data, cv_names
from sosc_pyomo.plants.steady_state import Origin, SteadyStatePlant
from sosc_pyomo.results.base import prove
from sosc_pyomo.results.from_data import DataResult
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice, is_auto
from sosc_pyomo.solvers.solve import solve_with

# Singular values closer than this factor do not tell their directions apart.
_SEPARATION = 3.0
_ROUNDING = 1e-9


def from_data(
    data: pd.DataFrame | ArrayLike,
    *,
    nu: int | None = None,
    Gy: Data | None = None,
    Juu: Data | None = None,
    Wn: Data | None = None,
    measurements: Iterable[str] | None = None,
    excluded: Iterable[str] = (),
    outliers: Literal["drop", "keep"] = "drop",
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
) -> DataResult:
    """Controlled variables from a table with a row for each sample of optimal operation.

    With Y the centred samples, H holds the combinations that vary least in Y. With `Gy`, it minimizes
    |Juu^(1/2) (H Gy)^-1 H Y|_F. The log is cleaned first, and the result lists all that was left out.

    Parameters
    ----------
    data
        A DataFrame, such as that of `read_history`, or an array.
    nu
        The number of inputs, if `Gy` does not give it; by default 1.
    Gy, Juu
        The gains from step tests, and the cost's curvature, which is the identity by default.
    Wn
        Without `Gy`: each measurement's noise, by which it is scaled in place of its standard deviation.
    measurements, excluded
        The columns to use, by default all that hold measurements; and those to ignore.
    outliers
        Whether to "drop" rows with sentinel values, spikes, frozen tags and shutdowns, or to "keep" them.
    solver, time_limit
        "auto" uses the closed forms, and a named solver the Pyomo SDP or QP.

    Returns
    -------
    DataResult
        Its status is for these data. Nothing is proved of the plant.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.from_data({"a": [1.0, 2.0, 4.0, 3.0], "b": [2.1, 3.9, 8.0, 6.0]}).H.shape
    (1, 2)
    """
    started, options = perf_counter(), SolveOptions(time_limit)
    if Gy is None and Juu is not None:
        raise InputError("Juu has no use without Gy. Give Gy too, or leave Juu out.")
    if Gy is not None and Wn is not None:
        raise InputError("Wn has no use with Gy, since the data hold their own noise. Leave Wn out.")
    excluded = labelled.as_names(excluded, "excluded")
    is_chosen_by_gains = measurements is None and bool(labelled.labels_of(Gy, 0))
    if is_chosen_by_gains:
        measurements = labelled.labels_of(Gy, 0)
    require_choice("outliers", outliers, ("drop", "keep"))
    history = usable_history(data, measurements, excluded, screen=outliers == "drop")
    gain = None if Gy is None else _rows_in_use("Gy", Gy, history)
    nu = _count_inputs(nu, gain)
    _require_enough(history, nu, has_gain=gain is not None)

    mean = history.samples.mean(axis=0)
    # Y Y' = root root', with one column for each measurement however many samples there are.
    root = np.asarray(np.linalg.qr(history.samples - mean, mode="r")).T / np.sqrt(len(history.samples) - 1)
    scale = np.linalg.norm(root, axis=1) if Wn is None else _noise(Wn, history)
    directions, singular, _ = np.linalg.svd(root / scale[:, None])
    if gain is None:
        found = _least_varying(directions, singular, scale, nu, solver, options)
    else:
        hessian = np.eye(nu) if Juu is None else Juu
        plant = SteadyStatePlant(
            Gy=gain, F=root, Juu=hessian, Wd=1.0, Wn=0.0, measurements=history.names, nominal=mean
        )._from(Origin("these data"))
        best = combine(plant, solver=solver, time_limit=time_limit)
        notes = (
            ("Juu was taken as the identity, so the loss is not in units of the cost.",)
            if Juu is None
            else ()
        )
        found = _Found(best.H.to_numpy(), best.loss, best.bound, best.solver, notes + best.notes, plant)

    names = cv_names(nu)
    return DataResult(
        **prove(
            found.objective,
            found.bound,
            zero=negligible_loss(found.plant) if found.plant else 1e-12 * singular[0] ** 2,
        ),
        solver=found.solver,
        seconds=perf_counter() - started,
        notes=(*history.notes, *found.notes),
        H=pd.DataFrame(found.H, index=names, columns=list(history.names)),
        setpoints=pd.Series(found.H @ mean, names),
        std=pd.Series(np.linalg.norm(found.H @ root, axis=1), names),
        singular_values=tuple(singular.tolist()),
        objective=found.objective,
        plant=found.plant,
        rows_used=len(history.samples),
        rows_left_out=history.rows_left_out,
        columns_left_out=history.columns_left_out
        | dict.fromkeys(history.not_asked_for if is_chosen_by_gains else (), "no row in Gy"),
    )


@dataclass(frozen=True)
class _Found:
    H: Array
    objective: float
    bound: float | None
    solver: str
    notes: tuple[str, ...]
    plant: SteadyStatePlant | None = None


def _least_varying(
    directions: Array, singular: Array, scale: Array, nu: int, solver: SolverChoice, options: SolveOptions
) -> _Found:
    root, name = directions * singular, "closed form"
    H = directions[:, -nu:].T
    if not is_auto(solver):
        model = pyo.ConcreteModel()
        model.cv = least_variance(root @ root.T / max(singular[-nu - 1], 1e-3 * singular[0]) ** 2, n=nu)
        model.objective = pyo.Objective(expr=model.cv.variance)
        name = solve_with(model, solver, options).solver
        H = np.linalg.eigh(model.cv.projector.value)[1][:, -nu:].T
    notes: tuple[str, ...] = ()
    if singular[-nu - 1] <= max(_SEPARATION * singular[-nu], _ROUNDING * singular[0]):
        notes = (
            f"The data do not single out {nu} combination(s): the singular values {singular[-nu - 1]:.3g} "
            f"and {singular[-nu]:.3g} are close. The inputs may have no effect on this H. Give Gy, or use "
            "fewer measurements.",
        )
    variance, least = float(np.square(H @ root).sum()), float(np.square(singular[-nu:]).sum())
    pivots = np.sort(scipy.linalg.qr(H, mode="r", pivoting=True)[1][:nu])
    H = np.asarray(np.linalg.solve((H / scale)[:, pivots], H / scale))
    H[:, pivots] = np.eye(nu)
    return _Found(H, variance, least, name, notes)


def _rows_in_use(name: str, value: Any, history: History) -> pd.DataFrame:
    """The rows of a table by measurement that belong to the columns in use."""
    array = labelled.numbers(name, value)
    array = np.full(len(history.offered), array) if array.ndim == 0 else array
    tags = Axis("measurement", labelled.labels_of(value, 0) or history.offered)
    if len(array) != len(tags) or array.ndim > 2:
        raise InputError(
            f"{name} has shape {array.shape}, but needs a row for each of {listing(tags.names)}. "
            "Label its rows with the names of the columns."
        )
    if missing := [tag for tag in history.names if tag not in tags.names]:
        raise InputError(f"{name} has no row for {listing(missing)}. Add it, or leave the measurement out.")
    rows = array.reshape(len(tags), -1)[tags.positions(history.names, name)]
    return pd.DataFrame(rows, index=list(history.names), columns=labelled.labels_of(value, 1))


def _noise(Wn: Data, history: History) -> Array:
    noise = labelled.vector("Wn", _rows_in_use("Wn", Wn, history), Axis("measurement", history.names))
    if (noise <= 0).any():
        raise InputError("Wn scales the data, so it must be above zero for every measurement.")
    return noise


def _count_inputs(nu: int | None, gain: pd.DataFrame | None) -> int:
    given = None if nu is None else require_count("nu, the number of inputs,", nu, 1)
    if gain is not None and given not in (None, gain.shape[1]):
        raise InputError(
            f"The number of inputs is {given}, but Gy has {gain.shape[1]} column(s). Leave it out."
        )
    return (given or 1) if gain is None else gain.shape[1]


def _require_enough(history: History, nu: int, *, has_gain: bool) -> None:
    count, ny = history.samples.shape
    why = omissions(history.rows_left_out, history.columns_left_out)
    if count <= max(ny, 1):
        need = f"{count} usable row(s) for {ny} measurement(s), which need at least {max(ny, 1) + 1}"
        raise InputError(" ".join([f"Too few samples: {need}.", *why, "Log more, or use fewer columns."]))
    if ny < nu + (not has_gain):
        need = f"{ny} vary, and {nu} input(s) need at least {nu + (not has_gain)}"
        raise InputError(" ".join([f"Too few measurements: {need}.", *why]))
