"""Polynomial invariants for each region of active constraints (Jaschke 2011, chapter 7)."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from time import perf_counter
from typing import Literal

import numpy as np

from sosc_pyomo._progress import progress
from sosc_pyomo.analysis.invariants.deadline import within
from sosc_pyomo.analysis.invariants.elimination import METHODS, OUT_OF_TIME
from sosc_pyomo.design.invariants.region_problem import RegionProblem
from sosc_pyomo.design.invariants.survey import Active, Ranges, Sample, Survey, disturbance_box
from sosc_pyomo.design.invariants.symbolic import SymbolicPlant
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.errors import InputError, SolverError, listing, require_choice, require_count
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.results.invariants import Boundary, InvariantsResult, Region
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice, is_auto


def invariants(
    plant: NonlinearPlant,
    *,
    measurements: Iterable[str] | None = None,
    ranges: Ranges | None = None,
    method: Literal["auto", "resultants", "sparse_resultant", "determinant"] = "auto",
    samples: int = 25,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = 60.0,
) -> InvariantsResult:
    """Polynomials of the measurements that are zero at the optimum, whatever the disturbances.

    For each set of active constraints that occurs, the reduced gradient is formed, and everything that is not
    measured is eliminated from it. Mutable Params stay as symbols.

    Parameters
    ----------
    plant
        The nonlinear model.
    measurements
        The names that may appear; by default the plant's.
    ranges
        {disturbance: (low, high)}; by default the nominal values plus or minus Wd.
    method
        "resultants" (one unknown at a time, and the default), "sparse_resultant" (all at once), or
        "determinant" (for equations that are linear in the unknowns).
    samples
        At so many disturbances the plant is optimized.
    seed
        The seed of the random numbers.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds for the elimination, and for each optimization by a named solver.

    Returns
    -------
    InvariantsResult
        Its `invariants` can be read as SymPy, called, or put into a Pyomo model.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> len(sp.invariants(sp.casestudies.load("series-cstr", sp.NonlinearPlant), samples=4).invariants)
    1
    """
    started = perf_counter()
    require_choice("method", method, METHODS)
    count, options = require_count("samples", samples, 2), SolveOptions(time_limit)
    rng = np.random.default_rng(require_count("seed", seed))
    symbolic = SymbolicPlant(plant, measurements)
    cost = symbolic.rational(symbolic.model.cost.expr, "The objective")
    nominal = Nominal(symbolic.plant, solver, None if is_auto(solver) else time_limit)
    survey = Survey(nominal, *disturbance_box(plant, nominal.d, ranges), count, rng, options)
    problems = {
        active: RegionProblem(symbolic, nominal, _from_the_centre(members, survey), cost)
        for active, members in sorted(survey.regions.items(), key=lambda item: _middle(item[1]).tolist())
    }

    regions: dict[Active, Region] = {}
    spent = 0.0
    with progress("Eliminating") as update:
        for active in sorted(problems, key=lambda active: active != survey.centre.active):
            problem, began = problems[active], perf_counter()
            update(len(regions) / len(problems), problem.name)
            try:
                try:
                    left = options.since(began - spent).time_limit
                    derived = within(left, partial(problem.derive, method, rng)) if problem.inputs else []
                except TimeoutError:
                    derived = None
                spent += perf_counter() - began
                regions[active] = problem.region(derived, rng)
            except (InputError, SolverError) as error:
                raise type(error)(f"Region {problem.name}: {error}") from None

    notes = [note for problem in problems.values() for note in problem.notes]
    if any(region.invariants is None for region in regions.values()):
        if not any(region.invariants for region in regions.values()):
            raise SolverError(OUT_OF_TIME.format(time_limit))
        notes.append(OUT_OF_TIME.format(time_limit))
    if symbolic.rates:
        notes.append("The model was read at steady state. For a batch, use singular_arc or --singular-arc.")
    if survey.failures:
        first = listing(
            f"{name} = {value:.4g}" for name, value in zip(symbolic.d, survey.failures[0], strict=False)
        )
        notes.append(f"No optimum was found at {len(survey.failures)} of the samples, such as {first}.")
    crossings = [sorted(pair, key=lambda sample: len(sample.active)) for pair in survey.crossings.values()]
    boundaries = [
        _boundary(loose, tight, survey, problems, regions)
        for loose, tight in sorted(crossings, key=lambda pair: pair[0].d.tolist())
        if {loose.active, tight.active} <= problems.keys() and _differ_by_one(loose.active, tight.active)
    ]
    return InvariantsResult(
        status="feasible",
        bound=None,
        gap=None,
        solver=nominal.solver,
        seconds=perf_counter() - started,
        notes=tuple(notes),
        regions={problem.name: regions[active] for active, problem in problems.items()},
        boundaries=tuple(boundaries),
        nominal_region=problems[survey.centre.active].name,
        disturbances=tuple(symbolic.d),
    )


def _middle(samples: list[Sample]) -> Array:
    return np.asarray(np.mean([sample.d for sample in samples], axis=0))


def _from_the_centre(samples: list[Sample], survey: Survey) -> list[Sample]:
    middle = _middle(samples)
    return sorted(samples, key=lambda sample: survey.distance(sample.d, middle))


def _differ_by_one(loose: Active, tight: Active) -> bool:
    return set(loose) < set(tight) and len(tight) == len(loose) + 1


def _boundary(
    loose: Sample,
    tight: Sample,
    survey: Survey,
    problems: dict[Active, RegionProblem],
    regions: dict[Active, Region],
) -> Boundary:
    problem, found = problems[tight.active], regions[loose.active].invariants or ()
    (constraint,) = set(problem.active) - set(problems[loose.active].active)
    readings = problem.record(survey.beyond(loose, tight))
    values = np.array([invariant(readings) for invariant in found])
    return Boundary(
        loose=problems[loose.active].name,
        tight=problem.name,
        constraint=constraint,
        disturbances=dict(zip(problem.plant.d, ((loose.d + tight.d) / 2).tolist(), strict=False)),
        weights=tuple((values / (np.linalg.norm(values) or 1.0)).tolist()),
    )
