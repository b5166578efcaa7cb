"""Our Ipopt under the names that IDAES's and WaterTAP's initialization routines ask for."""

from contextlib import suppress
from importlib import import_module
from typing import Any, Self

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from sosc_pyomo.errors import SolverError, listing
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.base import Outcome, SolveOptions
from sosc_pyomo.solvers.choice import logger
from sosc_pyomo.solvers.solve import load

_NAMES = ("ipopt", "ipopt_v2", "ipopt-watertap")
_MOST_ITERATIONS = 300
_FAILURES = {
    "infeasible": TerminationCondition.infeasible,
    "unbounded": TerminationCondition.unbounded,
    "error": TerminationCondition.error,
}
# What each name stood for before, with its description; None if it was not registered.
_displaced: dict[str, tuple[Any, str] | None] = {}


def use_for_idaes(enabled: bool = True, *, replace: bool = False) -> tuple[str, ...]:
    """Let IDAES and WaterTAP models initialize and solve with no Ipopt executable.

    Pyomo's solver names "ipopt", "ipopt_v2" and "ipopt-watertap" then give the Ipopt that pip installs with
    this package. It scales each model by itself, and ignores the options that are meant for an executable.

    Parameters
    ----------
    enabled
        False gives the names back to the solvers that had them.
    replace
        Whether to take a name that already stands for an installed Ipopt. By default that one stays.

    Returns
    -------
    tuple of str
        The names that now stand for this package's Ipopt.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.use_for_idaes(replace=True)
    ('ipopt', 'ipopt_v2', 'ipopt-watertap')
    >>> sp.use_for_idaes(False)
    ()
    """
    factory = pyo.SolverFactory
    if not enabled:
        while _displaced:
            name, before = _displaced.popitem()
            factory.unregister(name)
            if before is not None:
                factory.register(name, before[1])(before[0])
        return ()
    # When first imported, these put IDAES's executables on the PATH and register WaterTAP's name.
    for module in ("idaes.core.solvers", "watertap_solvers"):
        with suppress(ImportError):
            import_module(module)
    wanted = [name for name in _NAMES if name not in _displaced and (replace or not _is_installed(name))]
    for name in wanted:
        _displaced[name] = (factory.get_class(name), factory.doc(name)) if name in factory else None
        factory.unregister(name)
        factory.register(name, "The Ipopt inside CasADi, from sosc_pyomo")(InitializingIpopt)
    return tuple(name for name in _NAMES if name in _displaced)


def _is_installed(name: str) -> bool:
    return name in pyo.SolverFactory and bool(pyo.SolverFactory(name).available(exception_flag=False))


class InitializingIpopt:
    """As much of Pyomo's solver interface as those routines use.

    They read a failure from the result and often recover from its last point, so one is never raised.
    """

    name = "ipopt"

    def __init__(self, **given: Any) -> None:
        self.options = Bunch(**dict(given.get("options") or {}))
        self.config = Bunch(writer_config=Bunch(), solver_options=self.options)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return (3, 14)

    def set_options(self, options: Any) -> None:
        self.options.update(options)

    def solve(self, model: Any, *, tee: bool = False, load_solutions: bool = True, **given: Any) -> Any:
        from sosc_pyomo.solvers.ipopt.attempts import best_attempt
        from sosc_pyomo.solvers.ipopt.scaling import as_written, by_equations, by_start

        problem, results = Problem(model), SolverResults()
        if unexpanded := [part.name for part in problem.foreign_components if part.ctype.__name__ != "Arc"]:
            raise SolverError(f"ipopt cannot take {listing(unexpanded)}. Apply its transformation first.")
        asked = {**self.options, **(given.get("options") or {})}.get("max_iter") or 0
        variables, point = best_attempt(
            problem,
            (as_written, by_equations, by_start),
            SolveOptions(given.get("timelimit"), tee=bool(tee), native={"tol": 1e-8}),
            most_iterations=max(int(asked), _MOST_ITERATIONS),
        )
        if point.termination == "cancelled":
            raise KeyboardInterrupt
        if point.failure is not None:
            condition = _FAILURES[point.failure.cause]
        elif point.termination == "limit":
            condition = TerminationCondition[
                "maxIterations" if point.is_out_of_iterations else "maxTimeLimit"
            ]
        else:
            condition = TerminationCondition.optimal
        solved = point.termination == "solved"
        results.solver.status = SolverStatus.ok if solved else SolverStatus.warning
        results.solver.termination_condition = condition
        results.solver.message = str(point.failure or point.status)
        if not solved:
            logger.info("%s: %s", model.name, results.solver.message)
        values = list(zip(variables, point.x.tolist(), strict=True))
        duals = list(zip(problem.constraints, (-problem.sense * point.row_multipliers).tolist(), strict=True))
        if load_solutions:
            load(problem, Outcome("solved", values, duals=duals if solved else ()))
        else:
            _attach(results, values)
        return results


def _attach(results: Any, values: list[tuple[Any, float]]) -> None:
    """Put the values where `model.solutions.load_from(results)` looks for them."""
    solution, symbols = results.solution.add(), pyo.SymbolMap()
    for number, (variable, value) in enumerate(values):
        symbols.addSymbol(variable, f"x{number}")
        solution.variable[f"x{number}"] = {"Value": value}
    results._smap = symbols
