"""`sosc_bnb`: branch and bound for an information criterion over binaries with linear constraints."""

from time import perf_counter
from weakref import WeakKeyDictionary

from sosc_pyomo._clock import require_seconds
from sosc_pyomo.errors import InputError, SolverError, listing
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.base import Outcome, SolveOptions, Solver
from sosc_pyomo.solvers.bnb._reading import CriterionProblem, Unreadable, read
from sosc_pyomo.solvers.choice import register_solver
from sosc_pyomo.solvers.plugin import pyomo_plugin

# For each row, times the square of its length.
_SECONDS_TO_START = 2.5e-9
_readings: WeakKeyDictionary[Problem, CriterionProblem] = WeakKeyDictionary()


@register_solver
@pyomo_plugin("sosc_bnb")
class BranchAndBound(Solver):
    """Takes a model whose criterion is one constraint, or is declared by a block that spells it out.

    The present values of the binaries serve as a start. The native option `leaf` is a function
    of (positions of the chosen binaries, value to beat). It gives a subset's true value where the
    criterion is only a lower bound on that. `most_work` is a limit in multiply-adds, which unlike one of time
    always gives the same answer.
    """

    name = "sosc_bnb"
    accepts = frozenset({"INFORMATION"})
    priority = 100
    good_for = "selection models, in any formulation, with linear constraints on the binaries"

    def refusal(self, problem: Problem) -> str | None:
        try:
            if problem not in _readings:
                _readings[problem] = read(problem)
        except Unreadable as reason:
            return str(reason)
        return None

    def solve(self, problem: Problem, options: SolveOptions) -> Outcome:
        from sosc_pyomo.solvers.bnb._instance import make_instance
        from sosc_pyomo.solvers.bnb._search import TreeSearch

        if unknown := set(options.native) - {"leaf", "most_work"}:
            raise InputError(f"{self.name} has no option {listing(unknown)}.")
        if (reason := self.refusal(problem)) is not None:
            raise SolverError(f"{self.name} cannot solve this model: {reason}.")
        reading = _readings[problem]
        binaries = reading.binaries
        m, p = len(binaries) + len(reading.criterion.prior), len(reading.criterion.K)
        require_seconds(_SECONDS_TO_START * m * p**2, f"The first step of {self.name} on this model")
        started, instance = perf_counter(), make_instance(reading)
        search = TreeSearch(instance, options.since(started), options.native.get("leaf"))
        termination = search.run(tuple(number for number, z in enumerate(binaries) if (z.value or 0) > 0.5))
        if termination == "infeasible":
            return Outcome(termination, _restated=reading.restated)

        bound = reading.slope * search.bound + reading.offset
        notes = search.calls.stopped() if termination == "limit" else search.calls.notes
        if not (ranked := search.ranked()):
            return Outcome(termination, bound=bound, notes=notes, _restated=reading.restated)
        (best, value), *others = ranked
        chosen = set(best)
        values = [
            (binary, float(number in chosen)) for number, binary in enumerate(binaries) if not binary.fixed
        ]
        runners_up = tuple(tuple(binaries[number] for number in subset) for subset, _ in others)
        values += reading.complete(list(best), value)
        return Outcome(
            termination,
            values,
            bound,
            runners_up=runners_up,
            notes=notes,
            _restated=reading.restated,
            _agreement=search.agreement,
        )
