"""One call of a Pyomo solver object, of whichever kind, that leaves the model and the object as they were."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import SolutionStatus

from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.modeling.values import values_restored
from sosc_pyomo.results.base import DEFAULT_GAP
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.families import Family

_WITHOUT_POINT = ("infeasible", "unbounded", "infeasibleOrUnbounded", "error", "solverFailure", "noSolution")


@dataclass(frozen=True)
class PyomoAnswer:
    """`condition` is the name of Pyomo's termination condition."""

    condition: str
    values: list[tuple[Any, float]] | None
    duals: list[tuple[Any, float]]
    bound: float | None


def own_options(interface: Any) -> dict[str, Any]:
    """The native options that are set on a solver object."""
    if isinstance(interface, SolverBase):
        return dict(interface.config.solver_options.value())
    options: Any = getattr(interface, "options", None)
    return (
        {name: value for name, value in options.items() if name != "solver"}
        if hasattr(options, "items")
        else {}
    )


def unreached(interface: Any, family: Family) -> set[str]:
    """Which of "gap" and "threads" there is no known way to pass."""
    if isinstance(interface, SolverBase):
        return set() if "rel_gap" in interface.config else {"gap"}
    return {name for name in ("gap", "threads") if getattr(family, name) is None}


def call(
    interface: Any,
    family: Family,
    problem: Problem,
    options: SolveOptions,
    defaults: Mapping[str, Any],
    *,
    duals: bool,
) -> PyomoAnswer:
    """The `defaults` give way to the object's own options, and those to the caller's."""
    if isinstance(interface, SolverBase):
        return _current(
            interface, problem, options, {**defaults, **own_options(interface), **options.native}, duals
        )
    if hasattr(interface, "CONFIG"):
        return _meta(interface, problem, options)
    # The rest of the gap is left for the solver's own tolerances.
    limits = {family.gap: options.gap / 2, family.threads: options.threads}
    native = {name: value for name, value in limits.items() if name and value is not None}
    own = own_options(interface) | dict(options.native)
    taken = {str(name).casefold() for name in own}
    native = {
        name: value for name, value in {**defaults, **native}.items() if name.casefold() not in taken
    } | own
    keywords: dict[str, Any] = {}
    if options.time_limit is not None and family.seconds is not None:
        native[family.seconds] = min(
            max(options.time_limit, 1e-3), float(native.get(family.seconds, math.inf))
        )
    elif options.time_limit is not None:
        keywords["timelimit"] = max(math.ceil(options.time_limit), 1)
    return _legacy(interface, problem, keywords | {"tee": options.tee, "options": native}, duals)


def _current(
    interface: Any, problem: Problem, options: SolveOptions, native: dict[str, Any], duals: bool
) -> PyomoAnswer:
    config = interface.config
    limits = [limit for limit in (options.time_limit, config.time_limit) if limit is not None]
    common = {"time_limit": min(limits, default=None), "threads": options.threads or config.threads}
    common["tee"] = options.tee or config.tee
    if "rel_gap" in config:
        is_own = config.rel_gap is not None and options.gap == DEFAULT_GAP
        common |= {"rel_gap": config.rel_gap if is_own else options.gap / 2, "abs_gap": config.abs_gap or 0.0}
    if options.warm_start and "warmstart_discrete_vars" in config:
        common["warmstart_discrete_vars"] = True
    solve = (
        super(LegacySolverWrapper, interface).solve
        if isinstance(interface, LegacySolverWrapper)
        else interface.solve
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "ModelChangeDetector does not detect changes to suffixes")
        results = solve(
            problem.model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=native,
            **common,
        )
    condition, loader = results.termination_condition.name, results.solution_loader
    if results.solution_status not in (SolutionStatus.optimal, SolutionStatus.feasible):
        return PyomoAnswer(condition, None, [], results.objective_bound)
    try:
        found = list(loader.get_duals().items()) if duals else []
    except Exception:  # Each interface has its own error for a solver that has none.
        found = []
    return PyomoAnswer(condition, list(loader.get_vars().items()), found, results.objective_bound)


def _legacy(interface: Any, problem: Problem, keywords: dict[str, Any], duals: bool) -> PyomoAnswer:
    model = problem.model
    with _only_suffix(model, "dual" if duals else None) as suffix, values_restored(problem.variables):
        if hasattr(interface, "set_instance"):
            interface.set_instance(model)
        results = interface.solve(model, load_solutions=False, **keywords)
        condition, bound = _ending(problem, results)
        if not len(results.solution) or condition in _WITHOUT_POINT:
            return PyomoAnswer(condition, None, [], bound)
        results.solver.status = pyo.SolverStatus.ok
        for variable in problem.variables:
            variable.set_value(None)
        model.solutions.load_from(results)
        values = [(variable, variable.value) for variable in problem.variables if variable.value is not None]
        return PyomoAnswer(
            condition, values if values or not problem.variables else None, list(suffix.items()), bound
        )


def _meta(interface: Any, problem: Problem, options: SolveOptions) -> PyomoAnswer:
    """MindtPy and GDPopt take their options as keywords, and always load what they find."""
    limit = {} if options.time_limit is None else {"time_limit": max(math.ceil(options.time_limit), 1)}
    with values_restored(problem.variables):
        condition, bound = _ending(
            problem, interface.solve(problem.model, tee=options.tee, **limit, **options.native)
        )
        values = [(variable, variable.value) for variable in problem.variables if variable.value is not None]
    return PyomoAnswer(condition, None if condition in _WITHOUT_POINT else values, [], bound)


def _ending(problem: Problem, results: Any) -> tuple[str, float | None]:
    bound = results.problem.lower_bound if problem.sense > 0 else results.problem.upper_bound
    return str(results.solver.termination_condition), bound if isinstance(bound, float | int) else None


@contextmanager
def _only_suffix(model: Any, name: str | None) -> Iterator[Any]:
    """Ask for this import suffix and no other: a solver fails on one that it has no values for."""
    theirs = [
        suffix for suffix in model.component_objects(pyo.Suffix, active=True) if suffix.import_enabled()
    ]
    directions = [suffix.direction for suffix in theirs]
    is_added = name is not None and model.component(name) is None
    if is_added:
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.LOCAL))
    wanted = model.component(name) if name and isinstance(model.component(name), pyo.Suffix) else None
    before = None if wanted is None else (wanted.direction, list(wanted.items()))
    try:
        for suffix in theirs:
            suffix.direction = pyo.Suffix.EXPORT if suffix.export_enabled() else pyo.Suffix.LOCAL
        if wanted is not None:
            wanted.direction = pyo.Suffix.IMPORT
        yield {} if wanted is None else wanted
    finally:
        if wanted is not None and before is not None:
            wanted.clear()
            wanted.update(before[1])
            wanted.direction = before[0]
        for suffix, direction in zip(theirs, directions, strict=True):
            suffix.direction = direction
        if is_added:
            model.del_component(name)
