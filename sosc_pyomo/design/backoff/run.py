"""What the many solves of one back-off design share: the solvers, the clock, and the operating point."""

import warnings
from dataclasses import replace
from itertools import chain
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.backoff.problem import BackoffProblem
from sosc_pyomo.analysis.backoff.verify import output_covariance, verified
from sosc_pyomo.errors import InfeasibleError, InputError, SolverError
from sosc_pyomo.formulations.backoff._point import PointBlock, given_spread
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.base import Outcome, SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice, able_solvers, by_class, named_solver
from sosc_pyomo.solvers.solve import load

# A violation below this counts as none, and one above a hundred times this is no rounding error.
NEGLIGIBLE = 1e-8
# An active-set solver can cycle on these degenerate QPs, which otherwise take milliseconds.
_QP_SECONDS = 10.0
Design = dict[str, Any]


class Run:
    def __init__(self, solver: SolverChoice, time_limit: float | None, gap: float) -> None:
        self.choice, self.options = by_class(solver), SolveOptions(time_limit, gap)
        self.started, self.gap, self.cancelled = perf_counter(), gap, False
        self.used: dict[str, None] = {}
        self.failure: SolverError | None = None

    @property
    def seconds(self) -> float:
        return perf_counter() - self.started

    @property
    def solvers(self) -> str:
        return ", ".join(self.used)

    def is_over(self, share: float = 1.0) -> bool:
        """Whether Ctrl-C came, or this share of the time is spent."""
        limit = self.options.time_limit
        return self.cancelled or (limit is not None and self.seconds >= share * limit)

    def minimize(self, block: Any, objective: Any, *, duals: bool = False) -> Outcome | None:
        """Solve the block and load its solution. None means that the solver failed, which proves nothing."""
        if (model := block.parent_block()) is None:
            model = pyo.ConcreteModel()
            model.part = block
            # A component holds its model only weakly.
            block._kept = [model]
        for name in ("objective", "dual"):
            model.del_component(name)
        model.objective = pyo.Objective(expr=objective)
        if duals:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        problem, reasons = Problem(model), list[str]()
        named = named_solver(problem, self.choice)
        options = self.options.since(self.started)
        # The QPs are small, and one must follow the last SDP. A user's gap is for the design as a whole.
        limit = options.time_limit if problem.problem_class == "SDP" else _QP_SECONDS
        options = replace(options, time_limit=limit, gap=min(self.gap, 1e-6))
        # Only a named solver that gives no multipliers, where they are needed, is passed over.
        for solver in chain([named] if named else [], able_solvers(problem, reasons)):
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings(
                        "ignore", "ModelChangeDetector does not detect changes to suffixes"
                    )
                    outcome = solver.solve(problem, options)
            except SolverError as failure:
                if "unbounded" in str(failure) and problem.problem_class != "SDP":
                    raise InputError(
                        "The loss falls without limit along some steady state, so z_nominal is no optimum. "
                        "Check the signs of Jx and Ju, add a bound, or give Juu."
                    ) from None
                self.failure = failure
                return None
            if outcome.termination == "cancelled":
                raise KeyboardInterrupt
            if outcome.duals or not duals or outcome.values is None:
                self.used[solver.name] = None
                load(problem, outcome)
                return outcome if outcome.termination != "limit" else None
        raise SolverError("\n  ".join([f"No solver could take a {problem.problem_class} model.", *reasons]))

    def operating_point(self, problem: BackoffProblem, L: Array) -> tuple[Design | None, Outcome | None]:
        """The checked design of least loss with a gain in the plant's units, if it has one."""
        if (Sigma := output_covariance(problem, L)) is None:
            return None, None
        block = given_spread(problem, np.sqrt(abs(np.diag(Sigma))) / problem.units.z)
        outcome = self.minimize(block, block.loss)
        return verified(problem, L, *block.point()) if is_solved(outcome) else None, outcome


def is_solved(outcome: Outcome | None) -> bool:
    return outcome is not None and outcome.termination == "solved"


def bounds_to_relax(block: PointBlock) -> str:
    """The changes to the bounds with which the solution of an elastic block fits, rounded outward."""
    p, changes = block.problem, []
    shares = {key: excess.value / block.widths[key[1]] for key, excess in block.excess.items()}
    for (side, i), share in shares.items():
        if share > 1e-4 * max(shares.values()):
            old, amount = (p.plant.z_max if side > 0 else p.plant.z_min)[i], block.excess[side, i].value
            step = 10 ** np.floor(np.log10(amount * p.units.z[i]) - 2)
            new = side * np.ceil((side * old + 1.01 * amount * p.units.z[i]) / step) * step
            name = f"z_{'max' if side > 0 else 'min'}[{p.plant.outputs[i]}]"
            changes.append(f"{name} from {old:.12g} to {new:.12g}")
    return ", and ".join(changes)


def infeasible(subject: str, block: PointBlock) -> InfeasibleError:
    return InfeasibleError(
        f"{subject} keeps every output alpha standard deviations inside its bounds. "
        f"It is enough to relax {bounds_to_relax(block)}. A lower alpha may also do."
    )
