"""The loss of a design on the nonlinear plant, beside what the local model predicts."""

from collections.abc import Mapping
from concurrent.futures import Executor
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.design.nonlinear.closed_loop import SteadyState, steady_states
from sosc_pyomo.design.nonlinear.designs import Design, read_designs
from sosc_pyomo.design.nonlinear.linearize import local_model
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.optima import Best, Optima
from sosc_pyomo.design.nonlinear.scenarios import Scenarios, sample
from sosc_pyomo.design.parallel import require_executor
from sosc_pyomo.errors import require_choice, require_count
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.validation import ValidationResult
from sosc_pyomo.solvers.choice import SolverChoice


def validate(
    plant: NonlinearPlant,
    designs: Any,
    *,
    method: str = "monte_carlo",
    samples: int = 1000,
    seed: int = 0,
    solver: SolverChoice = "auto",
    executor: Executor | None = None,
) -> ValidationResult:
    """The true loss J(u, d) - min J(., d), where u holds H (y + noise) at its setpoint.

    `designs` is a result with an H, or an H as for `loss`, or several as a list or {name: design}. All
    meet the same scenarios. "monte_carlo" draws `samples` of them, with Wd and Wn as standard deviations.
    "corners" takes each disturbance and each noise at plus or minus its size; where that gives more
    than `samples` corners, it takes a balanced fraction. Either average estimates the local "average" loss.

    The constraints that are active at the nominal optimum are held perfectly. A scenario in which another
    is violated keeps its loss and is counted; one that cannot be solved is counted, and has no loss.
    """
    started = perf_counter()
    require_choice("method", method, ("monte_carlo", "corners"))
    samples, seed = require_count("samples", samples, 1), require_count("seed", seed)
    require_executor(executor)
    nominal = Nominal(plant, solver)
    local = local_model(nominal)
    named = read_designs(local, designs)
    scenarios = sample(
        plant, [row for design in named.values() for row in design.rows], method, samples, seed
    )
    return compare(nominal, local, named, scenarios, executor, started)


def compare(
    nominal: Nominal,
    local: SteadyStatePlant,
    designs: Mapping[str, Design],
    scenarios: Scenarios,
    executor: Executor | None,
    started: float,
) -> ValidationResult:
    """The loss of each design in each of the scenarios."""
    disturbances = nominal.d + scenarios.shift
    optima = Optima(nominal).at(disturbances, executor)
    index = pd.RangeIndex(len(disturbances), name="scenario")
    tables = {}
    for name, design in designs.items():
        reached = steady_states(nominal, design, scenarios, executor)
        rows = [_outcome(nominal, best, steady) for best, steady in zip(optima, reached, strict=True)]
        tables[name] = pd.DataFrame(rows, index, ["loss", "outcome", "violated"])
        tables[name].insert(1, "local", _local_losses(local, design, scenarios))
    outcomes = pd.concat(tables, names=["design"])

    notes = list(scenarios.notes)
    if moved := sum(best is not None and list(best.active) != nominal.optimum.active for best in optima):
        notes.append(
            f"In {moved} of {len(optima)} scenarios the optimum has other active constraints than the "
            "nominal one. The local model does not hold there; map_regions shows where."
        )
    if outcomes["loss"].isna().any():
        notes.append(
            "A failed scenario has no loss. The averages and worst cases are over the others, so they "
            "flatter a design that fails."
        )
    rounding = 1e-7 * (abs(nominal.cost) + outcomes["local"].mean())
    if (outcomes["loss"][outcomes["outcome"] == "solved"] < -rounding).any():
        notes.append("A design beats the optimum without a violation, so that optimum is only a local one.")
    return ValidationResult(
        status="feasible",
        bound=None,
        gap=None,
        solver=nominal.solver,
        seconds=perf_counter() - started,
        notes=tuple(notes),
        method=scenarios.method,
        scenarios=outcomes,
        disturbances=pd.DataFrame(disturbances, index, list(local.disturbances)),
        noise=pd.DataFrame(scenarios.noise, index, [local.measurements[row] for row in scenarios.rows]),
    )


def _outcome(
    nominal: Nominal, best: Best | None, steady: SteadyState | None
) -> tuple[float, str, tuple[str, ...]]:
    if steady is None:
        return np.nan, "no steady state", ()
    violated = tuple(nominal.program.rows[row] for row in steady.excess)
    if best is None:
        return np.nan, "no optimum", violated
    return steady.cost - best.cost, "violation" if violated else "solved", violated


def _local_losses(local: SteadyStatePlant, design: Design, scenarios: Scenarios) -> Array:
    rows, H = design.rows, design.H
    error = (scenarios.shift @ local.F[rows].T + scenarios.noise_on(rows)) @ H.T - design.offset
    miss = np.linalg.solve(H @ local.Gy[rows], error.T)
    return np.asarray(np.einsum("is,ij,js->s", miss, local.Juu, miss) / 2)
