"""From a table of runs, however they were made, to the fitted model."""

import re
from collections.abc import Iterable, Mapping
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.analysis.quadratic_fit import QuadraticFit
from sosc_pyomo.design.simulator.local_model import LocalModel
from sosc_pyomo.design.simulator.mistakes import mistakes
from sosc_pyomo.design.simulator.region import RESERVED
from sosc_pyomo.design.simulator.runner import LIMIT
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array, Axis
from sosc_pyomo.results.runs import RunsFit

_GOOD_STATUS = re.compile(
    r"(?i)\s*(ok|good|converged|success\w*|done|completed?|solved|true|results available)?\s*"
)
_COUNTERS = re.compile(r"(?i)(run|case|row|index|no\.?|number|#|unnamed: \d+|status)")
# A variable whose steps are below this share of its value was not varied.
_UNMOVED = 1e-12


def local_model(
    table: pd.DataFrame,
    inputs: Any,
    disturbances: Any,
    Wd: Any,
    Wn: Any,
    cost: str = "cost",
    measurements: Iterable[str] | None = None,
) -> tuple[LocalModel, "pd.Series[str]"]:
    """The model, and for each run the reason why it is left out, or an empty text."""
    columns = Axis("column", tuple(table.columns))
    u, d = labelled.as_names(inputs, "inputs"), labelled.as_names(disturbances, "disturbances")
    if not u:
        raise InputError("inputs is empty. Name the columns that are inputs.")
    for argument, names in (("inputs and disturbances", u + d), ("cost", [cost])):
        columns.positions(names, argument)
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float).replace([-np.inf, np.inf], np.nan)
    limits = [name for name in table.columns if name.startswith(LIMIT)]
    others = [name for name in columns.names if name not in (*u, *d, cost, *limits, *RESERVED)]
    others = [name for name in others if not _COUNTERS.fullmatch(name) and numbers[name].notna().any()]
    if measurements is None and (measurements := labelled.labels_of(Wn, 0)) is None:
        measurements = others
    y = tuple(columns.names[k] for k in columns.positions(measurements, "The measurements, which Wn names"))
    if not y:
        raise InputError("No column with numbers is left for a measurement, beside the inputs and the cost.")
    others = [name for name in others if name not in y]
    if Wd is not None and not d:
        raise InputError(
            "Wd is given, but no column is named as a disturbance. Name them in disturbances, or on the "
            "command line as --wd NAME=SIZE."
            + (f" These columns are unused: {listing(others)}." if others else "")
        )
    weights = {"Wn": labelled.weights("Wn", _only(Wn, y), Axis("measurement", y))}
    weights |= {"Wd": labelled.weights("Wd", Wd, Axis("disturbance", d))} if d else {}
    faults = _faults(table, numbers[list(dict.fromkeys([*u, *d, cost, *y]))])
    used, planned = numbers[faults == ""], numbers[[*u, *d]].dropna().to_numpy()
    if not len(used):
        raise InputError(
            f"None of the {len(table)} runs can be used: {left_out(faults) or 'there are none'}."
        )

    centre, steps = _box(planned)
    if (still := steps <= _UNMOVED * abs(centre)).any():
        raise InputError(
            f"{listing(np.array(u + d)[still])} is the same in all runs, so its effect is unknown."
        )
    z = (used[[*u, *d]].to_numpy() - centre) / steps
    fit = QuadraticFit(z, used[[cost, *y]].to_numpy())
    if not fit.determines(len(u)):
        raise InputError(
            f"The {len(used)} usable runs do not determine the curvature of the cost. A quadratic in "
            f"{len(u + d)} variables has {fit.size} terms, and needs runs that move several at once, as "
            "those of plan_runs do." + (f" Left out: {left_out(faults)}." if left_out(faults) else "")
        )
    nominal = (
        labelled.vector("disturbances", disturbances, Axis("disturbance", d))
        if isinstance(disturbances, Mapping)
        else centre[len(u) :]
    )
    if (outside := abs(nominal - centre[len(u) :]) > 1.5 * steps[len(u) :]).any():
        raise InputError(f"The nominal value of {listing(np.array(d)[outside])} lies outside the runs.")
    known = [name for name in limits if np.isfinite(used[name]).all()]
    bounds = {name.removeprefix(LIMIT): QuadraticFit(z, used[[name]].to_numpy()).best for name in known}
    ranges, doubts = _ranges(inputs, len(u)), mistakes(used, fit, [cost, *y], others)
    return LocalModel(fit, centre, steps, nominal, ranges, u, d, y, weights, bounds, doubts), faults


def fit_of(
    model: LocalModel, runs: pd.DataFrame, faults: "pd.Series[str]", notes: list[str], started: float
) -> RunsFit:
    """The result. `faults` has all of the `runs`, and these have a column that says which are `fitted`."""
    if failed := left_out(faults):
        notes.append(f"{(faults != '').sum()} of {len(runs)} runs failed, and are left out: {failed}.")
    for column in (name for name in runs.columns if name.startswith(LIMIT)):
        broken = pd.to_numeric(runs[column], errors="coerce") > 0
        if (near := int((broken & runs["fitted"]).sum())) or broken.any():
            where = (
                f"{near} of the fitted runs, so it may become active"
                if near
                else f"{broken.sum()} other run(s)"
            )
            notes.append(f"The limit {column.removeprefix(LIMIT)} is broken in {where}.")
    return RunsFit(
        runs=runs,
        failed=int((faults != "").sum()),
        optimum=None if model.optimum is None else pd.Series(model.optimum, model.inputs),
        noise=pd.Series(model.fit.scatter[0][1:], model.measurements),
        fit=model.summary,
        obstacles=tuple(model.obstacles),
        _plant=model.plant,
        _check=model.check,
        solver="least squares",
        seconds=perf_counter() - started,
        notes=tuple(dict.fromkeys([*model.obstacles, *model.mistakes, *notes])),
    )


def left_out(faults: "pd.Series[str]") -> str:
    return listing(
        (f"{reason} ({count})" for reason, count in faults[faults != ""].value_counts().items()), 4
    )


def _faults(table: pd.DataFrame, needed: pd.DataFrame) -> "pd.Series[str]":
    faults = pd.Series("", table.index, dtype=object)
    for name in reversed(needed.columns):
        faults[~np.isfinite(needed[name])] = f"no number for {name}"
    for name in (name for name in table.columns if name.casefold() in ("status", "converged")):
        words = table[name].astype(object).fillna("").map(str)
        codes = pd.to_numeric(table[name], errors="coerce")
        # Codes differ between simulators, so the usual one is taken for success.
        is_good = words.str.fullmatch(_GOOD_STATUS) | ((codes == codes.mode().max()) & (words != "False"))
        faults[~is_good] = words[~is_good] if name == "status" else f"{name} is " + words[~is_good]
    return faults


def _box(points: Array) -> tuple[Array, Array]:
    """The centre and the half-widths. If runs are missing from a mirrored design, its centre still counts."""
    centre, steps = (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0) / 2
    nearest = points[(abs(points - centre) / (steps + TINY)).max(axis=1).argmin()]
    centre = nearest if (abs(nearest - centre) <= 0.2 * steps).all() else centre
    return centre, abs(points - centre).max(axis=0)


def _only(Wn: Any, names: tuple[str, ...]) -> Any:
    return (
        {name: Wn[name] for name in names if name in Wn}
        if isinstance(Wn, Mapping | pd.Series) and labelled.labels_of(Wn, 0)
        else Wn
    )


def _ranges(inputs: Any, nu: int) -> Array:
    spans = (
        [labelled.numbers("inputs", span) for span in inputs.values()] if isinstance(inputs, Mapping) else []
    )
    return np.array(
        spans if spans and all(span.shape == (2,) for span in spans) else [[-np.inf, np.inf]] * nu
    ).T
