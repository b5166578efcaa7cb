"""A local model from a simulator that has no equations to give: by calling it, or from runs made by hand."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.design.parallel import require_executor
from sosc_pyomo.design.simulator.region import RunBox
from sosc_pyomo.design.simulator.runner import Runner
from sosc_pyomo.design.simulator.study import simulated_fit
from sosc_pyomo.design.simulator.table import fit_of, local_model
from sosc_pyomo.errors import InputError, require_count
from sosc_pyomo.files.runs import CsvJournal, read_runs, write_plan
from sosc_pyomo.files.storage import PathLike
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Data, as_table
from sosc_pyomo.results.runs import RunsFit
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.run import as_one_run


@as_one_run(limited=True)
def from_simulator(
    simulate: Callable[..., Mapping[str, float | Mapping[str, float]]],
    *,
    inputs: Mapping[str, tuple[float, float]],
    disturbances: Mapping[str, float] | None = None,
    Wd: Data | None = None,
    Wn: Data,
    start: Mapping[str, float] | None = None,
    width: float | None = None,
    pairs: int | None = None,
    save: PathLike | None = None,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    executor: Executor | None = None,
) -> RunsFit:
    """Find a simulator's optimum, and fit the local model to runs around it.

    Parameters
    ----------
    simulate
        It takes the inputs and disturbances as keywords, and returns a mapping with the "cost" and each
        measurement. It must hold the active specifications itself. It may add "limits": {name: g}, where
        g <= 0 is allowed. A run that raises an error or returns NaN is left out.
    inputs
        The operating range of each, as (low, high). No run lies outside it.
    disturbances, Wd
        The nominal value of each disturbance, and its expected size.
    Wn
        Each measurement's error. Its names are the candidates, and may include inputs and disturbances. One
        number serves for all that `simulate` returns.
    start
        Where the search begins; by default in the middle of the ranges.
    width
        The half-width of the box of runs, as a share of each input's range. By default it is 0.05, and is
        doubled up to twice if the noise calls for that. A disturbance moves by Wd / 2.
    pairs
        The number of mirrored pairs of runs; by default ten more than the curvature needs.
    save
        A CSV file to which each run is written as it ends. A study that finds runs there does not repeat
        them.
    seed
        The seed of the design.
    solver
        The solver of the search's small QPs.
    time_limit
        The seconds after which no further run is begun. If no design is complete by then, that is an error,
        and `save` lets a later call go on.
    executor
        Where the runs are made. The answer does not depend on it.

    Returns
    -------
    RunsFit
        Its `plant` goes to `select` or `study`. `check(n)` says whether the runs decide that choice.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> def simulate(u, d):
    ...     return {"cost": (u - d) ** 2, "y1": 0.9 * u + 0.1 * d, "y2": 0.5 * u - d}
    >>> fit = sp.from_simulator(simulate, inputs={"u": (-5, 9)}, disturbances={"d": 1.0}, Wd=1, Wn=0.1)
    >>> round(float(fit.optimum["u"]), 6), fit.check(n=1).decided
    (1.0, True)
    """
    if not callable(simulate):
        raise InputError(
            f"simulate must be a function, not {type(simulate).__name__}. For a table, use from_runs."
        )
    require_executor(executor)
    region, named = (
        RunBox(inputs, disturbances, Wd, 0.05 if width is None else width, pairs),
        labelled.labels_of(Wn, 0),
    )
    # Bad input is refused before the first run, which may be dear.
    begin, seed = region.point(start, "start"), require_count("seed", seed)
    labelled.weights(
        "Wn",
        Wn,
        labelled.make_axis("measurement", named, [], len(np.atleast_1d(labelled.numbers("Wn", Wn))), "y"),
    )
    runner = Runner(
        simulate,
        region.names,
        named or (),
        None if save is None else CsvJournal(save, region.names),
        executor,
    )
    return simulated_fit(runner, region, begin, Wd, Wn, seed, solver, may_widen=width is None)


def plan_runs(
    *,
    inputs: Mapping[str, tuple[float, float]],
    disturbances: Mapping[str, float] | None = None,
    Wd: Data | None = None,
    at: Mapping[str, float] | None = None,
    measurements: Iterable[str] = (),
    width: float = 0.05,
    pairs: int | None = None,
    save: PathLike | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """The runs to make by hand, in a simulator that cannot be called. `from_runs` reads their results.

    Parameters
    ----------
    inputs, disturbances, Wd, width, pairs, seed
        As for `from_simulator`.
    at
        The optimal inputs, as nearly as they are known; by default the middle of the ranges.
    save, measurements
        A new CSV or xlsx file for the plan, with empty columns for the cost and these measurements.

    Returns
    -------
    pandas.DataFrame
        A row for each run, and a column for each input and disturbance.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.plan_runs(inputs={"F": (8, 12)}, disturbances={"T0": 330}, Wd=5, at={"F": 9.5}).shape
    (27, 2)
    """
    region = RunBox(inputs, disturbances, Wd, width, pairs)
    points = region.design(
        region.inside(region.point(at, "at")), np.random.default_rng(require_count("seed", seed))
    )
    plan = pd.DataFrame(points, pd.RangeIndex(1, len(points) + 1, name="run"), list(region.names))
    if save is not None:
        write_plan(plan, labelled.as_names(measurements, "measurements"), save)
    return plan


def from_runs(
    table: pd.DataFrame | PathLike,
    *,
    inputs: Iterable[str] | None = None,
    disturbances: Iterable[str] | None = None,
    Wd: Data | None = None,
    Wn: Data | None = None,
    cost: str | None = None,
    measurements: Iterable[str] | None = None,
    encoding: str | None = None,
) -> RunsFit:
    """Fit the local model to any table of runs around an optimum.

    Parameters
    ----------
    table
        A DataFrame, a CSV or xlsx file, or a Metacontrol project, which also gives the defaults of the other
        arguments. A run with a gap, or whose "status" is not ok, is left out. A column "limit NAME" is a
        limit g <= 0.
    inputs, disturbances
        Their columns' names, or the mappings that `plan_runs` took.
    Wd, Wn
        As for `from_simulator`.
    cost
        The name of the cost's column, if that is not "cost".
    measurements
        The candidates, if `Wn` does not name them; by default all other columns of numbers.
    encoding
        As for `read_plant`.

    Returns
    -------
    RunsFit
        As from `from_simulator`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> runs = sp.plan_runs(inputs={"u": (-5, 7)}, disturbances={"d": 1.0}, Wd=1)
    >>> runs = runs.assign(cost=(runs.u - runs.d) ** 2, y=0.5 * runs.u - runs.d)
    >>> sp.from_runs(runs, inputs=["u"], disturbances=["d"], Wd=1, Wn={"y": 0.1}).plant.Juu.round(6)
    array([[2.]])
    """
    started = perf_counter()
    given = {
        "inputs": inputs,
        "disturbances": disturbances,
        "Wd": Wd,
        "Wn": Wn,
        "cost": cost,
        "measurements": measurements,
    }
    own: dict[str, Any] = {}
    if isinstance(table, str) or hasattr(table, "__fspath__"):
        table, own = read_runs(table, encoding)  # type: ignore[arg-type]
    if labelled.labels_of(Wn, 0):
        own.pop("measurements", None)
    arguments: dict[str, Any] = {"inputs": (), "disturbances": (), "Wd": None, "Wn": None} | own
    arguments |= {name: value for name, value in given.items() if value is not None}
    runs = as_table(table, "table", "run").reset_index(drop=True)
    runs = runs.set_axis(pd.RangeIndex(1, len(runs) + 1, name="run")).drop(columns="run", errors="ignore")
    is_wanted = runs.pop("fitted").astype(str) == "True" if "fitted" in runs else runs.index > 0
    model, faults = local_model(runs[is_wanted], **arguments)
    return fit_of(
        model, runs.assign(fitted=(faults == "").reindex(runs.index, fill_value=False)), faults, [], started
    )
