"""The curve of cost against loss."""

from __future__ import annotations

from collections.abc import Iterable
from time import perf_counter
from typing import Literal

from sosc_pyomo._clock import NoAnswerInTime
from sosc_pyomo._progress import progress
from sosc_pyomo._tolerances import TIE
from sosc_pyomo.design.sensors.design import best_network, block_keywords
from sosc_pyomo.errors import InfeasibleError, InputError, require_amount
from sosc_pyomo.formulations._registry import FormulationChoice
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.network import SensorNetwork
from sosc_pyomo.plants.rules import Group
from sosc_pyomo.results.base import DEFAULT_GAP
from sosc_pyomo.results.sensors import SensorResult, SensorSweepResult
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.run import as_one_run

# Costs that differ by less than this share count as equal.
_STEP = 1e-5


@as_one_run(limited=False)
def sweep_sensors(
    network: SensorNetwork,
    *,
    budgets: Iterable[float] | None = None,
    objective: Literal["loss", "error", "lexicographic"] = "loss",
    failures: int = 0,
    worst_case: bool = False,
    installed: Iterable[str] = (),
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    formulation: FormulationChoice = "auto",
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
    threads: int | None = None,
) -> SensorSweepResult:
    """`design_sensors` at each of `budgets`, or by default at every budget where the best network changes.

    Parameters
    ----------
    network
        The balances, and the sensors that could be bought.
    budgets
        The budgets to try. A network without prices pays 1 for each sensor.
    objective, failures, worst_case, installed, required, excluded, groups, formulation
        As for `design_sensors`.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds for the whole curve.
    gap
        The relative distance from the bound within which an answer is "optimal".
    threads
        The most threads that a solver may use.

    Returns
    -------
    SensorSweepResult
        Its `table` has the cost against the loss.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> network = sp.SensorNetwork(A=[[1, -1, -1]], variables=["in", "out", "purge"], sigma=[1, 2, 0.5], W=1)
    >>> len(sp.sweep_sensors(network).table)
    2
    """
    started = perf_counter()
    options = SolveOptions(time_limit, gap, threads)
    keywords = block_keywords(objective, failures, worst_case, installed, required, excluded, groups)
    if require_kind(network, SensorNetwork).cost is None:
        network = SensorNetwork(**network.to_dict(), cost=1)
    waiting = None if budgets is None else sorted(require_amount("A budget", budget) for budget in budgets)
    if waiting == []:
        raise InputError("budgets is empty. List some, or leave it out for the whole curve.")
    budget = waiting.pop() if waiting else None
    found: list[SensorResult] = []
    is_complete = False
    with progress("Cost against loss") as update:
        while not found or options.since(started).time_limit != 0:
            try:
                result, is_cancelled = best_network(
                    network, None, budget, keywords, formulation, solver, options.since(started)
                )
            except (InfeasibleError, NoAnswerInTime, KeyboardInterrupt) as stop:
                if not found:
                    raise
                is_complete = isinstance(stop, InfeasibleError)
                break
            found.append(result)
            update(None, f"cost {result.cost:g}")
            budget = (result.cost or 0.0) * (1 - _STEP)
            if waiting is not None:
                budget = max((smaller for smaller in waiting if smaller <= budget), default=-1.0)
            if is_cancelled or (is_complete := budget < 0 or not result.cost):
                break

    front: list[SensorResult] = []
    for result in reversed(found):
        if not front or _is_better(result, front[-1]):
            front.append(result)
    is_proved = is_complete and all(result.status == "optimal" for result in found)
    gaps = [result.gap for result in found if result.gap is not None]
    return SensorSweepResult(
        status="optimal" if is_proved else "feasible",
        bound=None,
        gap=max(gaps) if len(gaps) == len(found) else None,
        solver=", ".join(dict.fromkeys(result.solver for result in found)),
        seconds=perf_counter() - started,
        notes=() if is_complete else ("Stopped before the cheapest networks were reached.",),
        results=tuple(front),
    )


def _is_better(dearer: SensorResult, cheaper: SensorResult) -> bool:
    names = ("loss", "error") if dearer.objective == "lexicographic" else (dearer.criterion,)
    return any(getattr(dearer, name) < getattr(cheaper, name) * (1 - TIE) for name in names)
