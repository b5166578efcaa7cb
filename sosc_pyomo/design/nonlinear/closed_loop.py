"""The steady state that the plant reaches when c = H y and the nominally active constraints are held."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import casadi
import numpy as np

from sosc_pyomo.design.nonlinear.batches import map_in_batches
from sosc_pyomo.design.nonlinear.designs import Design
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.scenarios import Scenarios
from sosc_pyomo.modeling.descent import Found, follow, newton
from sosc_pyomo.modeling.smooth import SmoothProgram
from sosc_pyomo.modeling.tangents import Tangents
from sosc_pyomo.plants.labelled import Array

_HALVINGS = 9


@dataclass(frozen=True)
class SteadyState:
    """A closed-loop steady state, and by how much each violated limit (a row of the program) is exceeded."""

    cost: float
    excess: dict[int, float]
    x: Array | None


def steady_states(
    nominal: Nominal, design: Design, scenarios: Scenarios, executor: Executor | None, *, keep_x: bool = False
) -> list[SteadyState | None]:
    """The steady state in each scenario, followed from the nominal one; None where there is none."""
    targets = design.offset - scenarios.noise_on(design.rows) @ design.H.T
    return map_in_batches(
        ClosedLoop(nominal, design, keep_x),
        np.hstack([nominal.d + scenarios.shift, targets]),
        variables=len(nominal.optimum.x),
        executor=executor,
        title="Closing the loops",
    )


class ClosedLoop:
    """Solves a batch of rows (disturbances, targets of c). It holds nothing of Pyomo.

    The active limits and the controlled variables join the equations, which leaves no degree of freedom.
    """

    def __init__(self, nominal: Nominal, design: Design, keep_x: bool = False) -> None:
        program, optimum, self._keep_x = nominal.program, nominal.optimum, keep_x
        x, d = program.values.sx_in()
        target = casadi.SX.sym("c", len(design.H))
        f, c = program.values(x, d)
        change = (nominal.measure(x, d) - casadi.DM(nominal.y))[design.rows, 0]
        error = casadi.mtimes(casadi.sparsify(casadi.DM(design.H)), change) - target
        self._others = others = np.setdiff1d(np.arange(len(program.rows)), nominal.held)
        rows = casadi.vertcat(c[nominal.held, 0], error, c[others.tolist(), 0])
        n = len(optimum.x)
        square = replace(
            program.original,
            function=casadi.Function("loop", [x, casadi.vertcat(d, target)], [f, casadi.densify(rows)]),
            lower=np.full(n, -np.inf),
            upper=np.full(n, np.inf),
            row_lower=np.append(np.zeros(n), np.full(len(others), -np.inf)),
            row_upper=np.zeros(n + len(others)),
            row_names=("",) * (n + len(others)),
        )
        # With no freedom left, nothing else gives a size to an input that passes through zero.
        self._program = SmoothProgram(square, program.variables, 1e-4 * optimum.size)
        none = np.zeros((1, 0), dtype=np.intp)
        origin = np.append(nominal.d, np.zeros(len(design.H)))[None]
        self._start = replace(optimum.tangent, independent=none).moved(
            self._program, optimum.x[None], origin, none
        )
        # A package's flows and fractions cannot be negative, though the equations have such solutions too.
        floors = [row for row in nominal.package_rows if program.rows[row].endswith(">= 0")]
        self._is_sign = np.isin(others, floors)

    def __call__(self, batch: Array) -> list[SteadyState | None]:
        found, arrived = follow(
            self._program, self._start.repeated(len(batch)), batch, self._solve, _HALVINGS
        )
        answers: list[SteadyState | None] = [None] * len(batch)
        is_violated, x = found.is_violated(found.slope), found.x + found.correction
        for k in np.flatnonzero(arrived):
            excess = zip(
                self._others[is_violated[k]].tolist(), found.excess[k, is_violated[k]].tolist(), strict=True
            )
            answers[k] = SteadyState(float(found.cost[k]), dict(excess), x[k] if self._keep_x else None)
        return answers

    def _solve(self, here: Tangents) -> Found:
        found, converged = newton(self._program, here, minimize=False, on_branch=True, may_violate=True)
        return found, converged & ~(found.is_violated(found.slope) & self._is_sign).any(axis=1)
