"""Static estimators of the outputs, from records or from an uncertain model."""

from __future__ import annotations

from collections.abc import Iterable
from time import perf_counter
from typing import Literal

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from sosc_pyomo.analysis.robust.estimation import estimation_problem
from sosc_pyomo.analysis.robust.regression import regression
from sosc_pyomo.analysis.robust.structured import largest_gain
from sosc_pyomo.design.robust.mu import worst_case_gain
from sosc_pyomo.errors import InputError, SolverError, require_choice, require_count
from sosc_pyomo.formulations import robust
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.plants.rules import Group
from sosc_pyomo.plants.uncertain import UncertainPlant
from sosc_pyomo.results.base import DEFAULT_GAP, prove
from sosc_pyomo.results.robust import EstimatorResult
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice, by_class
from sosc_pyomo.solvers.solve import solve_with


def fit_estimator(
    X: Data,
    Y: Data,
    *,
    method: Literal["least_squares", "pca", "pls"] = "least_squares",
    components: int | None = None,
    center: bool = False,
) -> EstimatorResult:
    """Regress records of the outputs `Y` on those of the measurements `X`, with a row for each sample.

    Parameters
    ----------
    X, Y
        The records of the measurements and of the outputs.
    method
        "least_squares", "pca" or "pls".
    components
        How many of them the last two keep.
    center
        Fit an offset too. Otherwise the data are deviations from the operating point.

    Returns
    -------
    EstimatorResult
        Its `E` gives the outputs from the measurements.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> fit = sp.fit_estimator([[1, 0], [0, 1], [1, 1]], [2, 3, 5])
    >>> fit.E.round(6).to_numpy().tolist()
    [[2.0, 3.0]]
    """
    started = perf_counter()
    require_choice("method", method, ("least_squares", "pca", "pls"))
    if components is not None:
        require_count("components", components, 1)
        if method == "least_squares":
            raise InputError("Least squares keeps every direction. For fewer, use method='pca' or 'pls'.")
    elif method == "pca":
        raise InputError("method='pca' needs the number of components to keep.")
    (x, measurements), (y, outputs) = _records("X", X, "measurement", "y"), _records("Y", Y, "output", "z")
    if len(x) != len(y):
        raise InputError(f"X has {len(x)} samples and Y has {len(y)}. They need a row for each sample.")
    if hasattr(X, "iloc") and hasattr(Y, "iloc") and not X.index.equals(Y.index):  # type: ignore[union-attr]
        raise InputError("The rows of X and Y have different labels. Align them first.")
    x_mean, y_mean = center * x.mean(axis=0), center * y.mean(axis=0)
    E = regression(x - x_mean, y - y_mean, method, components)
    offset = y_mean - E @ x_mean
    error = float(np.sqrt(np.mean((y - x @ E.T - offset) ** 2)))
    return EstimatorResult(
        **prove(error, error if method == "least_squares" else None),
        method=method,
        E=pd.DataFrame(E, list(outputs), list(measurements)),
        offset=pd.Series(offset, list(outputs)),
        error=error,
        solver="closed form",
        seconds=perf_counter() - started,
    )


def robust_estimator(
    plant: UncertainPlant,
    n: int | None = None,
    *,
    measurements: Iterable[str] | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    method: Literal["optimal", "least_squares"] = "optimal",
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
) -> EstimatorResult:
    """The static estimator with the least worst-case steady-state error, as one semidefinite program.

    Parameters
    ----------
    plant
        The process, its model error, and what is required of it.
    n
        Choose the best n of the measurements; by default all are used.
    measurements
        The candidates; by default all.
    required
        Names that must be chosen.
    excluded
        Names that may not be chosen.
    groups
        Each `Group` asks for at least or at most so many of its members.
    method
        "optimal", or "least_squares" for the estimator that ignores the model error, with its worst-case
        error.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds after which the best verified answer so far is returned.
    gap
        The relative distance from the bound within which an answer is "optimal".

    Returns
    -------
    EstimatorResult
        With the `selected` measurements and the worst-case `error`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> process = sp.FirstOrderPlant(
    ...     outputs=["z"], measurements=["T1", "T2"], inputs=["u"], disturbances=["d"],
    ...     gain=[[2, 1], [1.5, 1], [6, 0.5]], time_constant=[[10, 8], [3, 2], [3, 2]],
    ... )
    >>> error = sp.Uncertainty("input", 0.2)
    >>> plant = sp.UncertainPlant(process, uncertainty=error, Wp=sp.Weight([5, 2], [10, 1]), Wn=0.05, Wu=0.1)
    >>> sp.robust_estimator(plant, 1).selected
    ('T1',)
    """
    started = perf_counter()
    require_choice("method", method, ("optimal", "least_squares"))
    options, named = SolveOptions(time_limit, gap), by_class(solver)
    names = require_kind(plant, UncertainPlant).chosen(measurements)
    bound, used = None, "closed form"
    if method == "least_squares":
        if n is not None or required or excluded or groups:
            raise InputError(
                "Choosing sensors needs method='optimal'. For least squares, name the measurements."
            )
        E = estimation_problem(plant, names).least_squares
    else:
        model = pyo.ConcreteModel()
        model.estimator = block = robust.estimator(
            plant, n, measurements=names, required=required, excluded=excluded, groups=groups
        )
        model.objective = pyo.Objective(expr=block.g)
        # An SDP solver is kept for the last step. One that is of no use in either is refused.
        solved = solve_with(model, named if "SDP" in named else solver, options)
        bound, used = None if solved.bound is None else solved.bound * block.unit, solved.solver
        if not (names := block.selected()):
            raise InputError("The rules leave no measurement to estimate from.")
        if hasattr(block, "use"):
            # A binary within its tolerance lets a little of every column through, so E is found afresh.
            E = robust_estimator(plant, measurements=names, solver=named or "auto").E.to_numpy()
        else:
            E = block.gain()

    problem = estimation_problem(plant, names)
    loop, blocks = problem.error_loop(E), problem.structure.without_last()
    error = worst_case_gain(loop, blocks, gap=1e-7).upper if len(blocks) else float(largest_gain(loop))
    zero = 1e-8 * float(largest_gain(problem.Z))
    if bound is not None and bound > error * (1 + 1e-3) + 1e4 * zero:
        raise SolverError(f"{used} claims that no error is below {bound:.6g}, but its own is {error:.6g}.")
    outputs = list(plant.plant.outputs)
    return EstimatorResult(
        **prove(error, bound, gap=gap, zero=zero),
        method=method,
        E=pd.DataFrame(E, outputs, list(names)),
        offset=pd.Series(0.0, outputs),
        error=error,
        solver=used,
        seconds=perf_counter() - started,
    )


def _records(name: str, value: Data, noun: str, prefix: str) -> tuple[Array, tuple[str, ...]]:
    array = labelled.numbers(name, value)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{name} has shape {array.shape}. It needs a row for each sample.")
    array = array.reshape(len(array), -1)
    named = isinstance(value, pd.Series) and value.name is not None
    carried = (str(value.name),) if named else labelled.labels_of(value, 1)  # type: ignore[union-attr]
    columns = labelled.make_axis(noun, None, [carried], array.shape[1], prefix)
    samples = Axis("sample", tuple(f"row {number + 1}" for number in range(len(array))))
    return labelled.matrix(name, array, samples, columns), columns.names
