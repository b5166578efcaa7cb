"""The search for the nominal optimum, from whatever values the user's model has."""

from collections.abc import Iterator
from functools import cached_property
from time import perf_counter

import numpy as np

from sosc_pyomo.errors import SolverError, SoscError, listing
from sosc_pyomo.modeling.descent import NEAR, approach, descend, newton, step_length
from sosc_pyomo.modeling.optimality import NotStrict, Optimum, certify, settle
from sosc_pyomo.modeling.reduced_step import Quadratic
from sosc_pyomo.modeling.smooth import SmoothProgram
from sosc_pyomo.modeling.tangents import Tangents, tangent_at
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.ipopt.compiled import CompiledIpopt, IpoptIterate
from sosc_pyomo.solvers.ipopt.scaling import IpoptScaling, as_written, by_start, by_tangent

# Ipopt has this many iterations, or fewer where it is only a second opinion.
_MOST_ITERATIONS, _SECOND_OPINION = 1000, 100
# A start that moves less than this share of the variables' sizes was a solution, to a solver's tolerance.
_SOLVED = 1e-3
# A size this many times both the value and the size at the start comes from a nearly singular basis.
_SWOLLEN = 100.0


class OptimumSearch:
    """Gathers feasible points, by descent and by Ipopt. The optimality conditions decide, not a status.

    `lowest` is the least cost of any feasible point that it has met, and `failures` what went wrong on the
    way.
    """

    def __init__(self, program: SmoothProgram, d: Array, options: SolveOptions) -> None:
        self._program, self._d, self._options, self._started = program, d, options, perf_counter()
        self._deadline = self._started + (np.inf if options.time_limit is None else options.time_limit)
        self._start = start = tangent_at(program, program.original.start, d)
        self._error = _distance(start, start.correction) if start.is_regular[0] else np.inf
        self._points: list[Tangents] = []
        self.failures: list[SoscError] = []

    @property
    def lowest(self) -> float:
        return min((float(point.cost[0]) for point in self._points), default=np.inf)

    @property
    def solves_equations(self) -> bool:
        """Whether the start does, to a solver's tolerance."""
        return self._error <= _SOLVED

    def run(self) -> Optimum:
        """A solved model is polished. Other starts are followed downhill, and Ipopt may do better."""
        if self._is_solved and not self._options.native:
            self._add(settle(self._program, self._start, self._deadline))
            if self._has_optimum:
                return self._best()
        self._descend()
        for scaling in self._scalings():
            point = self._ipopt(scaling)
            self._settle(point.x, is_solved=point.termination == "solved")
            if self._has_optimum:
                break
        return self._best()

    def polish(self, x: Array) -> Optimum:
        """The optimum near another solver's answer, or below the start if that is feasible and better."""
        self._settle(x, is_solved=True)
        if self.lowest > self._ceiling:
            self._descend()
        return self._best()

    def _settle(self, x: Array, *, is_solved: bool) -> None:
        program, here = self._program, tangent_at(self._program, x, self._d)
        settled = settle(program, here, self._deadline) if here.is_regular[0] else None
        if is_solved and (settled is None or not settled.is_optimal[0]):
            # The solver's word is not enough, but the check says what is wrong with the model there.
            try:
                settled = certify(program, settled or here).tangent
            except NotStrict:
                raise
            except SoscError as error:
                self.failures.insert(0, error)
        self._add(settled)

    @cached_property
    def _feasible_start(self) -> Tangents | None:
        """The start made exact, if it keeps the equations and the limits to a solver's tolerance."""
        if not self.solves_equations:
            return None
        restored, is_feasible = newton(self._program, self._start, minimize=False)
        return (
            restored
            if is_feasible[0] and _distance(self._start, restored.x - self._start.x) < _SOLVED
            else None
        )

    @cached_property
    def _ceiling(self) -> float:
        """The cost that an answer may not exceed."""
        if (start := self._feasible_start) is None:
            return np.inf
        return float(start.cost[0] + 1e-7 * (abs(start.cost[0]) + Quadratic(self._program, start).size[0]))

    @property
    def _is_solved(self) -> bool:
        if (start := self._feasible_start) is None:
            return False
        step = Quadratic(self._program, start).step()
        return bool(step.exists[0] and step_length(start, start.step(step.q))[0] < NEAR)

    @property
    def _has_optimum(self) -> bool:
        return any(point.is_optimal[0] for point in self._acceptable())

    def _acceptable(self) -> list[Tangents]:
        """The points that are no worse than a feasible start, best first."""
        points = [point for point in self._points if point.cost[0] <= self._ceiling]
        return sorted(points, key=lambda point: (not point.is_optimal[0], point.cost[0]))

    def _add(self, point: Tangents | None) -> None:
        self._points += [] if point is None else [point]

    def _descend(self) -> None:
        if self._start.is_regular[0]:
            start = self._feasible_start or approach(self._program, self._start, self._deadline)
            self._add(start and self._confirmed(descend(self._program, start, self._deadline)))

    def _confirmed(self, point: Tangents) -> Tangents | None:
        """A basis chosen far from the equations can be singular on them, and then any step looks short."""
        if not (point.size > _SWOLLEN * np.maximum(np.abs(point.x), self._start.size)).any():
            return point
        afresh = tangent_at(self._program, point.x[0], self._d)
        return settle(self._program, afresh, self._deadline) if afresh.is_regular[0] else None

    def _scalings(self) -> Iterator[IpoptScaling]:
        program, is_simulated = self._program, self._error < NEAR
        if is_simulated:
            yield by_tangent(program, self._start)
        yield by_start(program.original, self._d)
        if self._start.is_regular[0] and not is_simulated:
            yield by_tangent(program, self._start)
        yield as_written(program.original, self._d)

    def _ipopt(self, scaling: IpoptScaling) -> IpoptIterate:
        limit = SolveOptions(native={"max_iter": _SECOND_OPINION if self._has_optimum else _MOST_ITERATIONS})
        options = self._options.beside(limit).since(self._started)
        point = CompiledIpopt(self._program.original, scaling, options).solve(self._d)
        if point.termination == "cancelled":
            raise KeyboardInterrupt
        if point.termination == "limit":
            stopped = SolverError(
                "ipopt reached its limit of time or iterations before the nominal optimum. "
                "Give it more time, or better starting values."
            )
            is_users_limit = not point.is_out_of_iterations or "max_iter" in self._options.native
            if is_users_limit and not self._has_optimum:
                raise stopped
            self.failures.append(stopped)
        elif point.failure is not None:
            self.failures.append(point.failure)
        return point

    def _best(self) -> Optimum:
        errors, ceiling = list[SoscError](), np.inf
        for point in self._acceptable():
            if point.cost[0] > ceiling:
                break
            try:
                return certify(self._program, point)
            except SoscError as error:
                errors.append(error)
                # A worse point must not hide this fault, but the same one may be known more exactly.
                if isinstance(error, NotStrict) and point.is_optimal[0] and ceiling == np.inf:
                    ceiling, errors = point.cost[0] + 1e-9 * point.cost_slope()[0], [error]
        if ceiling < np.inf:
            raise errors[0]
        unbounded = [error for error in self.failures if getattr(error, "cause", "") == "unbounded"]
        self.failures += errors
        cause = (unbounded or errors or self.failures)[0]
        raise cause if self._points else type(cause)(self._broken_limits() + str(cause))

    def _broken_limits(self) -> str:
        """A sentence on the limits that the start breaks once its equations are solved, if there are any."""
        program = self._program
        found, converged = newton(program, self._start, minimize=False, may_violate=True)
        broken = program.n_equations + np.flatnonzero(found.is_violated(0 * found.slope)[0] & converged[0])
        names = listing((program.rows[row] for row in broken), 3)
        return f"The start breaks {names}, and no way to mend that was found. " if names else ""


def _distance(start: Tangents, move: Array) -> float:
    """How far most variables move. A trace that a solver left inexact may move by all of its size."""
    return float(np.quantile(np.abs(move) / start.size, 0.9, method="higher"))
