"""`sosc_misdp`: models with LMIs and integer variables."""

from sosc_pyomo._clock import NoAnswerInTime
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.modeling.conic_compiler import conic_form
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.base import Outcome, SolveOptions, Solver
from sosc_pyomo.solvers.choice import SolverChoice, by_class, register_solver, resolve
from sosc_pyomo.solvers.conic import ConicSolver
from sosc_pyomo.solvers.misdp._branch_and_bound import branch_and_bound
from sosc_pyomo.solvers.misdp._incumbent import Incumbent
from sosc_pyomo.solvers.misdp._outer_approximation import outer_approximation
from sosc_pyomo.solvers.plugin import pyomo_plugin


@register_solver
@pyomo_plugin("sosc_misdp")
class MixedIntegerSdp(Solver):
    """Branch and bound over a `conic` solver; or, given a `milp` solver, outer approximation over both.

    Both can also be set as native options.
    """

    name = "sosc_misdp"
    accepts = frozenset({"MISDP"})
    priority = 10
    good_for = "LMIs with integer variables, through the other solvers"

    def __init__(self, conic: SolverChoice = "clarabel", milp: SolverChoice | None = None) -> None:
        self.conic, self.milp = conic, milp
        if milp is not None or conic != "clarabel":
            self.name = (
                f"sosc_misdp on {' and '.join(resolve(inner).name for inner in (milp, conic) if inner)}"
            )

    def solve(self, problem: Problem, options: SolveOptions) -> Outcome:
        if unknown := set(options.native) - {"conic", "milp"}:
            raise InputError(f"sosc_misdp has no option {listing(unknown)}; it has conic and milp.")
        conic, milp = resolve(options.native.get("conic", self.conic)), options.native.get("milp", self.milp)
        if not isinstance(conic, ConicSolver):
            raise InputError(f"{conic.name} does not solve LMIs. For conic, use clarabel, scs or mosek.")
        incumbent = Incumbent(conic_form(problem), conic, options)
        try:
            if milp is None:
                branch_and_bound(incumbent)
            else:
                outer_approximation(incumbent, milp)
            incumbent.reconsider()
        except KeyboardInterrupt:
            return incumbent.outcome("cancelled")
        except NoAnswerInTime:
            return incumbent.outcome("limit")
        is_cut_short = incumbent.is_out_of_time or (incumbent.stop is not None and incumbent.undecided)
        return incumbent.outcome("limit" if is_cut_short else "solved")


def with_misdp(choice: SolverChoice) -> SolverChoice:
    """The choice for a model with LMIs and integers, in which a named solver does the part that it can."""
    named = by_class(choice)
    if "MISDP" in named or not named.keys() & {"SDP", "MILP"}:
        return choice
    return MixedIntegerSdp(named.get("SDP", "clarabel"), named.get("MILP"))
