"""The steady state that the plant reaches when c = H y and the nominally active constraints are held."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import casadi
import numpy as np

from sosc_pyomo.design.nonlinear.batches import map_in_batches
from sosc_pyomo.design.nonlinear.designs import HeldCombination
from sosc_pyomo.design.nonlinear.linearize import free_inputs
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.scenarios import Scenarios
from sosc_pyomo.modeling.descent import Found, follow, newton
from sosc_pyomo.modeling.smooth import RowWise, SmoothProgram
from sosc_pyomo.modeling.tangents import Tangents
from sosc_pyomo.plants.labelled import Array

_HALVINGS = 9
# Two moves that differ by this share of the input's size are the same.
_TIE = 1e-8


@dataclass(frozen=True)
class SteadyState:
    """A closed-loop steady state, and by how much each violated limit (a row of the program) is exceeded.

    Unless it `has_arrived`, it is the last one on the way to its scenario.
    """

    cost: float
    excess: dict[int, float]
    x: Array | None
    has_arrived: bool = True


def steady_states(
    nominal: Nominal,
    design: HeldCombination,
    scenarios: Scenarios,
    executor: Executor | None,
    *,
    keep_x: bool = False,
    keep_last: bool = False,
) -> list[SteadyState | None]:
    """The steady state in each scenario, followed from the nominal one; None where there is none."""
    targets = design.offset - scenarios.noise_on(design.rows) @ design.H.T
    return map_in_batches(
        ClosedLoop(nominal, design, keep_x, keep_last),
        np.hstack([nominal.d + scenarios.shift, targets, scenarios.margins(design)]),
        variables=len(nominal.optimum.x),
        executor=executor,
        title="Closing the loops",
    )


class ClosedLoop:
    """Solves a batch of rows (disturbances, targets of c, selectors' margins). It holds nothing of Pyomo.

    The active limits and the controlled variables join the equations, which leaves no degree of freedom.
    With selectors, a further parameter for each controller is 1 while it is in charge.
    """

    def __init__(
        self, nominal: Nominal, design: HeldCombination, keep_x: bool = False, keep_last: bool = False
    ) -> None:
        program, optimum, self._keep_x, self._keep_last = nominal.program, nominal.optimum, keep_x, keep_last
        x, d = program.values.sx_in()
        target = casadi.SX.sym("c", len(design.H))
        f, c = program.values(x, d)
        change = (nominal.measure(x, d) - casadi.DM(nominal.y))[design.rows, 0]
        error = casadi.mtimes(casadi.sparsify(casadi.DM(design.H)), change) - target
        if design.holds_inputs:
            inputs = list(free_inputs(nominal).values())
            error = x[inputs, 0] - casadi.DM(optimum.x[inputs]) - target
        parameters, self._selectors = casadi.vertcat(d, target), None
        if design.overrides:
            self._selectors = _Selectors(nominal, design)
            error, parameters = self._selectors.errors(x, parameters, error, c)
        self._others = others = np.setdiff1d(np.arange(len(program.rows)), nominal.held)
        rows = casadi.vertcat(c[nominal.held, 0], error, c[others.tolist(), 0])
        n = len(optimum.x)
        square = replace(
            program.original,
            function=casadi.Function("loop", [x, parameters], [f, casadi.densify(rows)]),
            lower=np.full(n, -np.inf),
            upper=np.full(n, np.inf),
            row_lower=np.append(np.zeros(n), np.full(len(others), -np.inf)),
            row_upper=np.zeros(n + len(others)),
            row_names=("",) * (n + len(others)),
        )
        # With no freedom left, nothing else gives a size to an input that passes through zero.
        self._program = SmoothProgram(square, program.variables, 1e-4 * optimum.size)
        none = np.zeros((1, 0), dtype=np.intp)
        origin = self._in_full(np.append(nominal.d, np.zeros(len(design.H) + len(design.overrides)))[None])
        self._start = replace(optimum.tangent, independent=none).moved(
            self._program, optimum.x[None], origin, none
        )
        # A package's flows and fractions cannot be negative, though the equations have such solutions too.
        floors = [row for row in nominal.package_rows if program.rows[row].endswith(">= 0")]
        self._is_sign = np.isin(others, floors)

    def __call__(self, batch: Array) -> list[SteadyState | None]:
        goal = self._in_full(batch)
        found, arrived = follow(self._program, self._start.repeated(len(batch)), goal, self._solve, _HALVINGS)
        if self._selectors is not None and len(stuck := np.flatnonzero(~arrived)):
            # Where a controller's own branch ends, another may take over without a point that both share.
            solve = partial(self._solve, asks_first=True)
            found[stuck], arrived[stuck] = follow(self._program, found[stuck], goal[stuck], solve, _HALVINGS)
        answers: list[SteadyState | None] = [None] * len(batch)
        is_violated, x = found.is_violated(found.slope), found.x + found.correction
        for k in np.flatnonzero(arrived | self._keep_last):
            excess = zip(
                self._others[is_violated[k]].tolist(), found.excess[k, is_violated[k]].tolist(), strict=True
            )
            answers[k] = SteadyState(
                float(found.cost[k]), dict(excess), x[k] if self._keep_x else None, bool(arrived[k])
            )
        return answers

    def _in_full(self, batch: Array) -> Array:
        return batch if self._selectors is None else self._selectors.with_loops_in_charge(batch)

    def _solve(self, here: Tangents, asks_first: bool = False) -> Found:
        found, converged = (
            self._newton(here) if self._selectors is None else self._switching(here, asks_first)
        )
        return found, converged & ~(found.is_violated(found.slope) & self._is_sign).any(axis=1)

    def _newton(self, here: Tangents) -> Found:
        return newton(self._program, here, minimize=False, on_branch=True, may_violate=True)

    def _switching(self, here: Tangents, asks_first: bool) -> Found:
        """Solve with some controllers in charge, and hand over to those that the selectors then choose."""
        assert self._selectors is not None
        found, live, is_settled = (
            here[np.arange(len(here))],
            np.arange(len(here)),
            np.zeros(len(here), dtype=bool),
        )
        # As a rule those in charge go first. Asked at a point that is not yet solved, a selector may pick an
        # override that is far from its limit, and that one may then find the limit on another branch.
        p = self._selectors.chosen(here.x, here.p, one_at_a_time=False) if asks_first else here.p
        for attempt in range(self._selectors.most_switches):
            trial, converged = self._newton(
                found[live].moved(self._program, found.x[live], p, found.held[live])
            )
            found[live[converged]] = trial[converged]
            # Switching all loops at once is faster, but can go round in a circle.
            p = self._selectors.chosen(trial.x, trial.p, one_at_a_time=attempt > 2)
            is_same = (p == trial.p).all(axis=1)
            is_settled[live[converged & is_same]] = True
            live, p = live[converged & ~is_same], p[converged & ~is_same]
            if not len(live):
                break
        return found, is_settled


class _Selectors:
    """The controllers are the loops' own, and then the overrides. Each asks for a move of its input."""

    def __init__(self, nominal: Nominal, design: HeldCombination) -> None:
        self._overrides, self._nu = design.overrides, len(design.H)
        self._loops = np.array([*range(self._nu), *(each.loop for each in design.overrides)])
        size = nominal.optimum.size[list(free_inputs(nominal).values())]
        gains = np.append(np.asarray(design.gains), [each.gain for each in design.overrides])
        self._per_error = -1 / (gains * size[self._loops])
        self.most_switches = 4 + 2 * len(design.overrides)

    def errors(self, x: Any, parameters: Any, own: Any, limits: Any) -> tuple[Any, Any]:
        """What each loop brings to zero, and the parameters with the margins and the flags added."""
        margins, flags = (
            casadi.SX.sym("margin", len(self._overrides)),
            casadi.SX.sym("flag", len(self._loops)),
        )
        kept = limits[[each.row for each in self._overrides], 0] + margins
        moves, parameters = (
            casadi.DM(self._per_error) * casadi.vertcat(own, kept),
            casadi.vertcat(parameters, margins, flags),
        )
        self._moves = RowWise("moves", x, parameters, moves)
        of_loop = casadi.sparsify(casadi.DM(1.0 * (self._loops == np.arange(self._nu)[:, None])))
        return casadi.mtimes(of_loop, flags * moves), parameters

    def with_loops_in_charge(self, batch: Array) -> Array:
        return np.hstack([batch, np.tile(np.arange(len(self._loops)) < self._nu, (len(batch), 1))])

    def chosen(self, x: Array, p: Array, *, one_at_a_time: bool) -> Array:
        """The parameters with the flags of the controllers that win. A tie changes nothing."""
        moves, count, point = self._moves(x, p), len(self._loops), np.arange(len(x))[:, None]
        winner = np.tile(np.arange(self._nu), (len(x), 1))
        for k, override in enumerate(self._overrides, start=self._nu):
            lead = moves[point[:, 0], winner[:, override.loop]] - moves[:, k]
            winner[lead * override.gain > 0, override.loop] = k
        present = (p[:, None, -count:] * (self._loops == np.arange(self._nu)[:, None])).argmax(axis=2)
        differs = np.abs(moves[point, winner] - moves[point, present]) > _TIE
        if one_at_a_time:
            differs &= differs.cumsum(axis=1) == 1
        flags = np.zeros((len(x), count))
        flags[point, np.where(differs, winner, present)] = 1.0
        return np.hstack([p[:, :-count], flags])
