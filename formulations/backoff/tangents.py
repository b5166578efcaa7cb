"""The rounds of a convex-concave sequence, which bound each standard deviation by a tangent."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.backoff.problem import BackoffProblem
from sosc_pyomo.analysis.backoff.verify import verified
from sosc_pyomo.errors import SolverError
from sosc_pyomo.formulations.backoff._covariance import CovarianceBlock
from sosc_pyomo.formulations.backoff.point import PointBlock
from sosc_pyomo.modeling.formulation import EXTERNAL_SOLVE
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.results.backoff import BackoffResult

LEAST_STD = 1e-7
_MOST_ROUNDS = 100


class TangentBlock(PointBlock):
    """Each `std` is above a tangent of the square root of its variance: (variance / s0 + s0) / 2.

    So every solution is a design. `refine` moves the tangents to it, until the objective stays put.
    If a round is infeasible, the bounds give way at a price in `loss` until they can be kept.
    """

    def __init__(self, problem: BackoffProblem, std: Array) -> None:
        super().__init__(problem, np.maximum(std, 1))
        self.rounds, self._last, self._margin = 0, np.inf, 1e-7
        self.penalty = pyo.Param(initialize=0.0, mutable=True)
        self.loss.expr += problem.units.loss * self.penalty * self.violation

    @abstractmethod
    def move(self, L: Array, std: Array, margin: float = 1e-7) -> None:
        """State the next SDP about this scaled gain and these standard deviations."""

    @abstractmethod
    def gain(self) -> Array:
        """The solved gain, scaled."""

    def solved_problem(self) -> BackoffProblem:
        return self.problem

    def refine(self) -> bool:
        if (record := self.last_solve) is None:
            return False
        if record.infeasible:
            if self.penalty.value:
                return False
            self.penalty.value = 1e3
            self.elastic(True)
            return True
        self.rounds += 1
        L, now = self.gain(), pyo.value(self.loss if record.objective is None else record.objective)
        std = self.solved_problem().std(L)
        settled = abs(self._last - now) <= record.gap * abs(now)
        if std is None or settled or self.rounds % _MOST_ROUNDS == 0:
            now = self._last = np.inf
            if std is None or self.penalty.value or self._margin > 1e-4 or self._verified() is not None:
                return False
            self._margin *= 10
        if self.penalty.value and pyo.value(self.violation) < 1e-8:
            self.penalty.value = 0.0
            self.elastic(False)
        self._last = now
        self.move(L, std, self._margin)
        return True

    def _verified(self) -> dict[str, Any] | None:
        problem = self.solved_problem()
        return verified(problem, problem.gain(self.gain()), *self.point())

    def is_exact(self) -> bool:
        return False

    def result(self) -> BackoffResult:
        """The solved design, checked by a Lyapunov equation. It has no bound: your rows may change that."""
        record = self.last_solve
        if (fields := self._verified()) is None:
            raise SolverError(
                "The block holds no design that keeps the bounds. Solve its model with sp.solve; "
                "if you did, sp.back_off tells whether the bounds can be kept at all."
            )
        record = record or EXTERNAL_SOLVE
        return BackoffResult(
            **fields, status="feasible", bound=None, gap=None, solver=record.solver,
            seconds=record.seconds, method="convex_concave", rounds=self.rounds,
        )  # fmt: skip


class ConvexConcaveBlock(TangentBlock):
    """Nabil (2014, eq. 5.27 and 6.20), with the tangents in place of the root of the covariance."""

    def __init__(self, problem: BackoffProblem, L: Array, std: Array) -> None:
        super().__init__(problem, std)
        self.move(L, std)

    def move(self, L: Array, std: Array, margin: float = 1e-7) -> None:
        s0 = np.maximum(std, LEAST_STD)
        self.del_component("loop")
        self.loop = loop = CovarianceBlock(self.problem, L, s0, margin)
        above = {i: (1 + margin) * (loop.variance[i] + s0[i]) / 2 for i in self.std}
        rows = {i: (self.std[i] - above[i]) / max(s0[i], 1) >= 0 for i in self.std}
        loop.tangent = pyo.Constraint(list(rows), rule=rows)

    def gain(self) -> Array:
        return self.loop.gain()
