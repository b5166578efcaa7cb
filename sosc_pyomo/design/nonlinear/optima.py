"""The optimum for other disturbances, followed from the nominal one."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from sosc_pyomo.design.nonlinear.batches import map_in_batches
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.parallel import map_in_order
from sosc_pyomo.errors import InfeasibleError, SolverError
from sosc_pyomo.modeling.descent import descend, follow, newton, optimize
from sosc_pyomo.modeling.smooth import SmoothProgram
from sosc_pyomo.modeling.tangents import Tangents
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.ipopt.compiled import CompiledIpopt
from sosc_pyomo.solvers.ipopt.scaling import by_tangent
from sosc_pyomo.solvers.run import require_time

_HALVINGS = 6
_FALLBACK = SolveOptions(native={"max_iter": 200, "min_refinement_steps": 0})
# A plant whose turnover is below this share of the nominal one has shut down.
_SHUT_DOWN = 1e-6
# Another optimum is better if its cost is lower by this share.
_BETTER = 1e-6


@dataclass(frozen=True)
class Best:
    """The least cost in one scenario, the rows of the limits that are active there, and the variables."""

    cost: float
    active: tuple[int, ...]
    x: Array


class Optima:
    """Optimizes the plant in many scenarios. A scenario in which that fails gives None."""

    def __init__(self, nominal: Nominal) -> None:
        self._nominal, self._follower = nominal, _Follower(nominal)
        self._known: dict[bytes, Best | None] = {}

    def at(self, disturbances: Array, executor: Executor | None) -> list[Best | None]:
        """An answer for each row of `disturbances`. Each distinct one is solved once."""
        disturbances = disturbances + 0.0
        distinct = np.unique(disturbances, axis=0)
        new = distinct[[d.tobytes() not in self._known for d in distinct]]
        if self._nominal.other_solver is not None:
            found = map_in_order(self._by_other_solver, new, executor=None, title="Optimizing")
        else:
            variables = len(self._nominal.optimum.x)
            found = map_in_batches(
                self._follower, new, variables=variables, executor=executor, title="Optimizing"
            )
        self._known.update(zip((d.tobytes() for d in new), found, strict=True))
        return [self._known[d.tobytes()] for d in disturbances]

    def is_shut_down(self, best: Best, d: Array) -> bool:
        """Whether this optimum produces nothing: flows have vanished, and all costs and sales with them."""
        optimum, program = self._nominal.optimum, self._nominal.program
        if not _has_vanished(best.x[None], optimum.tangent, np.array([len(best.active)]))[0]:
            return False
        turnover = np.abs(program.first_order(best.x[None], d[None])[3][0] * best.x).sum()
        return bool(turnover < _SHUT_DOWN * np.abs(optimum.tangent.gradient[0] * optimum.x).sum())

    def best_on_return(self, disturbances: Array, optima: list[Any]) -> Tangents | None:
        """The best nominal optimum that these scenarios' optima lead back to, if it beats the one known."""
        nominal, program = self._nominal, self._nominal.program
        if not optima:
            return None
        start = nominal.optimum.tangent.repeated(len(optima))
        held = np.full_like(start.held, -1)
        for row, best in zip(held, optima, strict=True):
            row[: len(best.active)] = np.array(best.active[: len(row)]) - program.n_equations
        there = start.moved(program, np.array([best.x for best in optima]), disturbances, held)
        back, returned = follow(program, there, start.p, partial(optimize, program), _HALVINGS // 2)
        margin = _BETTER * (abs(nominal.cost) + nominal.optimum.cost_size)
        costs = np.where(returned & (back.cost < nominal.cost - margin), back.cost, np.inf)
        return back[[costs.argmin()]] if np.isfinite(costs).any() else None

    def _by_other_solver(self, d: Array) -> Best | None:
        try:
            x = self._nominal.solve_pyomo_model(d, self._nominal.optimum.x, SolveOptions())[0]
        except (SolverError, InfeasibleError):
            require_time()
            return None
        return self._follower.near(x, d, is_solved=True)


class _Follower:
    """Solves a batch by continuation, and what that leaves by Ipopt. It holds nothing of Pyomo."""

    def __init__(self, nominal: Nominal) -> None:
        self._program, self._start = nominal.program, nominal.optimum.tangent
        self._rounding = 1e-7 * nominal.optimum.cost_size
        self._scaling = by_tangent(self._program, self._start)
        self._options = nominal.ipopt_options.beside(_FALLBACK)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_ipopt"}

    def __call__(self, batch: Array) -> list[Best | None]:
        found, arrived = _follow(self._program, self._start.repeated(len(batch)), batch)
        answers: list[Best | None] = list(_best(self._program, found))
        # Where a whole stream has vanished, the optimality conditions can hold at a point that is no minimum.
        vanished = _has_vanished(found.x, self._start, (found.held >= 0).sum(axis=1))
        for k in np.flatnonzero(~(arrived & found.is_optimal) | vanished):
            is_optimal = arrived[k] and found.is_optimal[k]
            other = self._by_ipopt(batch[k], found.cost[k] - self._rounding if is_optimal else np.inf)
            # An optimum that a feasible point beats would make every loss too small.
            if other is not None and not (arrived[k] and found.cost[k] < other.cost - self._rounding):
                answers[k] = other
            elif not is_optimal:
                answers[k] = None
        return answers

    def near(self, x: Array, d: Array, *, is_solved: bool) -> Best | None:
        """The optimum near a solver's answer. If that `is_solved`, one that is degenerate counts too."""
        program, start = self._program, self._start
        here = start.moved(program, x[None], d[None], np.full_like(start.held, -1))
        optimum, converged = newton(program, here, minimize=True, on_branch=True)
        if converged[0] and not optimum.is_optimal[0]:
            optimum, is_solved = descend(program, optimum), False
        if converged[0] and optimum.is_optimal[0]:
            return _best(program, optimum)[0]
        if not is_solved:
            return None
        f, c = program.first_order(x[None], d[None])[:2]
        reached = np.flatnonzero(c[0] > -1e-6 * start.unit[0])
        return Best(float(f[0, 0]), tuple(reached[reached >= program.n_equations].tolist()), x)

    @cached_property
    def _ipopt(self) -> CompiledIpopt:
        return CompiledIpopt(self._program.original, self._scaling, self._options)

    def _by_ipopt(self, d: Array, to_beat: float) -> Best | None:
        require_time()
        point = self._ipopt.solve(d, self._start.x[0])
        if point.termination == "cancelled":
            raise KeyboardInterrupt
        if point.objective >= to_beat or (point.failure is not None and point.failure.cause != "error"):
            return None
        return self.near(point.x, d, is_solved=point.termination == "solved" and point.is_feasible)


def _has_vanished(x: Array, nominal: Tangents, held: Any) -> Any:
    """Whether more variables have fallen to zero than the `held` limits account for."""
    return ((np.abs(x) < 1e-9 * nominal.size) & (np.abs(nominal.x) > 0.1 * nominal.size)).sum(axis=1) > held


def _follow(program: SmoothProgram, start: Tangents, goal: Array) -> tuple[Tangents, Any]:
    return follow(program, start, goal, partial(optimize, program), _HALVINGS)


def _best(program: SmoothProgram, found: Tangents) -> list[Best]:
    return [
        Best(cost, tuple(sorted({program.n_equations + limit for limit in held if limit >= 0})), x)
        for cost, held, x in zip(
            found.cost.tolist(), found.named_limits(program).tolist(), found.x, strict=True
        )
    ]
