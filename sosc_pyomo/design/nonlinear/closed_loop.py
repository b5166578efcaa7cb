"""The steady state that the plant reaches when c = H y and the nominally active constraints are held."""

from concurrent.futures import Executor
from dataclasses import dataclass

import casadi
import numpy as np

from sosc_pyomo.design.nonlinear.batches import map_in_batches
from sosc_pyomo.design.nonlinear.designs import Design
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.scenarios import Scenarios
from sosc_pyomo.modeling.newton import System, compile_system
from sosc_pyomo.plants.labelled import Array

# The share of a limit's own size by which it must be exceeded to count as violated.
VIOLATED = 1e-7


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
    parameters = np.hstack([nominal.d + scenarios.shift, targets])
    closed_loop = _ClosedLoop(nominal, design, keep_x)
    return map_in_batches(closed_loop, parameters, executor=executor, title="Closing the loops")


class _ClosedLoop:
    """Solves a batch of rows (disturbances, targets of c). It holds nothing of Pyomo, so it pickles."""

    def __init__(self, nominal: Nominal, design: Design, keep_x: bool) -> None:
        program, optimum = nominal.program, nominal.optimum
        self._size, self._start, self._keep_x = optimum.size, optimum.x / optimum.size, keep_x
        self._origin = np.append(nominal.d, np.zeros(len(design.H)))
        self._tolerance = VIOLATED * nominal.row_size
        self._tolerance[nominal.held] = np.inf

        z, d = casadi.SX.sym("x", len(optimum.x)), casadi.SX.sym("d", len(nominal.d))
        target = casadi.SX.sym("c", len(design.H))
        x = z * casadi.DM(optimum.size)
        f, c = program.values(x, d)
        change = (nominal.measure(x, d) - casadi.DM(nominal.y))[design.rows, 0]
        error = casadi.mtimes(casadi.sparsify(casadi.DM(design.H)), change) - target
        residual = casadi.vertcat((c / casadi.DM(nominal.row_size))[nominal.held, 0], error)
        self._function = compile_system(residual, z, casadi.vertcat(d, target), casadi.vertcat(f, c))

    def __call__(self, batch: Array) -> list[SteadyState | None]:
        system = System(self._function)
        return [self._solve(system, parameters) for parameters in batch]

    def _solve(self, system: System, parameters: Array) -> SteadyState | None:
        z = system.follow(self._start, self._origin, parameters)
        if z is None or not np.isfinite(system.extra).all():
            return None
        rows = system.extra[1:]
        excess = {int(row): float(rows[row]) for row in np.flatnonzero(rows > self._tolerance)}
        return SteadyState(float(system.extra[0]), excess, z * self._size if self._keep_x else None)
