"""The best subsets of a formulation of the user's own. Nothing is assumed of its rows or of its loss."""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import Any

import pyomo.environ as pyo

from sosc_pyomo._clock import NoAnswerInTime, giving_up_after
from sosc_pyomo.analysis.combination import least_loss
from sosc_pyomo.analysis.loss import negligible_loss, subset_loss
from sosc_pyomo.design.selection.selector import UNPROVED_RANKING, Answer, Choice, Request, SelectionMethod
from sosc_pyomo.errors import InfeasibleError, InputError
from sosc_pyomo.formulations._registry import build, name_of
from sosc_pyomo.formulations.selection import SelectionBlock
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.modeling.formulation import SolveRecord
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.misdp import with_misdp
from sosc_pyomo.solvers.solve import solve_with


class OwnSelector(SelectionMethod):
    """Solves the block, takes its own `result()`, excludes that subset, and repeats."""

    def choose(self, n: int | None, options: SolveOptions) -> Answer:
        started = perf_counter()
        with giving_up_after(options.time_limit):
            model = _model(self.request, n)
        block, solver = model.cv, self.request.solver
        solver = with_misdp(solver) if Problem(model).problem_class == "MISDP" else solver
        model.already_found = pyo.ConstraintList()
        found: list[Choice] = []
        termination = "solved"
        while termination == "solved" and len(found) < options.best:
            try:
                solved = solve_with(model, solver, replace(options.since(started), best=1))
            except (InfeasibleError, NoAnswerInTime) as stop:
                if not found:
                    raise
                termination = getattr(stop, "termination", "infeasible")
                break
            termination, result = solved.termination, block.result()
            names = [block.plant.measurements[row] for row in block.chosen()]
            rows = tuple(row for row, name in enumerate(self.request.plant.measurements) if name in names)
            if not self.request.allows(rows, n):
                raise InputError(
                    f"The formulation {block.method} ignores n or the other rules. Pass them on."
                )
            found.append(Choice(result.loss, rows, result=result))
            model.already_found.add(
                sum(1 - use if name in names else use for name, use in block.use.items()) >= 1
            )
        results = [choice.result for choice in found if choice.result is not None]
        is_proved = termination in ("solved", "infeasible") and all(
            each.status == "optimal" for each in results
        )
        if not is_proved and model.component("objective") is not None:
            # A later solve may have found a better subset, but its bound leaves out the earlier ones.
            first = results[0]
            found.sort(key=lambda choice: choice.loss)
            if (best := found[0].result) is not first and best is not None:
                found[0] = replace(found[0], result=replace(best, status="feasible", bound=None, gap=None))
        notes = (UNPROVED_RANKING,) if options.best > 1 and not is_proved else ()
        return Answer(
            found, results[0].bound, block.method, results[0].solver, notes,
            cancelled=termination == "cancelled", timed_out=termination == "limit",
        )  # fmt: skip


def _model(request: Request, n: int | None) -> Any:
    make: Any = request.formulation
    given = {name: value for name, value in request.constraints.items() if _is_given(value)}
    given |= {} if request.loss == "average" else {"loss": request.loss}
    given |= {} if request.M is None else {"M": request.M}
    model = pyo.ConcreteModel()
    model.cv = block = _as_selection(make, request, n, given)
    if block.kind != request.loss:
        raise InputError(
            f"The formulation {block.method} states the {block.kind} loss. Ask for loss={block.kind!r}."
        )
    if Problem(model).objective is None:
        model.objective = pyo.Objective(expr=block.loss)
    return model


def _is_given(rule: Any) -> bool:
    return rule is not None and not (isinstance(rule, tuple) and not rule)


class _Wrapped(SelectionBlock):
    """Around a plain Block, whose loss need not be that of the plant."""

    def proved_bound(self, record: SolveRecord) -> float | None:
        return super().proved_bound(record) if self._states_the_loss() else None

    def remarks(self) -> tuple[str, ...]:
        note = (
            f"The formulation's own loss is {pyo.value(self.loss):.6g}, and the set was chosen by that. The "
            "loss here is that of the plant which select was given. For the model's status, use sp.solve."
        )
        return () if self._states_the_loss() else (note,)

    def _states_the_loss(self) -> bool:
        rows, H = self.chosen(), self.combination()
        loss = (
            least_loss(self.plant, rows, self.kind)
            if H is None
            else subset_loss(self.plant, rows, H, self.kind)
        )
        return bool(abs(pyo.value(self.loss) - loss) <= 1e-3 * loss + negligible_loss(self.plant))


def _as_selection(make: Callable[..., Any], request: Request, n: int | None, given: dict[str, Any]) -> Any:
    plant = request.plant
    made = build(make, plant, n, given)
    has_parts = hasattr(made, "component") and all(
        made.component(name) is not None for name in ("use", "loss")
    )
    if not has_parts or set(made.use) != set(plant.measurements):
        raise InputError(
            f"The formulation {name_of(make)} must give a Block with a binary use[name] for each "
            "measurement, and a loss. Subclass formulations.selection.SelectionBlock, or add to one of its "
            "blocks."
        )
    if isinstance(made, SelectionBlock):
        made.method = name_of(make) if made.method == "own" else made.method
        return made
    block = _Wrapped(plant, n, **request.constraints)
    block.method, block.kind, block.own = name_of(make), request.loss, made
    block.same = constraints({name: made.use[name] == block.use[name] for name in plant.measurements})
    block.loss = pyo.Expression(expr=made.loss)
    inner = [
        each for each in made.block_data_objects() if isinstance(each, SelectionBlock) and each.plant is plant
    ]
    for owner in [made, *inner[: len(inner) == 1]]:
        if (H := owner.component("H")) is not None:
            block.H = pyo.Reference(H)
            break
    return block
