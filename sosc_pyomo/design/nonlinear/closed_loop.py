"""The steady state that the plant reaches when c = H y and the nominally active constraints are held."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
import pandas as pd

from sosc_pyomo.analysis.loss import read_combination
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.optima import batches
from sosc_pyomo.design.nonlinear.scenarios import Scenarios
from sosc_pyomo.design.parallel import map_in_order
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.modeling.newton import System, compile_system
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.pi_controller import PIController
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.base import Result
from sosc_pyomo.results.controlled_variables import SweepResult

# The share of a limit's own size by which it must be exceeded to count as violated.
VIOLATED = 1e-7


@dataclass(frozen=True)
class Design:
    """Hold H (y - nominal y) at `offset`, where y are the measurements `rows`."""

    rows: list[int]
    H: Array
    offset: Array


@dataclass(frozen=True)
class Steady:
    """A closed-loop steady state, and by how much each violated limit (a row of the program) is exceeded."""

    cost: float
    excess: dict[int, float]
    x: Array | None


def read_design(local: SteadyStatePlant, design: Any) -> Design:
    """A result, with its own setpoints if it has any, or a PIController, or an H as for `sp.loss`."""
    setpoints = None
    if isinstance(design, PIController):
        design = pd.DataFrame(design.H, columns=list(design.measurements))
    elif isinstance(design, Result):
        if not hasattr(design, "H"):
            raise InputError(f"A {type(design).__name__} has no controlled variables. Give one with an H.")
        design, setpoints = design.H, getattr(design, "setpoints", None)
    rows, H = read_combination(local, design)
    assert local.nominal is not None
    offset = np.zeros(len(H)) if setpoints is None else np.asarray(setpoints) - H @ local.nominal[rows]
    return Design(rows, H, offset)


def read_designs(local: SteadyStatePlant, designs: Any) -> dict[str, Design]:
    """One design, a list of them, {name: design}, or every size of a sweep."""
    if isinstance(designs, SweepResult):
        designs = {f"n = {n}": result for n, result in designs.results.items()}
    if isinstance(designs, Mapping | list | tuple) and not designs:
        raise InputError("designs is empty. Give a result of select or combine, or an H.")
    if isinstance(designs, Mapping) and all(map(_is_whole_design, designs.values())):
        return {str(name): read_design(local, design) for name, design in designs.items()}
    is_several = isinstance(designs, list | tuple) and all(map(_is_whole_design, designs))
    named: dict[str, Design] = {}
    for number, given in enumerate(designs if is_several else [designs], start=1):
        design = read_design(local, given)
        name = listing((local.measurements[row] for row in design.rows), 5)
        named[f"{name} ({number})" if name in named else name] = design
    return named


def _is_whole_design(part: Any) -> bool:
    """Whether this is a design, and not a row or an entry of one H."""
    if isinstance(part, list | tuple):
        return (bool(part) and not np.isscalar(part[0])) or all(isinstance(name, str) for name in part)
    return isinstance(part, Result | PIController | pd.DataFrame) or getattr(part, "ndim", 0) == 2


def steady_states(
    nominal: Nominal, design: Design, scenarios: Scenarios, executor: Executor | None, *, keep_x: bool = False
) -> list[Steady | None]:
    """The steady state in each scenario, followed from the nominal one; None where there is none."""
    targets = design.offset - scenarios.noise_on(design.rows) @ design.H.T
    work = batches(np.hstack([nominal.d + scenarios.shift, targets]))
    done = map_in_order(_Worker(nominal, design, keep_x), work, executor=executor, title="Closing the loops")
    return [steady for batch in done for steady in batch]


class _Worker:
    def __init__(self, nominal: Nominal, design: Design, keep_x: bool) -> None:
        program, optimum = nominal.program, nominal.optimum
        self._size, self._start, self._keep_x = optimum.size, optimum.x / optimum.size, keep_x
        self._origin = np.append(nominal.d, np.zeros(len(design.H)))
        held = [*range(program.n_equations), *optimum.active]
        self._tolerance = VIOLATED * nominal.row_size
        self._tolerance[held] = np.inf

        z, d = casadi.SX.sym("x", len(optimum.x)), casadi.SX.sym("d", len(nominal.d))
        target = casadi.SX.sym("c", len(design.H))
        x = z * casadi.DM(optimum.size)
        f, c = program.values(x, d)
        change = (nominal.measure(x, d) - casadi.DM(nominal.y))[design.rows, 0]
        error = casadi.mtimes(casadi.sparsify(casadi.DM(design.H)), change) - target
        residual = casadi.vertcat((c / casadi.DM(nominal.row_size))[held, 0], error)
        self._function = compile_system(residual, z, casadi.vertcat(d, target), casadi.vertcat(f, c))

    def __call__(self, batch: Array) -> list[Steady | None]:
        system = System(self._function)
        return [self._solve(system, parameters) for parameters in batch]

    def _solve(self, system: System, parameters: Array) -> Steady | None:
        z = system.follow(self._start, self._origin, parameters)
        if z is None or not np.isfinite(system.extra).all():
            return None
        rows = system.extra[1:]
        excess = {int(row): float(rows[row]) for row in np.flatnonzero(rows > self._tolerance)}
        return Steady(float(system.extra[0]), excess, z * self._size if self._keep_x else None)
