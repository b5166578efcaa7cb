"""What the cheapest feasible network costs."""

from dataclasses import replace
from time import perf_counter
from typing import Any

import pyomo.environ as pyo

from sosc_pyomo._clock import NoAnswerInTime, giving_up_after
from sosc_pyomo.analysis.estimation import independent_first
from sosc_pyomo.errors import InfeasibleError, listing
from sosc_pyomo.formulations import sensors
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice, by_class
from sosc_pyomo.solvers.solve import solve_with

_SECONDS_TO_EXPLAIN = 20.0


def cheapest_without_failures(block: Any) -> list[int]:
    """The optimum of `sensors.cheapest` with no failures and no groups: on a matroid, greed is exact."""
    price = block.goal.price
    return first_observable(
        block, sorted(block.allowed, key=lambda row: 0.0 if price is None else price[row])
    )


def first_observable(block: Any, order: list[int]) -> list[int]:
    """The required sensors, the first in this order that see everything, and more up to the count."""
    network = block.goal.network
    basis = independent_first(network, [*block.required, *order], network.degrees_of_freedom)
    chosen = dict.fromkeys([*block.required, *basis])
    spare = [row for row in order if row not in chosen]
    return sorted([*chosen, *spare[: max((block.count or 0) - len(chosen), 0)]])


def budget_error(
    block: Any, budget: float, keywords: dict[str, Any], solver: SolverChoice, options: SolveOptions
) -> InfeasibleError:
    """The error for a budget that buys no feasible network. If no budget would, that error is raised."""
    goal, start = block.goal, f"A budget of {budget:g} is too small: the cheapest feasible network"
    rows = cheapest_without_failures(block)
    if goal.failures or keywords["groups"] or block.count not in (None, len(rows)):
        started, model = perf_counter(), pyo.ConcreteModel()
        shared = {name: keywords[name] for name in ("installed", "required", "excluded", "groups")}
        seconds = (
            _SECONDS_TO_EXPLAIN
            if options.time_limit is None
            else min(options.time_limit, _SECONDS_TO_EXPLAIN)
        )
        try:
            with giving_up_after(seconds):
                model.sensors = sensors.cheapest(goal.network, block.count, failures=goal.failures, **shared)
            model.objective = pyo.Objective(expr=model.sensors.cost)
            solved = solve_with(model, by_class(solver), replace(options, time_limit=seconds).since(started))
            bound, is_solved = solved.bound, solved.termination == "solved"
        except NoAnswerInTime as stop:
            bound, is_solved = stop.bound, False
        if not is_solved:
            return InfeasibleError(
                f"{start} costs at least {max(bound or 0.0, budget, goal.price[rows].sum()):g}."
            )
        rows = model.sensors.sensors()
    names = listing((goal.network.variables[row] for row in rows), 12)
    return InfeasibleError(f"{start} ({names}) costs {goal.price[rows].sum():g}.")
