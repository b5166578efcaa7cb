"""What `solve` does about a problem's `Cutoff`s: widen them until they are proved, or weaken the bound."""

from functools import cached_property
from math import inf

from sosc_pyomo.modeling.cutoff import Ceilings, Cutoff, is_beyond
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.base import Outcome

# An infeasible model first gets this many times the reach, since rows with no M at all are slow to solve.
_FIRST_TRY = 1e3


class BigMProof:
    """For one round. `doubts` says why its verdict "infeasible" does not stand."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.cutoffs = [block for block in problem.blocks if isinstance(block, Cutoff)]
        self.doubts: list[str] = []

    def prepare(self) -> bool:
        """A quantity that only rows limit, as in loss <= 5, gets its reach at once. True if any did."""
        for cutoff in self.cutoffs:
            cutoff.was_infeasible = False
        outside = [cutoff for cutoff in self.cutoffs if not self._ceilings.is_in_objective(cutoff)]
        pairs = zip(outside, Ceilings(self._problem, outside).below(None), strict=True) if outside else ()
        wanted = [
            (cutoff, ceiling) for cutoff, ceiling in pairs if is_beyond(ceiling, cutoff) and ceiling < inf
        ]
        return sum(cutoff.widen(ceiling, has_solution=False) for cutoff, ceiling in wanted) > 0

    def sound(self, outcome: Outcome) -> float | None:
        """The outcome's bound, as far as it holds for the model without the cutoffs."""
        if not self.cutoffs:
            return outcome.bound
        bound = outcome.bound
        if bound is not None and not self._is_restated(outcome):
            bound = self._ceilings.sound(bound)
        for cutoff in self.cutoffs:
            cutoff.is_cleared = bound is not None and bound == outcome.bound
        return bound

    def widen(self, outcome: Outcome, value: float | None) -> bool:
        """Take in all that could beat the objective's `value`, or be feasible. True if that needs a round."""
        if not self.cutoffs or (
            self._is_restated(outcome) if value is None else self._problem.objective is None
        ):
            return False
        changed = False
        for cutoff, ceiling in zip(self.cutoffs, self._ceilings.below(value), strict=True):
            if not is_beyond(ceiling, cutoff):
                continue
            if value is None and not cutoff.was_infeasible:
                ceiling, cutoff.was_infeasible = min(ceiling, _FIRST_TRY * cutoff.reach), True
            if cutoff.widen(ceiling, has_solution=value is not None):
                changed = True
            elif not cutoff.is_given:
                self.doubts.append(f"The big M of {cutoff.parent_block().name} may be too small.")
        return changed and not self._is_restated(outcome)

    def _is_restated(self, outcome: Outcome) -> bool:
        """Whether the solver worked on what the rows stand for, so that they cut nothing off."""
        return all(id(cutoff.quantity) in outcome._restated for cutoff in self.cutoffs)

    @cached_property
    def _ceilings(self) -> Ceilings:
        return Ceilings(self._problem, self.cutoffs)
