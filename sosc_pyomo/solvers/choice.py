"""The registry of solvers, and the choice of one for a problem."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any, Protocol, cast

import pandas as pd
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory as CurrentFactory

from sosc_pyomo.errors import InputError, SolverError, require_choice, suggestion
from sosc_pyomo.modeling.problem import PROBLEM_CLASSES, Problem
from sosc_pyomo.solvers.base import SolveOptions, Solver, SolverType
from sosc_pyomo.solvers.pyomo_interface import OtherSolver

logger = logging.getLogger("sosc_pyomo.solvers")


class PyomoSolverObject(Protocol):
    """What `pyomo.environ.SolverFactory` returns."""

    def solve(self, model: Any, /, *arguments: Any, **keywords: Any) -> Any: ...


# "auto", a name or an object, or a mapping from problem class to one of those.
SolverChoice = str | Solver | PyomoSolverObject | Mapping[str, str | Solver | PyomoSolverObject]
_registry: dict[str, Solver] = {}


class UnknownSolver(InputError, SolverError):
    """Nothing goes by that solver name."""


def register_solver(solver_type: SolverType) -> SolverType:
    """Class decorator that makes a `Solver` known by its name, in any case, and to `auto`.

    Parameters
    ----------
    solver_type
        A subclass of `Solver`.

    Returns
    -------
    type
        The same class.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var([0, 1], bounds=(0, 4))
    >>> m.enough = pyo.Constraint(expr=m.x[0] + m.x[1] >= 3)
    >>> m.objective = pyo.Objective(expr=m.x[0] + 2 * m.x[1])
    >>> @sp.solvers.register_solver
    ... class Mine(sp.solvers.PyomoSolver):
    ...     name, accepts = "mine", frozenset({"LP"})
    ...     def interface(self):
    ...         return pyo.SolverFactory("highs")
    >>> sp.solve(m, solver="mine").solver
    'mine'
    """
    _registry[solver_type.name.casefold()] = solver_type()
    return solver_type


def registered_solvers() -> list[Solver]:
    return sorted(_registry.values(), key=lambda solver: -solver.priority)


def solver_table() -> pd.DataFrame:
    """Each solver, in the order that `auto` tries them: installed, licensed, and good for what.

    Returns
    -------
    pandas.DataFrame
        With a row for each solver.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> bool(sp.solver_table().loc["clarabel", "licensed"])
    True
    """
    rows = {}
    for solver in registered_solvers():
        found = solver.availability()
        rows[solver.name] = (
            found.installed,
            found.licensed,
            tuple(solver.classes),
            solver.good_for,
            found.detail,
        )
    columns = ["installed", "licensed", "accepts", "good_for", "detail"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="solver"), columns)


def is_auto(choice: SolverChoice) -> bool:
    return isinstance(choice, str) and choice == "auto"


def resolve(choice: Any) -> Solver:
    """The solver that a name or an object stands for."""
    if isinstance(choice, Solver):
        return choice
    if isinstance(choice, str):
        if choice.casefold() in _registry:
            return _registry[choice.casefold()]
        for factory in (pyo.SolverFactory, CurrentFactory):
            if choice in factory:
                return OtherSolver(factory(choice), choice)
        if shutil.which(choice):
            return OtherSolver(pyo.SolverFactory(choice), choice)
        known = suggestion(choice, ["auto", *_registry])
        raise UnknownSolver(f"Unknown solver {choice!r}. {known} Any other Pyomo solver will do too.")
    if isinstance(getattr(choice, "wrapped", None), Solver):
        return cast(Solver, choice.as_solver())
    if not (hasattr(choice, "solve") and hasattr(choice, "available")):
        raise UnknownSolver(f"solver must be a name or a Pyomo solver object, not {choice!r}.")
    return OtherSolver(choice, str(getattr(choice, "name", type(choice).__name__)))


def configure_solver(
    name: SolverChoice, *, options: Mapping[str, object] | None = None, tee: bool = False
) -> Solver:
    """A solver with options of its own, to give as `solver=` to any function.

    Parameters
    ----------
    name
        One from `solver_table()`, or any other Pyomo solver by name or as an object.
    options
        Under the solver's own names. They apply to every solve that it makes.
    tee
        Whether it prints its log.

    Returns
    -------
    Solver
        It can be sent to worker processes, if `name` is from the table.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> scip = sp.configure_solver("scip", options={"randomization/randomseedshift": 7})
    >>> sp.select(sp.casestudies.load("evaporator"), 2, solver=scip).selected
    ('F3', 'F200')
    """
    if is_auto(name) or isinstance(name, Mapping):
        raise InputError("Options and a log belong to one solver. Name it, such as 'scip' or 'clarabel'.")
    if not isinstance(options := {} if options is None else options, Mapping):
        raise InputError(f"options must be {{name: value}}, not {options!r}.")
    configured = copy(resolve(name))
    configured._own_options = SolveOptions(tee=bool(tee), native=dict(options)).beside(
        configured._own_options
    )
    return configured


def by_class(choice: SolverChoice) -> dict[str, Solver]:
    """The solver that the user named for each problem class; the classes left out use `auto`.

    A workflow that solves problems of several classes passes this on in place of `choice`.
    """
    if is_auto(choice):
        return {}
    if not isinstance(choice, Mapping):
        solver = resolve(choice)
        return dict.fromkeys(solver.accepts, solver)
    for name in choice:
        require_choice("problem class", str(name).upper(), PROBLEM_CLASSES)
    return {name.upper(): resolve(solver) for name, solver in choice.items() if not is_auto(solver)}


def named_solver(problem: Problem, choice: SolverChoice) -> Solver | None:
    """The solver that the user named for this problem, checked to be able; None means `auto`."""
    if is_auto(choice):
        return None
    solver = by_class(choice).get(problem.problem_class) if isinstance(choice, Mapping) else resolve(choice)
    if solver is not None and (reason := obstacle(solver, problem)) is not None:
        able = [other.name for other in registered_solvers() if obstacle(other, problem) is None]
        way_out = (
            f"Use {' or '.join(able)}, or solver='auto'." if able else "No other solver here can either."
        )
        raise SolverError(f"{solver.name} cannot solve this model: {reason}. {way_out}")
    return solver


def solver_for(problem: Problem, choice: SolverChoice) -> Solver:
    """The named solver, or the first that is able. Steps of an iteration do not go on to a slower one."""
    reasons: list[str] = []
    if (solver := named_solver(problem, choice) or next(able_solvers(problem, reasons), None)) is None:
        raise SolverError("\n  ".join([f"No solver could take a {problem.problem_class} model.", *reasons]))
    return solver


def able_solvers(problem: Problem, passed_over: list[str]) -> Iterator[Solver]:
    """The solvers that can take the problem, best first. The reasons against others go to `passed_over`."""
    for solver in registered_solvers():
        if (reason := obstacle(solver, problem)) is None:
            yield solver
        else:
            logger.info("Passing over %s: %s.", solver.name, reason)
            passed_over.append(f"{solver.name}: {reason}")


def obstacle(solver: Solver, problem: Problem) -> str | None:
    """Why this solver cannot solve this problem here, or None."""
    if (reason := solver.refusal(problem)) is not None:
        return reason
    found = solver.availability()
    if not found.installed:
        return f"it is not installed ({found.detail})"
    return None if found.licensed else f"it is not licensed ({found.detail})"
