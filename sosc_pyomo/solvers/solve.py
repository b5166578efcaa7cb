"""Solve a Pyomo model: choose the solver, repeat while its blocks refine themselves, and judge the result."""

from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import pyomo.environ as pyo

from sosc_pyomo.errors import InfeasibleError, SolverError
from sosc_pyomo.modeling.formulation import Formulation, SolveRecord
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.modeling.values import set_values
from sosc_pyomo.results.base import DEFAULT_GAP, prove
from sosc_pyomo.results.solve import SolveResult
from sosc_pyomo.solvers.base import NoAnswerInTime, Outcome, SolveOptions
from sosc_pyomo.solvers.check import reduced_costs
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.conflict import conflicting_rows
from sosc_pyomo.solvers.run import solve_once

_MOST_ROUNDS = 1000


def solve(
    model: Any,
    *,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
    threads: int | None = None,
    options: Mapping[str, Any] | None = None,
    tee: bool = False,
) -> SolveResult:
    """Solve a Pyomo model, and load the solution into its variables.

    `solver` is "auto", a name from `solver_table()`, any other Pyomo solver by name or as an object,
    or a mapping from problem class to solver, such as {"MIQP": "scip"}. "auto" takes the best solver
    that is installed, licensed and able, and logs why it passed over others; a named solver is never
    replaced. `time_limit` is in seconds for all rounds together, and `gap` is relative. `options`
    go to the solver under its own names, and `tee` shows its log.

    Raises `InfeasibleError` if there is proved to be no solution, and `SolverError` if none was found.
    """
    return solve_with(model, solver, SolveOptions(time_limit, gap, threads, tee, native=options or {}))


def solve_with(model: Any, choice: SolverChoice, options: SolveOptions) -> SolveResult:
    """`solve`, for workflows that hold their options in one object."""
    started = perf_counter()
    used: list[str] = []
    notes: dict[str, None] = {}
    has_solution = False
    for rounds in range(1, _MOST_ROUNDS + 1):
        problem = Problem(model)
        try:
            name, outcome = solve_once(problem, choice, options.since(started))
        except KeyboardInterrupt:
            if not has_solution:
                raise
            name, outcome = used[-1], Outcome("cancelled")
        notes.update(dict.fromkeys(outcome.notes))
        used += [] if name in used else [name]
        stopped = outcome.termination in ("limit", "cancelled")
        infeasible = outcome.termination == "infeasible"
        if outcome.values is not None:
            load(problem, outcome)
            has_solution = True
        elif stopped and not has_solution:
            message = f"{name} was stopped before it found a solution. Give it more time."
            raise NoAnswerInTime(message, outcome.bound, outcome.termination)

        record = SolveRecord(infeasible, ", ".join(used), perf_counter() - started, options.gap)
        if problem.objective is not None:
            record = replace(
                record,
                objective=problem.objective.expr,
                sense=problem.sense,
                bound=outcome.bound,
                runners_up=outcome.runners_up,
            )
        for block in problem.blocks:
            if isinstance(block, Formulation):
                block.remember(record)
        if stopped or not _refine(problem, infeasible):
            if infeasible:
                raise _explain_infeasibility(problem, name)
            return replace(_result(problem, record, rounds, outcome.termination), notes=tuple(notes))
    raise SolverError(f"The model's blocks still asked for more after {_MOST_ROUNDS} rounds.")


def load(problem: Problem, outcome: Outcome) -> None:
    """Put an outcome's values into the model, and its duals and reduced costs in place of earlier ones."""
    set_values(outcome.values or ())
    for name in ("dual", "rc"):
        if (suffix := problem._import_suffix(name)) is not None:
            suffix.clear()
            suffix.update(outcome.duals if name == "dual" else reduced_costs(problem, outcome))


def _refine(problem: Problem, infeasible: bool) -> bool:
    # Only a Formulation is told that there is no solution, so only it can be asked then.
    blocks = [block for block in problem.blocks if isinstance(block, Formulation) or not infeasible]
    requests = [block.refine() for block in blocks if callable(getattr(type(block), "refine", None))]
    return any(requests)


def _result(problem: Problem, record: SolveRecord, rounds: int, termination: str) -> SolveResult:
    if problem.objective is None:
        value, proof = 0.0, prove(0.0, 0.0)
    else:
        value = float(pyo.value(problem.objective))
        bound = None if record.bound is None else problem.sense * record.bound
        proof = prove(
            problem.sense * value, bound, gap=record.gap, zero=problem._objective_rounding(value, 0.0)
        )
        if proof["bound"] is not None:
            proof["bound"] *= problem.sense
    if not all(block.is_exact() for block in problem.blocks if isinstance(block, Formulation)):
        proof = prove(value, None)
    return SolveResult(
        **proof,
        solver=record.solver,
        seconds=record.seconds,
        objective=value,
        rounds=rounds,
        termination=termination,
    )


def _explain_infeasibility(problem: Problem, solver: str) -> InfeasibleError:
    def is_infeasible(model: Any) -> bool:
        return solve_once(Problem(model), "auto", SolveOptions(time_limit=1.0))[1].termination == "infeasible"

    if conflict := conflicting_rows(problem, is_infeasible):
        return InfeasibleError(f"These constraints contradict each other: {'; '.join(conflict)}.")
    reasons = [block.infeasibility() for block in problem.blocks if isinstance(block, Formulation)]
    return InfeasibleError(" ".join([f"{solver} proved the model infeasible.", *filter(None, reasons)]))
