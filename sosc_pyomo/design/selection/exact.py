"""The provably best subsets, from one of the mixed-integer models."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._clock import NoAnswerInTime, giving_up_after
from sosc_pyomo.analysis.combination import least_loss
from sosc_pyomo.analysis.greedy import greedy_subset
from sosc_pyomo.analysis.loss import negligible_loss
from sosc_pyomo.design.selection.selector import (
    UNPROVED_RANKING,
    Answer,
    Choice,
    Request,
    SelectionMethod,
    ranked,
)
from sosc_pyomo.design.selection.shortlist import shortlist
from sosc_pyomo.errors import InfeasibleError, InputError, SolverError
from sosc_pyomo.formulations import selection
from sosc_pyomo.modeling import dot
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.results.base import unproved_note
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import by_class, resolve
from sosc_pyomo.solvers.misdp import with_misdp
from sosc_pyomo.solvers.pyomo_interface import OtherSolver
from sosc_pyomo.solvers.solve import solve_with

FORMULATIONS = ("auto", "information", "perspective", "big_m", "lmi")
_EITHER_LOSS = {"information": selection.information, "lmi": selection.lmi}
# How many subsets beyond those asked for are examined, to close a gap that solver tolerances left.
_MOST_EXTRA_SOLVES = 25
_MOST_SWAPS = 2000
_FOR_SHORTLIST = 0.3


class ExactSelector(SelectionMethod):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._reusable: Any = None

    def choose(self, n: int | None, options: SolveOptions) -> Answer:
        started, first = perf_counter(), self._from_shortlist(n, options)
        if first is not None and first.cancelled:
            return first
        known = () if first is None else first.choices
        try:
            with giving_up_after(options.since(started).time_limit):
                model = self.model(n)
            for row, use in enumerate(model.cv.decisions()) if known else ():
                use.value = float(row in known[0].rows)
            if model.cv.method == "information":
                answer = self._by_information(model, options.since(started))
            else:
                answer = self._rank_by_exclusion(model, n, options.since(started))
            return replace(answer, choices=ranked([*answer.choices, *known])) if known else answer
        except NoAnswerInTime as stop:
            if stop.termination != "limit" or not (found := known or self._allowed([self._greedy(n)], n)):
                raise
            how = "search of a shortlist" if known else "greedy search"
            return Answer(
                found, stop.bound, "greedy", how, (f"This is from a {how}. {stop}",), timed_out=True
            )

    def _from_shortlist(self, n: int | None, options: SolveOptions) -> Answer | None:
        """Good subsets for a time limit that the whole problem may not fit."""
        request = self.request
        if options.time_limit is None or request.formulation != "auto" or by_class(request.solver):
            return None
        if request.M is not None or (shorter := shortlist(request, n)) is None:
            return None
        share = replace(options, time_limit=_FOR_SHORTLIST * options.time_limit)
        with giving_up_after(share.time_limit), suppress(NoAnswerInTime):
            # It is the bound if the search leaves no better one, and then there is no time for it.
            _ = request.loss_with_all
        answer = ExactSelector(shorter[1]).choose(n, share)
        found = self._allowed([[shorter[0][k] for k in choice.rows] for choice in answer.choices], n)
        return replace(answer, choices=found, bound=None, notes=()) if found else None

    def _by_information(self, model: Any, options: SolveOptions) -> Answer:
        solved = solve_with(model, self.request.solver, options)
        record = model.cv.last_solve
        position = {id(use): row for row, use in enumerate(model.cv.decisions())} if record.runners_up else {}
        others = [[position[id(use)] for use in uses] for uses in record.runners_up or ()]
        choices = [Choice(solved.objective, tuple(model.cv.chosen())), *map(self._choice, others)]
        unproved = options.best > 1 and solved.termination != "solved"
        notes: tuple[str, ...] = (UNPROVED_RANKING,) if unproved else ()
        if solved.termination == "limit" and solved.status != "optimal":
            notes += (unproved_note(record._agreement),)
        return Answer(
            choices, solved.bound, "information", solved.solver, notes,
            cancelled=solved.termination == "cancelled", timed_out=solved.termination == "limit",
        )  # fmt: skip

    def restart(self) -> None:
        for use in self._reusable.cv.decisions() if self._reusable is not None else ():
            use.value = None

    def improve_together(self, answers: dict[int, Answer], options: SolveOptions) -> dict[int, Answer]:
        """Give the unproved sizes the time that the others left over, and the bounds of larger sizes."""
        answers = answers | self._tried_again(answers, options)
        if self.request.budget is None and all(group.at_most is None for group in self.request.groups):
            # Every allowed subset is then part of an allowed larger one, which has no more loss.
            for n, larger in reversed(list(pairwise(sorted(answers)))):
                bound = answers[larger].bound or 0.0
                if (answers[n].bound or 0.0) < bound <= answers[larger].choices[0].loss:
                    answers[n] = replace(answers[n], bound=bound)
        return answers

    def _tried_again(self, answers: dict[int, Answer], options: SolveOptions) -> dict[int, Answer]:
        """Large sizes go first, since they tend to be easier and their bounds serve the small ones."""
        started, better = perf_counter(), dict[int, Answer]()
        stopped = sorted((n for n in answers if answers[n].timed_out), reverse=True)
        for done, n in enumerate(stopped):
            left, old, began = options.since(started).time_limit or 0.0, answers[n], perf_counter()
            # A search starts afresh, so it gains only with much more time than it had.
            if (share := max(left / (len(stopped) - done), 2 * old.seconds)) > left:
                continue
            try:
                new = self.choose(n, replace(options, time_limit=share))
            except (NoAnswerInTime, KeyboardInterrupt):
                break
            better[n] = replace(
                new,
                choices=ranked([*new.choices, *old.choices]),
                bound=max(old.bound or 0.0, new.bound or 0.0),
                seconds=old.seconds + perf_counter() - began,
            )
            if new.cancelled:
                break
        return better

    def model(self, n: int | None) -> Any:
        if self._reusable is not None:
            # The previous size's solution stays in the model, where the solver takes it as a start.
            self._reusable.cv.n.set_value(n)
            return self._reusable
        for formulation in self._formulations():
            model = self._build(formulation, n)
            if formulation != "perspective" or not self._is_refused(model):
                break
        if formulation == "information" and n is not None:
            self._reusable = model
        return model

    def _formulations(self) -> list[str]:
        """The formulations to try, best first."""
        request = self.request
        if request.formulation != "auto":
            return [str(request.formulation)]
        if request.M is not None:
            return ["big_m"]
        named = by_class(request.solver)
        if "INFORMATION" in named or not named:
            return ["information"]
        if request.loss == "worst_case" or "MISDP" in named:
            return ["lmi"]
        takes_cones = "MISOCP" in named and not isinstance(named["MISOCP"], OtherSolver)
        return ["perspective", "big_m"] if takes_cones else ["big_m"]

    def _is_refused(self, model: Any) -> bool:
        solver = self.request.solver
        if self.request.formulation != "auto" or isinstance(solver, Mapping):
            return False
        return resolve(solver).refusal(Problem(model)) is not None

    def _build(self, formulation: str, n: int | None) -> Any:
        request = self.request
        if request.M is not None and formulation != "big_m":
            raise InputError(f"M belongs to the big_m formulation, not to {formulation}.")
        if request.loss == "worst_case" and formulation not in _EITHER_LOSS:
            raise InputError(
                f"The {formulation} formulation states the average loss only. The worst-case loss needs "
                "the information or the lmi formulation."
            )
        model = pyo.ConcreteModel()
        if formulation in _EITHER_LOSS:
            model.cv = _EITHER_LOSS[formulation](request.plant, n, loss=request.loss, **request.constraints)
        elif formulation == "perspective":
            model.cv = selection.perspective(request.plant, n, **request.constraints)
        else:
            model.cv = selection.big_m(request.plant, n, M=request.M, **request.constraints)
        for k, rule in enumerate(request.further_rules):
            model.cv.rules[k] = (rule.lower, dot(rule.coefficients, model.cv.decisions()), rule.upper)
        model.objective = pyo.Objective(expr=model.cv.loss)
        return model

    def _choice(self, rows: list[int]) -> Choice:
        return Choice(least_loss(self.request.plant, rows, self.request.loss), tuple(rows))

    def _allowed(self, subsets: list[list[int]], n: int | None) -> list[Choice]:
        choices = (self._choice(rows) for rows in subsets if self.request.allows(rows, n))
        return [choice for choice in choices if choice.loss < np.inf]

    def _greedy(self, n: int | None) -> list[int]:
        return greedy_subset(self.request.plant, n, self.request.rules)

    def _neighbours(self, rows: tuple[int, ...], n: int | None) -> list[list[int]]:
        """The subsets with one measurement swapped; for a free size, also with one added or dropped."""
        others = [row for row in self.request.candidates if row not in rows]
        near = [{*rows, other} - {row} for row in rows for other in others][:_MOST_SWAPS]
        if n is None:
            near += [{*rows, other} for other in others] + [{*rows} - {row} for row in rows]
        return [sorted(subset) for subset in near if subset]

    def _require_truly_infeasible(self, n: int | None) -> None:
        if self.request.M is None and self._allowed([self._greedy(n)], n):
            raise SolverError(
                "The solver called the model infeasible, but a feasible subset is known. "
                "That is numerical trouble; use solver='auto'."
            )

    def _rank_by_exclusion(self, model: Any, n: int | None, options: SolveOptions) -> Answer:
        """Solve, exclude the subset found, and repeat until no other subset can enter the ranking."""
        started, block = perf_counter(), model.cv
        choice_of_solver = with_misdp(self.request.solver) if block.method == "lmi" else self.request.solver
        model.already_found = pyo.ConstraintList()
        found: list[Choice] = []
        # `rest` is a lower bound for every subset that is not in `found`.
        rest, solver, termination, notes = 0.0, str(self.request.solver), "solved", ()
        proved = False
        while not proved and termination == "solved" and len(found) < options.best + _MOST_EXTRA_SOLVES:
            try:
                solved = solve_with(model, choice_of_solver, replace(options.since(started), best=1))
            except NoAnswerInTime as stop:
                termination = stop.termination
                break
            except InfeasibleError:
                if not found:
                    self._require_truly_infeasible(n)
                    raise
                rest, proved = max(rest, block.proved_up_to()), self.request.M is None
                break
            solver, termination, notes = solved.solver, solved.termination, notes or block.remarks()
            rest = max(rest, block.proved_bound(block.last_solve) or 0.0)
            if (choice := self._choice(block.chosen())).loss < np.inf and choice not in found:
                found = sorted([*found, choice], key=lambda choice: choice.loss)
            if len(found) >= options.best:
                last = found[options.best - 1].loss
                proved = last * (1 - options.gap) <= max(rest, negligible_loss(self.request.plant))
                if notes:
                    break
            model.already_found.add(
                sum(1 - use if row in choice.rows else use for row, use in enumerate(block.decisions())) >= 1
            )

        bound = min([rest, *(choice.loss for choice in found)])
        if not notes:
            # If one of these beats the solver's bound, the result drops that bound and says so.
            places = found[: options.best] if block.is_stiff and termination == "solved" else []
            near = {tuple(rows) for place in places for rows in self._neighbours(place.rows, n)}
            rivals = self._allowed([self._greedy(n), *map(list, near)], n)
            if len(found) >= options.best:
                last = found[options.best - 1].loss * (1 - options.gap) - negligible_loss(self.request.plant)
                proved = proved and all(rival in found or rival.loss >= last for rival in rivals)
            else:
                proved = proved and set(rivals) <= set(found)
            found = sorted({*found, *rivals}, key=lambda choice: (choice.loss, choice.rows))
        if not found:
            raise NoAnswerInTime("The search was stopped before it found a subset. Give it more time.")
        unproved = (UNPROVED_RANKING,) if options.best > 1 and not proved else ()
        return Answer(
            found, bound, block.method, solver, notes + unproved,
            cancelled=termination == "cancelled", timed_out=termination == "limit",
        )  # fmt: skip
