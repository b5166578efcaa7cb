"""The methods that choose measurements for controlled variables with a structure."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import combinations, pairwise
from time import perf_counter

import numpy as np
import pandas as pd

from sosc_pyomo._tolerances import TIE
from sosc_pyomo.analysis.combination import pivoted
from sosc_pyomo.analysis.loss import subset_loss
from sosc_pyomo.analysis.structure import NO_INVERTIBLE_SUBSET, dependent_row, is_invertible
from sosc_pyomo.design.parallel import map_in_order
from sosc_pyomo.design.selection.exact import ExactSelector
from sosc_pyomo.design.selection.selector import (
    UNPROVED_RANKING,
    Answer,
    Choice,
    Request,
    SelectionMethod,
    ranked,
    refuse,
)
from sosc_pyomo.design.structured.admm import admm
from sosc_pyomo.design.structured.annealing import Annealing
from sosc_pyomo.design.structured.by_model import approximate, solve_globally
from sosc_pyomo.design.structured.subset_proof import SubsetProof
from sosc_pyomo.design.structured.swap_search import Fit, Subset, SwapSearch
from sosc_pyomo.errors import InfeasibleError, InputError, SolverError, listing
from sosc_pyomo.plants.rules import Group
from sosc_pyomo.results.base import DEFAULT_GAP, unproved_note
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import by_class
from sosc_pyomo.solvers.solve import solve_with

# The best unstructured subsets are the first starts: all of them where there are few.
_STARTS, _FEW_SUBSETS, _DESCENTS = 12, 300, 3
# The unstructured optimum is only a start and a weak bound, so it is worth a few seconds at most.
_MOST_RELAXED_WORK = 4_000_000_000
# The nodes of the search over angles: before annealing, and after it where no time limit is given.
_FIRST_NODES, _MOST_NODES = 800, 10_000


class _StructuredSelector(SelectionMethod):
    """Has the unstructured problem, whose optimum is a bound, with what the structure implies for it."""

    def __init__(self, request: Request) -> None:
        plant, self.mask = request.plant, np.asarray(request.mask)
        if request.M is not None or request.formulation != "auto":
            raise InputError("M and formulation do not go with a structure; its models are chosen by method.")
        names = np.array(plant.measurements)
        unusable = names[~self.mask.any(axis=0)].tolist()
        if barred := [name for name in request.required if name in unusable]:
            raise InputError(f"{listing(barred)} is required, but no row of structure may use it.")
        super().__init__(replace(request, excluded=tuple(dict.fromkeys([*request.excluded, *unusable]))))
        # Any k rows need k measurements between them (Hall's condition).
        row_sets = (
            rows
            for k in range(1, plant.nu if plant.nu < 6 else 2)
            for rows in combinations(range(plant.nu), k)
        )
        needs = {tuple(names[self.mask[list(rows)].any(axis=0)].tolist()): len(rows) for rows in row_sets}
        groups = [Group(members, at_least=k) for members, k in needs.items() if len(members) < plant.ny]
        # The search gives the bound and the starts. A named solver is for the models that only it can take.
        self.relaxation = ExactSelector(
            replace(self.request, groups=(*request.groups, *groups), solver="auto")
        )

    def _relax(self, n: int | None, count: int, options: SolveOptions) -> Answer:
        self.relaxation.restart()
        share = options.time_limit and options.time_limit / 4
        return self.relaxation.choose(
            n, replace(options, best=count, time_limit=share, native={"most_work": _MOST_RELAXED_WORK})
        )

    def _block_arguments(self, n: int | None) -> dict[str, object]:
        return {"n": n, "structure": self.mask, **self.request.constraints}


class MultistartSelector(_StructuredSelector):
    """Fits the best unstructured subsets, swaps and anneals them, and proves the best where that is cheap."""

    def choose(self, n: int | None, options: SolveOptions) -> Answer:
        started, request = perf_counter(), self.request
        subsets = math.comb(len(request.candidates), n) if n else 2 ** len(request.candidates)
        count = max(_FEW_SUBSETS if subsets <= _FEW_SUBSETS else _STARTS, options.best)
        while True:
            relaxed = self._relax(n, count, options)
            search = SwapSearch(
                request, relaxed.choices[0].loss, [request.seed, n or 0], options.since(started).time_limit
            )
            search.fit_afresh([choice.rows for choice in relaxed.choices], starts=4)
            if search.ranked():
                break
            if len(relaxed.choices) < count and not relaxed.notes:
                raise InfeasibleError(NO_INVERTIBLE_SUBSET)
            if (count := 10 * count) > 100 * _FEW_SUBSETS or relaxed.notes:
                raise SolverError("No subset was found that allows an invertible H Gy with this structure.")

        proof = SubsetProof(search, relaxed.bound or 0.0, options.gap)
        cancelled, notes = relaxed.cancelled, tuple[str, ...]()
        try:
            if not cancelled and (left := options.since(started).time_limit) != 0:
                share = left and left / (4 * _DESCENTS)
                descend = partial(
                    _descend, replace(request, executor=None), relaxed.choices[0].loss, n, share
                )
                starts = search.ranked()[:_DESCENTS]
                for fits in map_in_order(descend, starts, executor=request.executor, title="Swaps"):
                    search.keep(fits)
                proof.add_best_fits(options.best + 2)
                if not relaxed.timed_out:
                    proof.by_ranking(relaxed.choices, is_all=len(relaxed.choices) < count)
                notes = _anneal_and_prove(search, proof, n, options, is_large=subsets > _FEW_SUBSETS)
        except KeyboardInterrupt:
            cancelled = True
        proof.add_best_fits(options.best + 2)
        notes = (*notes, *([UNPROVED_RANKING] if options.best > 1 else []))
        return Answer(_best_first(proof.found), proof.bound, "multistart", "sosc_local", notes, cancelled)

    def improve_together(self, answers: dict[int, Answer], options: SolveOptions) -> dict[int, Answer]:
        """Start each size from its neighbours too. The last pass goes up, so the loss cannot rise with n."""
        started, answers, sizes = perf_counter(), dict(answers), sorted(answers)
        pairs = list(pairwise(sizes))
        with suppress(KeyboardInterrupt):
            for source, n in [*((larger, n) for n, larger in reversed(pairs)), *pairs]:
                if source > n and options.since(started).time_limit == 0:
                    continue
                best = answers[n].choices[0]
                if (answers[n].bound or 0.0) >= best.loss * (1 - min(options.gap, DEFAULT_GAP)):
                    continue
                search = SwapSearch(
                    self.request, best.loss, [self.request.seed, n, source], options.since(started).time_limit
                )
                fit: Fit | None = search.as_fit(answers[source].choices[0])
                for _ in range(abs(n - source)):
                    fit = fit and search.resized(fit, n - source)
                if fit is None or fit.loss >= search.as_fit(best).loss * (1 - TIE):
                    continue
                if options.since(started).time_limit != 0:
                    search.descend_from(fit, may_grow=False)
                found = search.polished(next(fit for fit in search.ranked() if len(fit.rows) == n))
                answers[n] = replace(answers[n], choices=_best_first([found, *answers[n].choices]))
        return answers


class GlobalSelector(MultistartSelector):
    def choose(self, n: int | None, options: SolveOptions) -> Answer:
        started, request = perf_counter(), self.request
        refuse("global", best=options.best > 1, the_worst_case_loss=request.loss != "average")
        answer = replace(super().choose(n, options), method="global")
        best = answer.choices[0]
        if answer.cancelled or best.loss * (1 - options.gap) <= (answer.bound or 0.0):
            return answer
        start = pd.DataFrame(best.H, columns=[request.plant.measurements[row] for row in best.rows])
        solved = solve_globally(
            request.plant, start, self._block_arguments(n), request.solver, options.since(started)
        )
        choices = [best]
        if solved.H is not None:
            search = SwapSearch(request, best.loss, [request.seed])
            choices.append(search.polished(search.as_fit(Choice(best.loss, tuple(solved.rows), solved.H))))
        bound = max(answer.bound or 0.0, solved.bound or 0.0)
        return Answer(_best_first(choices), bound, "global", solved.solver, (), solved.cancelled)


class AdmmSelector(_StructuredSelector):
    """Branch and bound on the unstructured loss, with ADMM at the leaves (Klemets 2019, section 5.2.6)."""

    def choose(self, n: int | None, options: SolveOptions) -> Answer:
        started, plant = perf_counter(), self.request.plant
        qp_solver = by_class(self.request.solver).get("QP", "auto")
        found: list[Choice] = []

        def leaf(rows: Subset, _: float) -> float:
            mask = self.mask[:, list(rows)]
            if dependent_row(plant, rows, mask) is not None:
                return math.inf
            H = admm(plant, list(rows), mask, solver=qp_solver, options=options.since(started)).H
            if not is_invertible(plant, rows, H):
                return math.inf
            H = pivoted(plant, rows, H, mask)
            found.append(Choice(subset_loss(plant, rows, H, self.request.loss), rows, H))
            return found[-1].loss

        relaxed = self._relax(n, 1, options)
        try:
            solved = solve_with(
                self.relaxation.model(n), "sosc_bnb", replace(options.since(started), native={"leaf": leaf})
            )
        except InfeasibleError:
            raise InfeasibleError(NO_INVERTIBLE_SUBSET) from None
        notes = (
            ()
            if solved.termination == "solved"
            else ("The search was stopped before it had tried every subset.",)
        )
        # ADMM is a local method, so the finished search proves nothing beyond the unstructured bound.
        return Answer(
            _best_first(found), relaxed.bound, "admm", solved.solver, notes, solved.termination == "cancelled"
        )


class ApproximationSelector(_StructuredSelector):
    def __init__(self, method: str, request: Request) -> None:
        super().__init__(request)
        self.method = method

    def choose(self, n: int | None, options: SolveOptions) -> Answer:
        started, request = perf_counter(), self.request
        refuse(self.method, best=options.best > 1)
        bound = self._relax(n, 1, options).bound
        solved = approximate(
            request.plant, self.method, self._block_arguments(n), request.solver, options.since(started)
        )
        loss = subset_loss(request.plant, solved.rows, np.asarray(solved.H), request.loss)
        return Answer(
            [Choice(loss, tuple(solved.rows), solved.H)],
            bound,
            self.method,
            solved.solver,
            (),
            solved.cancelled,
        )


def _anneal_and_prove(
    search: SwapSearch, proof: SubsetProof, n: int | None, options: SolveOptions, *, is_large: bool
) -> tuple[str, ...]:
    """An easy proof comes first, since it makes annealing needless. Returns what the user should know."""
    proof.by_angles(n, _FIRST_NODES, share=0.2)
    proof.by_all_candidates()
    if proof.is_proved or not is_large:
        return ()
    left = None if options.time_limit is None else max(search.deadline - perf_counter(), 0.0)
    annealing = Annealing(search, n, left and left * (0.4 if proof.has_angles else 0.95))
    annealing.run()
    search.descend_from(search.ranked()[0], may_grow=n is None)
    proof.add_best_fits(options.best + 2)
    proof.by_angles(n, _MOST_NODES if left is None else math.inf, share=1.0)
    return () if proof.is_proved else (unproved_note(annealing.agreement), *annealing.notes)


def _descend(
    request: Request, known_loss: float, n: int | None, seconds: float | None, start: Fit
) -> list[Fit]:
    search = SwapSearch(request, known_loss, [request.seed, *start.rows], seconds)
    search.keep([start])
    return search.descend_from(start, may_grow=n is None)


def _best_first(choices: list[Choice]) -> list[Choice]:
    if not (usable := ranked(choices)):
        raise SolverError("No H was found that has an invertible H Gy. Try another method or seed.")
    return usable
