"""Fuse local estimates whose states may overlap only in part (Klemets 2019, chapters 9 and 10)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any, Literal, cast

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._clock import NoAnswerInTime, giving_up_after
from sosc_pyomo.analysis import fusion as closed_form
from sosc_pyomo.analysis.fusion import FusionRule, fusion_result
from sosc_pyomo.errors import InputError, listing, require_choice
from sosc_pyomo.formulations import fusion as models
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.estimates import Estimate, Overlap
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.results.base import DEFAULT_GAP, prove
from sosc_pyomo.results.fusion import FusionResult
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice, is_auto
from sosc_pyomo.solvers.run import as_one_run
from sosc_pyomo.solvers.solve import solve_with

OPTIMIZED = ("matrix_weights", "diagonal_weights", "covariance_intersection")
METHODS = (
    *OPTIMIZED,
    "fast_covariance_intersection",
    "weighted_least_squares",
    "ellipsoidal_intersection",
    "largest_ellipsoid",
    "bar_shalom_campo",
    "naive",
)
_FALLBACK = "fast_covariance_intersection"


@as_one_run(limited=False)
def fuse(
    estimates: Iterable[Estimate],
    *,
    method: Literal[
        "matrix_weights",
        "diagonal_weights",
        "covariance_intersection",
        "fast_covariance_intersection",
        "weighted_least_squares",
        "ellipsoidal_intersection",
        "largest_ellipsoid",
        "naive",
        "bar_shalom_campo",
    ] = "matrix_weights",
    weights: Data | None = None,
    cross_covariance: Mapping[tuple[int, int], Data] | None = None,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
) -> FusionResult:
    """One estimate of all the states that the local `estimates` have between them.

    Parameters
    ----------
    estimates
        The local `Estimate`s, which may each cover other states.
    method
        "matrix_weights" claims the largest ellipsoid inside all local ones, and takes its weights from that
        problem's dual. "diagonal_weights" is Algorithm 9 of Klemets (2019), and "covariance_intersection" has
        the scalar weights of least determinant; both are Pyomo SDPs. The closed forms are
        "fast_covariance_intersection", "weighted_least_squares", "ellipsoidal_intersection",
        "largest_ellipsoid", "naive" and "bar_shalom_campo".
    weights
        The scalar weights of "weighted_least_squares"; equal by default.
    cross_covariance
        For "bar_shalom_campo": {(i, k): the covariance of the errors of estimates i and k}, counted from 0.
    solver
        For "matrix_weights", "auto" uses an iteration, and a named solver the Pyomo SDP.
    time_limit
        The seconds after which the best verified answer so far is returned.
    gap
        The relative distance from the bound within which an answer is "optimal".

    Returns
    -------
    FusionResult
        With `mean`, `covariance`, and whether that is `guaranteed` whatever the correlation.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> both = [sp.Estimate({"T": 300.0}, 1.0), sp.Estimate({"T": 304.0}, 3.0)]
    >>> round(float(sp.fuse(both, method="naive").mean["T"]), 6)
    301.0
    """
    started, options = perf_counter(), SolveOptions(time_limit, gap)
    require_choice("method", method, METHODS)
    if weights is not None and method != "weighted_least_squares":
        raise InputError('weights goes with method="weighted_least_squares"; the others find their own.')
    if not isinstance(cross_covariance, Mapping if method == "bar_shalom_campo" else type(None)):
        raise InputError('method="bar_shalom_campo" and cross_covariance={(0, 1): matrix} go together.')
    overlap = Overlap(estimates)
    if cross_covariance is not None:
        rule = closed_form.known_correlation(overlap, cross_covariance)
        result = fusion_result(overlap, rule, method, least=closed_form.mean_eigenvalue(rule.covariance))
    elif method not in OPTIMIZED:
        result = fusion_result(overlap, closed_form_rule(overlap, method, weights), method)
    elif method == "matrix_weights" and is_auto(solver):
        result = _iterated(overlap, options)
    else:
        try:
            with giving_up_after(time_limit):
                result = _by_model(overlap, method, solver, options.since(started))
        except NoAnswerInTime as stop:
            if stop.termination != "limit":
                raise
            # Scalar weights are a special case of each of these methods.
            result = fusion_result(overlap, closed_form_rule(overlap, _FALLBACK), _FALLBACK)
            result = replace(result, notes=(*result.notes, f"These are the weights of {_FALLBACK}. {stop}"))
    return replace(result, seconds=perf_counter() - started)


def _by_model(overlap: Overlap, method: str, solver: SolverChoice, options: SolveOptions) -> FusionResult:
    started = perf_counter()
    if method == "covariance_intersection":
        return cast(
            FusionResult,
            _solved(models.covariance_intersection(overlap.estimates), solver, options).fusion.result(),
        )
    ellipsoid, result = _inner_ellipsoid(overlap, solver, options)
    return result if method == "matrix_weights" else _diagonal(ellipsoid, solver, options.since(started))


def closed_form_rule(overlap: Overlap, method: str, weights: Data | None = None) -> FusionRule:
    if method in ("ellipsoidal_intersection", "largest_ellipsoid"):
        return closed_form.largest_of_pairs(overlap, adapt_mean=method == "ellipsoidal_intersection")
    if method == "fast_covariance_intersection":
        return closed_form.scalar_rule(overlap, closed_form.fast_intersection_weights(overlap))
    if method == "naive":
        return closed_form.scalar_rule(overlap, np.ones(len(overlap.R)))
    return closed_form.scalar_rule(overlap, _shares(overlap, 1.0 if weights is None else weights))


def _shares(overlap: Overlap, weights: Data) -> Array:
    given = labelled.magnitudes("weights", weights, Axis("estimate", tuple(map(str, range(len(overlap.R))))))
    seen = {
        name
        for weight, estimate in zip(given, overlap.estimates, strict=True)
        if weight
        for name in estimate.states
    }
    if unseen := [name for name in overlap.states if name not in seen]:
        raise InputError(f"Every estimate of {listing(unseen)} has the weight zero. Give one of them weight.")
    return np.asarray(given / given.sum())


def _iterated(overlap: Overlap, options: SolveOptions) -> FusionResult:
    Y = closed_form.weighting_by_iteration(overlap.R, gap=options.gap, time_limit=options.time_limit)
    least, attained = closed_form.ellipsoid_bounds(overlap, Y)
    rule = closed_form.matrix_rule(overlap, Y)
    return fusion_result(
        overlap, rule, "matrix_weights", least=least, attained=attained, gap=options.gap, solver="iteration"
    )


def _inner_ellipsoid(
    overlap: Overlap, solver: SolverChoice, options: SolveOptions
) -> tuple[Any, FusionResult]:
    """The block's result has a proof of its own, so the solver's is sought only where that falls short."""
    started, estimates = perf_counter(), overlap.estimates
    model = _solved(models.inner_ellipsoid(estimates), solver, replace(options, _needs="point"))
    if (result := model.fusion.result()).status != "optimal" and options.since(started).time_limit != 0:
        model = _solved(models.inner_ellipsoid(estimates), solver, options.since(started))
        result = model.fusion.result()
    return model.fusion, result


def _diagonal(ellipsoid: Any, solver: SolverChoice, options: SolveOptions) -> FusionResult:
    """Lemma 10.1 bounds what any diagonal weights can reach, and they may fall short of it."""
    target = ellipsoid.covariance()
    result: FusionResult = _solved(
        models.diagonal_weights(ellipsoid.overlap.estimates, target=target), solver, options
    ).fusion.result()
    proof = prove(result.objective, closed_form.mean_eigenvalue(target), gap=options.gap)
    notes: tuple[str, ...] = ()
    if (proof["gap"] or 0) > 1e-3:
        notes = ('These weights do not reach the inner ellipsoid; "matrix_weights" does.',)
    return replace(result, **proof, notes=notes)


def _solved(block: Any, solver: SolverChoice, options: SolveOptions) -> Any:
    model = pyo.ConcreteModel()
    model.fusion = block
    model.objective = pyo.Objective(expr=block.size, sense=pyo.maximize)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve_with(model, solver, options)
    return model
