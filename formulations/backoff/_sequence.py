"""The rounds of a convex-concave sequence, each of which moves a block's tangents to the last solution."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.backoff.verify import verified
from sosc_pyomo.errors import SolverError
from sosc_pyomo.modeling import Formulation
from sosc_pyomo.modeling.formulation import EXTERNAL_SOLVE, SolveRecord, as_affine_in
from sosc_pyomo.modeling.own_parts import rows_with
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.results.backoff import BackoffResult

_MOST_ROUNDS, _LEAST_SHARE = 100, 1e-3
_ADVICE = (
    "Each solve starts from the block's last design, so first minimize its loss with no limit on it. "
    "sp.back_off tells whether the bounds can be kept at all."
)
# The margin of the inequalities starts at this.
_FIRST_MARGIN = 1e-7
# It is not raised beyond this for a design that fails the check.
_LARGEST_MARGIN = 1e-4
# Below this, the limits count as kept.
_NO_VIOLATION = 1e-8


class Sequence(Formulation):
    """For a `PointBlock` with `move(L, std, margin)`, `gain()` and `solved_problem()`.

    It goes on until the objective stays put. If a round is infeasible, the bounds give way at a `penalty`
    until they can be kept. If it still is, a gain that the user constrains goes only a `share` of its way.
    """

    def __init__(self, L: Array, std: Array) -> None:
        super().__init__()
        self.penalty = pyo.Param(initialize=0.0, mutable=True)
        self.rounds, self.share = 0, 1.0
        self._at, self._before, self._last, self._margin, self._streak = (L, std), L, np.inf, _FIRST_MARGIN, 0

    def restate(self) -> None:
        """State the SDP about the last solution. An explicit gain takes short steps, so it gets momentum."""
        block, (L, std) = self.parent_block(), self._at
        if self._streak:
            ahead = L + self._streak / (self._streak + 3) * (L - self._before)
            if (reached := block.problem.std(ahead)) is not None:
                L, std = ahead, reached
        with block._amended():
            block.move(L, std, self._margin)

    def refine(self) -> bool:
        block = self.parent_block()
        if (record := block.last_solve) is None or record._found is not None:
            return False
        if record.infeasible:
            return self._give_way(record)
        self.rounds += 1
        L, now = block.gain(), pyo.value(block.loss if record.objective is None else record.objective)
        std = block.solved_problem().std(L)
        is_settled = self.share == 1 and abs(self._last - now) <= record.gap * abs(now)
        if std is None or is_settled or self.rounds % _MOST_ROUNDS == 0:
            now = self._last = np.inf
            if self.share < 1:
                raise SolverError("No stabilizing gain was found that keeps the constraints on L.")
            if (
                std is None
                or self.penalty.value
                or self._margin > _LARGEST_MARGIN
                or self._verified() is not None
            ):
                return False
            self._margin *= 10
        if self.penalty.value and self.share == 1 and pyo.value(block.violation) < _NO_VIOLATION:
            self._set_penalty(0.0)
        is_steady = block.has_explicit_gain and self.share == 1 and now < self._last < np.inf
        self._streak = self._streak + 1 if is_steady else 0
        self._before, self._at = self._at[0], (L, std)
        self._last, self.share = now if self.share == 1 else np.inf, min(2 * self.share, 1.0)
        self.restate()
        return True

    def is_exact(self) -> bool:
        """Tangents cut off designs, so only a solver that searches all of them proves anything."""
        record = self.parent_block().last_solve
        return record is not None and record._found is not None

    def result(self) -> BackoffResult:
        record = self.parent_block().last_solve or EXTERNAL_SOLVE
        if isinstance(record._found, BackoffResult):
            return record._found
        if self.share < 1 or (fields := self._verified()) is None:
            raise SolverError(
                "The block holds no design that keeps the bounds. Solve its model with sp.solve; "
                "if you did, sp.back_off tells whether the bounds can be kept at all."
            )
        return BackoffResult(
            **fields, status="feasible", bound=None, gap=None, solver=record.solver,
            seconds=record.seconds, method="convex_concave", rounds=self.rounds,
        )  # fmt: skip

    def _adapt(self) -> bool:
        if was_elastic := bool(self.penalty.value):
            self._set_penalty(0.0)
        return was_elastic

    def _flaw(self) -> str | None:
        if self.penalty.value and self._verified() is None:
            return f"No design was found that keeps the bounds of {self.parent_block().name}. {_ADVICE}"
        return None

    def _give_way(self, record: SolveRecord) -> bool:
        if self._streak:
            self._streak = 0
            self.restate()
        elif not self.penalty.value and self._is_penalty_paid(record):
            self._set_penalty(1e3)
        elif self.parent_block().has_explicit_gain and self.share > _LEAST_SHARE:
            self.share /= 4
            self.restate()
        else:
            return False
        return True

    def _is_penalty_paid(self, record: SolveRecord) -> bool:
        """It is a part of the loss. An objective without that would break the bounds for nothing."""
        affine = (
            None if record.objective is None else as_affine_in(record.objective, self.parent_block().loss)
        )
        if affine is not None:
            return affine[0] * record.sense > 0
        block = self.parent_block()
        return any(row.ctype is pyo.Objective for row in rows_with({id(block.loss)}, block.model(), ()))

    def _set_penalty(self, penalty: float) -> None:
        block = self.parent_block()
        with block._amended():
            self.penalty.value = penalty
            block.elastic(bool(penalty))

    def _verified(self) -> dict[str, Any] | None:
        block = self.parent_block()
        problem = block.solved_problem()
        return verified(problem, problem.gain(block.gain()), *block.point())

    def _doubts_infeasibility(self) -> str | None:
        block = self.parent_block()
        own, wanted = (
            block.component_data_objects(pyo.Constraint),
            {id(block.loss), *map(id, block.s.values())},
        )
        is_limited = any(row.ctype is not pyo.Objective for row in rows_with(wanted, block.model(), own))
        if is_limited or block.has_explicit_gain or not self.penalty.value:
            return f"The rows of {block.name} take in only the designs near the last one. {_ADVICE}"
        return None
