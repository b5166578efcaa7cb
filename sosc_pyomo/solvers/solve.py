"""Solve a Pyomo model: choose the solver, repeat while its blocks refine themselves, and judge the result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct

from sosc_pyomo._clock import NoAnswerInTime, to_the_end
from sosc_pyomo.errors import InfeasibleError, SolverError, SoscError
from sosc_pyomo.modeling.cutoff import Cutoff
from sosc_pyomo.modeling.formulation import Formulation, SolveRecord
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.modeling.values import set_values
from sosc_pyomo.results.base import DEFAULT_GAP, prove
from sosc_pyomo.results.solve import SolveResult
from sosc_pyomo.solvers.base import Outcome, SolveOptions
from sosc_pyomo.solvers.big_m_proof import BigMProof
from sosc_pyomo.solvers.check import reduced_costs
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.conflict import conflicting_rows
from sosc_pyomo.solvers.run import solve_once

_MOST_ROUNDS = 1000


def solve(
    model: BlockData,
    *,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
    threads: int | None = None,
    options: Mapping[str, object] | None = None,
    tee: bool = False,
) -> SolveResult:
    """Solve a Pyomo model, and load the solution into its variables.

    Raises `InfeasibleError` if there is proved to be no solution, and `SolverError` if none was found.

    Parameters
    ----------
    model
        Any Pyomo model, with or without this package's blocks.
    solver
        "auto", a name from `solver_table()`, any other Pyomo solver by name or as an object, or a mapping
        from problem class to solver, such as {"MIQP": "scip"}. "auto" takes the best solver that is
        installed, licensed and able, and logs why it passed over others. A named solver is never replaced.
    time_limit
        The seconds for all rounds together.
    gap
        The relative distance from the bound within which an answer is "optimal".
    threads
        The most threads that a solver may use.
    options
        They go to the solver under its own names.
    tee
        Show the solver's log.

    Returns
    -------
    SolveResult
        With the `objective`, its `bound` and the `status`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    >>> m.cost = pyo.Objective(expr=(m.x - 2.4) ** 2)
    >>> sp.solve(m, solver="scip").status, round(m.x.value)
    ('optimal', 2)
    """
    return solve_with(model, solver, SolveOptions(time_limit, gap, threads, tee, native=options or {}))


def solve_with(model: Any, choice: SolverChoice, options: SolveOptions) -> SolveResult:
    """`solve`, for workflows that hold their options in one object."""
    return _Rounds(model, choice, options).run()


class _Rounds:
    """Solves until no block refines itself, and then until every big M is proved."""

    def __init__(self, model: Any, choice: SolverChoice, options: SolveOptions) -> None:
        self._model, self._choice, self._options, self._started = model, choice, options, perf_counter()
        self._used: dict[str, None] = {}
        self._notes: dict[str, None] = {}
        self._has_solution = False
        # A solution that lacks only its proof, with its objective. It stands if the proof fails.
        self._unproved: tuple[list[tuple[Any, Any]], float] | None = None
        self._read()
        _require_no_disjunct(self._problem)
        if sum(block._adapt() for block in self._blocks) + self._proof.prepare():
            self._read()

    def run(self) -> SolveResult:
        for rounds in range(1, _MOST_ROUNDS + 1):
            outcome = self._solve()
            # A block that is left half refined could not be solved again.
            with to_the_end():
                record = self._record(outcome)
                if outcome.termination in ("limit", "cancelled") or not self._goes_on(outcome):
                    if record.infeasible:
                        raise _explain_infeasibility(self._problem, self._proof, next(reversed(self._used)))
                    self._require_answer(record, outcome)
                    return self._result(record, rounds, outcome.termination)
            self._read()
        raise SolverError(f"The model's blocks still asked for more after {_MOST_ROUNDS} rounds.")

    def _read(self) -> None:
        self._problem = problem = Problem(self._model)
        self._blocks = [block for block in problem.blocks if isinstance(block, Formulation)]
        self._proof = BigMProof(problem)

    def _solve(self) -> Outcome:
        problem, unproved = self._problem, self._unproved
        try:
            name, outcome = solve_once(problem, self._choice, self._options.since(self._started))
            self._used[name] = None
        except KeyboardInterrupt:
            if not self._has_solution:
                raise
            outcome = Outcome("cancelled")
        except NoAnswerInTime:
            if not self._has_solution:
                raise
            outcome = Outcome("limit")
        except SolverError as failure:
            if unproved is None or getattr(failure, "cause", "") == "unbounded":
                raise
            outcome = Outcome(
                "solved", notes=(f"The big M could not be proved for this objective: {failure}",)
            )
        self._notes.update(dict.fromkeys(outcome.notes))
        if outcome.values is not None:
            load(problem, outcome)
            self._has_solution = True
        elif outcome.termination != "infeasible" and not self._has_solution:
            message = f"{name} was stopped before it found a solution. Give it more time."
            message = " ".join([message, *outcome.notes])
            raise NoAnswerInTime(message, self._proof.sound(outcome), outcome.termination)
        if outcome.values is not None:
            is_cut_short = outcome.termination != "solved"
            if unproved and is_cut_short and problem.sense * (_objective(problem) - unproved[1]) > 0:
                set_values(unproved[0])
            with to_the_end():
                for block in self._blocks:
                    block._complete()
        return outcome

    def _record(self, outcome: Outcome) -> SolveRecord:
        """Tell the blocks. One whose rows may cut off the optimum leaves the others no bound."""
        problem, infeasible = self._problem, outcome.termination == "infeasible"
        record = SolveRecord(
            infeasible,
            ", ".join(self._used),
            perf_counter() - self._started,
            self._options.gap,
            None if problem.objective is None else problem.objective.expr,
            problem.sense,
            None if problem.objective is None else self._proof.sound(outcome),
            outcome.runners_up,
            _found=outcome._found,
            _agreement=outcome._agreement,
        )
        for block in self._blocks:
            block.remember(record)
        if record.bound is not None and not infeasible and len(self._blocks) > 1:
            restricting = [block for block in self._judges() if not (block._only_relaxes or block.is_exact())]
            for block in self._blocks:
                if any(other is not block for other in restricting):
                    block.remember(replace(record, bound=None))
        return record

    def _goes_on(self, outcome: Outcome) -> bool:
        infeasible, self._unproved = outcome.termination == "infeasible", None
        if outcome.values is None and not infeasible:
            return False
        # Only a Formulation is told that there is no solution, so only it can be asked then.
        blocks = [
            block
            for block in self._problem.blocks
            if ((infeasible or block._has_answer()) if isinstance(block, Formulation) else not infeasible)
        ]
        if sum(bool(block.refine()) for block in blocks if callable(getattr(type(block), "refine", None))):
            return True
        value = None if infeasible or not self._proof.cutoffs else _objective(self._problem)
        if not self._proof.widen(outcome, value):
            return False
        if value is not None:
            self._unproved = [(variable, variable.value) for variable in self._problem.variables], value
        return True

    def _require_answer(self, record: SolveRecord, outcome: Outcome) -> None:
        for block in self._blocks:
            if block._has_answer() and (flaw := block._flaw()) is not None:
                if outcome.termination == "solved":
                    raise SolverError(flaw)
                message = f"The solve was stopped before it had an answer. Give it more time. {flaw}"
                raise NoAnswerInTime(message, record.bound, outcome.termination)

    def _judges(self) -> list[Formulation]:
        """The blocks that have a view of their own on whether the solution is exact."""
        overriding = [block for block in self._blocks if type(block).is_exact is not Formulation.is_exact]
        return [block for block in overriding if isinstance(block, Cutoff) or block._has_answer()]

    def _result(self, record: SolveRecord, rounds: int, termination: str) -> SolveResult:
        problem, value = self._problem, _objective(self._problem)
        if not all(block.is_exact() for block in self._judges()):
            proof = prove(value, None)
        elif problem.objective is None:
            proof = prove(0.0, 0.0)
        else:
            bound = None if record.bound is None else problem.sense * record.bound
            zero = problem._objective_rounding(value, 0.0)
            proof = prove(problem.sense * value, bound, gap=record.gap, zero=zero)
            if proof["bound"] is not None:
                proof["bound"] *= problem.sense
            if proof["status"] == "optimal":
                record = replace(record, _proved_gap=proof["gap"])
                for block in self._blocks:
                    block.remember(record)
        return SolveResult(
            **proof,
            solver=record.solver,
            seconds=record.seconds,
            objective=value,
            rounds=rounds,
            termination=termination,
            notes=tuple(self._notes),
        )


def load(problem: Problem, outcome: Outcome) -> None:
    """Put an outcome's values into the model, and its duals and reduced costs in place of earlier ones."""
    set_values(outcome.values or ())
    for name in ("dual", "rc"):
        if (suffix := problem._import_suffix(name)) is not None:
            suffix.clear()
            suffix.update(outcome.duals if name == "dual" else reduced_costs(problem, outcome))


def _objective(problem: Problem) -> float:
    return 0.0 if problem.objective is None else float(pyo.value(problem.objective))


def _require_no_disjunct(problem: Problem) -> None:
    """A block that is assigned to a disjunct refuses by itself. This finds one that is deeper inside."""
    for block in problem.blocks:
        for component in block.component_map(Disjunct).values():
            for disjunct in component.values():
                if disjunct.active or disjunct.transformation_block is not None:
                    for inner in disjunct.block_data_objects(descend_into=(pyo.Block, Disjunct)):
                        if isinstance(inner, Formulation):
                            inner._refuse_disjunct(disjunct)


def _explain_infeasibility(problem: Problem, proof: BigMProof, solver: str) -> SoscError:
    def is_infeasible(model: Any) -> bool:
        return solve_once(Problem(model), "auto", SolveOptions(time_limit=1.0))[1].termination == "infeasible"

    if conflict := conflicting_rows(problem, is_infeasible):
        return InfeasibleError(f"These constraints contradict each other: {'; '.join(conflict)}.")
    blocks = [block for block in problem.blocks if isinstance(block, Formulation)]
    if doubts := [*filter(None, (block._doubts_infeasibility() for block in blocks)), *proof.doubts]:
        return SolverError(f"{solver} found no solution, but that is no proof. {doubts[0]}")
    reasons = dict.fromkeys(block.infeasibility() for block in blocks)
    return InfeasibleError(" ".join([f"{solver} proved the model infeasible.", *filter(None, reasons)]))
