"""Selection by the reweighted l1 norm (Klemets 2019, Algorithm 1)."""

from dataclasses import replace
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._clock import NoAnswerInTime, checkpoint, giving_up_after
from sosc_pyomo._progress import progress
from sosc_pyomo.analysis.combination import least_loss
from sosc_pyomo.analysis.greedy import greedy_subset
from sosc_pyomo.design.selection.selector import Answer, Choice, Request, SelectionMethod, refuse
from sosc_pyomo.errors import InfeasibleError
from sosc_pyomo.formulations import selection
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.solve import solve_with

# In the block's scaled units, where the columns of the unpenalized h have length 1 together.
_KAPPA, _ZERO, _SETTLED = 1e-4, 1e-4, 1e-3
_MOST_ITERATIONS, _MOST_TRIALS = 100, 14


class ReweightedL1Selector(SelectionMethod):
    """Finds by bisection the lambda at which Algorithm 1 keeps n measurements."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        refuse("l1", budget=request.budget is not None, groups=request.groups, M=request.M)
        refuse("l1", formulation=request.formulation != "auto")
        self.names = [request.plant.measurements[row] for row in request.candidates]
        self._penalized = np.array([name not in request.required for name in self.names])
        self.restart()
        self._solver = "none"

    @cached_property
    def model(self) -> Any:
        model = pyo.ConcreteModel()
        model.cv = selection.weighted_l1(self.request.plant, measurements=self.names)
        model.objective = pyo.Objective(expr=model.cv.loss + model.cv.penalty)
        return model

    def restart(self) -> None:
        self._kept_at: dict[float, list[int]] = {0.0: self.request.candidates}

    def _kept(self, penalty: float, options: SolveOptions) -> list[int]:
        """Algorithm 1: the rows that remain for lambda = `penalty`, in the cost's unit."""
        started = perf_counter()
        sizes = self._step(np.zeros(len(self.names)), options)
        for _ in range(_MOST_ITERATIONS):
            previous = sizes
            sizes = self._step(self._penalized * penalty / (sizes + _KAPPA), options.since(started))
            if np.abs(sizes - previous).max() <= _SETTLED * sizes.max():
                break
        keep = (sizes > _ZERO) | ~self._penalized
        return [row for row, kept in zip(self.request.candidates, keep, strict=True) if kept]

    def choose(self, n: int | None, options: SolveOptions) -> Answer:
        refuse("l1", best=options.best > 1)
        request, started = self.request, perf_counter()
        if n is None or not len(request.required) <= n <= len(request.candidates):
            raise InfeasibleError(
                f"n = {n} contradicts the constraints: {len(request.required)} measurements are required "
                f"and {len(request.excluded)} of {request.plant.ny} are excluded."
            )
        cancelled = False
        with progress("Reweighted l1") as update:
            for trial in range(_MOST_TRIALS):
                if any(len(rows) == n for rows in self._kept_at.values()):
                    break
                try:
                    with giving_up_after(options.since(started).time_limit):
                        penalty = self._next_penalty(n)
                    update(trial / _MOST_TRIALS, f"lambda = {penalty:.3g}")
                    self._kept_at[penalty] = self._kept(penalty, options.since(started))
                except NoAnswerInTime as stop:
                    cancelled = stop.termination == "cancelled"
                    break
        penalty = min(
            (p for p, rows in self._kept_at.items() if len(rows) >= n), key=lambda p: len(self._kept_at[p])
        )
        kept = self._kept_at[penalty]
        note = f"lambda = {penalty:.4g} keeps {len(kept)} measurements"
        note += "." if len(kept) == n else f"; none tried keeps {n}, so the least useful were dropped."
        with giving_up_after(options.since(started).time_limit):
            choice = self._trimmed(kept, n)
        return Answer([choice], None, "l1", self._solver, (note,), cancelled)

    def _next_penalty(self, n: int) -> float:
        low = max(penalty for penalty, rows in self._kept_at.items() if len(rows) > n)
        high = min((penalty for penalty in self._kept_at if penalty > low), default=None)
        if high is None:
            return 4 * low or float(self.model.cv.scaled.unit / n)
        return float(np.sqrt(low * high)) if low else high / 4

    def _step(self, weights: Array, options: SolveOptions) -> Array:
        if options.time_limit == 0:
            raise NoAnswerInTime("The time limit was reached.")
        self.model.cv.weight.store_values(dict(zip(self.names, weights.tolist(), strict=True)))
        solved = solve_with(self.model, self.request.solver, options)
        if solved.termination != "solved":
            raise NoAnswerInTime(
                "The solve was stopped.", None, "cancelled" if solved.termination == "cancelled" else "limit"
            )
        self._solver = solved.solver
        return np.asarray(self.model.cv.column_sizes())

    def _trimmed(self, rows: list[int], n: int) -> Choice:
        plant, kind = self.request.plant, self.request.loss
        try:
            while len(rows) > n:
                optional = [row for row in rows if plant.measurements[row] not in self.request.required]
                smaller = ([row for row in rows if row != dropped] for dropped in optional)
                rows = min(smaller, key=self._loss_in_time)
        except NoAnswerInTime:
            dropped = set(plant.measurements) - {plant.measurements[row] for row in rows}
            rows = greedy_subset(plant, n, replace(self.request, excluded=tuple(dropped)).rules)
        return Choice(least_loss(plant, rows, kind), tuple(rows))

    def _loss_in_time(self, rows: list[int]) -> float:
        checkpoint()
        return least_loss(self.request.plant, rows, self.request.loss)
