"""The loss of a design on the nonlinear plant, beside what the local model predicts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from time import perf_counter
from typing import Any, Literal

import numpy as np
import pandas as pd

from sosc_pyomo.design.nonlinear.closed_loop import SteadyState, steady_states
from sosc_pyomo.design.nonlinear.designs import HeldCombination, read_designs
from sosc_pyomo.design.nonlinear.linearize import is_vertex, local_model
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.optima import Best, Optima
from sosc_pyomo.design.nonlinear.scenarios import Scenarios, sample
from sosc_pyomo.design.parallel import require_executor
from sosc_pyomo.errors import listing, require_choice, require_count
from sosc_pyomo.modeling.tangents import Tangents
from sosc_pyomo.plants.combination import Designs
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.results.validation import ValidationResult
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.run import as_one_run

_MOST_RETURNS = 3
# At a vertex, a loss below this share of the cost's size is rounding.
_NO_LOSS = 1e-9


@as_one_run(limited=True)
def validate(
    plant: NonlinearPlant,
    designs: Designs | None = None,
    *,
    method: Literal["monte_carlo", "corners"] = "monte_carlo",
    samples: int = 1000,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    executor: Executor | None = None,
) -> ValidationResult:
    """Try designs on the nonlinear model, over many disturbances and errors.

    The true loss J(u, d) - min J(., d), where u holds H (y + noise) at its setpoint.

    The constraints that are active at the nominal optimum are held perfectly, and a control structure's
    selectors act as they are drawn. A scenario in which a limit is violated is counted, and can never lower
    the result's `loss`. One that cannot be solved is counted, and has no loss.

    Parameters
    ----------
    plant
        The nonlinear model.
    designs
        A control structure, any result with an H, or an H as for `loss`; or several as a list or {name:
        design}. All meet the same scenarios. Leave it out where the active limits take every input: holding
        those is then the design.
    method
        "monte_carlo" draws the scenarios with Wd and Wn as standard deviations. "corners" takes each
        disturbance and each noise at plus or minus its size. Either average estimates the local "average"
        loss.
    samples
        How many draws, or the most corners; of more corners, a balanced fraction is taken.
    seed
        For the draws.
    solver
        As for `linearize`. Any solver but Ipopt finds every scenario's optimum itself.
    time_limit
        Seconds, after which `SolverError` is raised: a part of the scenarios would mislead.
    executor
        Workers to spread the scenarios over. The result does not depend on them.

    Returns
    -------
    ValidationResult
        `table` has a row for each design, and `scenarios` one for each design and scenario.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("evaporator", sp.NonlinearPlant)
    >>> round(sp.validate(plant, ["F3", "F200"], method="corners").loss, 1)
    47.7
    """
    started = perf_counter()
    require_choice("method", method, ("monte_carlo", "corners"))
    samples, seed = require_count("samples", samples, 1), require_count("seed", seed)
    require_executor(executor)
    validator = Validator(Nominal(plant, solver, executor=executor), executor)
    return replace(
        validator.run(designs, method=method, samples=samples, seed=seed), seconds=perf_counter() - started
    )


class Validator:
    """Compares designs on one plant. No scenario is solved twice, however many comparisons it is in."""

    def __init__(self, nominal: Nominal, executor: Executor | None) -> None:
        self.nominal, self._executor, self.optima = nominal, executor, Optima(nominal)
        self.local = None if is_vertex(nominal) else local_model(nominal)
        self._reached: dict[Any, list[SteadyState | None]] = {}

    def run(self, designs: Any, *, method: str, samples: int, seed: int) -> ValidationResult:
        """`compare`, for designs as a user gives them."""
        if self.local is None and (designs is None or (isinstance(designs, list | tuple) and not designs)):
            named = {"the limits held": HeldCombination([], np.zeros((0, 0)), np.zeros(0))}
        else:
            named = read_designs(self.nominal, self.local or local_model(self.nominal), designs)
        return self.compare(named, sample(self.nominal.plant, named.values(), method, samples, seed))

    def compare(self, designs: Mapping[str, HeldCombination], scenarios: Scenarios) -> ValidationResult:
        """The loss of each design in each of the scenarios."""
        started, nominal, plant = perf_counter(), self.nominal, self.nominal.plant
        disturbances = nominal.d + scenarios.shift
        optima = self.optima.at(disturbances, self._executor)
        index = pd.RangeIndex(len(disturbances), name="scenario")
        tables = {}
        for name, design in designs.items():
            reached = self._steady_states(design, scenarios)
            rows = [_outcome(nominal, best, steady) for best, steady in zip(optima, reached, strict=True)]
            tables[name] = pd.DataFrame(rows, index, ["loss", "outcome", "violated"])
            tables[name].insert(1, "local", self._local_losses(design, scenarios))
        outcomes = pd.concat(tables, names=["design"])
        pairs = zip(optima, disturbances, strict=True)
        shut_downs = sum(best is not None and self.optima.is_shut_down(best, d) for best, d in pairs)

        notes = [
            *scenarios.notes,
            *_remarks(nominal, optima, outcomes, shut_downs, designs.values()),
            *nominal.notes,
        ]
        first = next(iter(tables.values()))
        surprise = (first["loss"] - first["local"]).fillna(0.0).to_numpy()
        suspects = _suspects(nominal, optima, surprise)
        better = self.optima.best_on_return(disturbances[suspects], [optima[k] for k in suspects])
        return ValidationResult(
            status="feasible",
            bound=None,
            gap=None,
            solver=nominal.solver,
            seconds=perf_counter() - started,
            notes=tuple(notes if better is None else [_better_note(nominal, better), *notes]),
            method=scenarios.method,
            scenarios=outcomes,
            disturbances=pd.DataFrame(disturbances, index, list(plant.disturbances)),
            noise=pd.DataFrame(
                scenarios.noise, index, np.array(list(plant.measurements))[list(scenarios.rows)]
            ),
            shut_downs=shut_downs,
            better_optimum=None if better is None else nominal.values(better.x[0]),
        )

    def _steady_states(self, design: HeldCombination, scenarios: Scenarios) -> list[SteadyState | None]:
        parts = (
            design.H,
            design.offset,
            scenarios.shift,
            scenarios.noise_on(design.rows),
            scenarios.margins(design),
        )
        if (
            key := (*design.rows, design.overrides, *(part.tobytes() for part in parts))
        ) not in self._reached:
            self._reached[key] = steady_states(self.nominal, design, scenarios, self._executor)
        return self._reached[key]

    def _local_losses(self, design: HeldCombination, scenarios: Scenarios) -> Array:
        if (local := self.local) is None:
            return np.zeros(len(scenarios.shift))
        if design.holds_inputs:
            slope = np.asarray(local.Jud) @ scenarios.shift.T
            return np.asarray((slope * np.linalg.solve(local.Juu, slope)).sum(axis=0) / 2)
        rows, H = design.rows, design.H
        error = (scenarios.shift @ local.F[rows].T + scenarios.noise_on(rows)) @ H.T - design.offset
        miss = np.linalg.solve(H @ local.Gy[rows], error.T)
        return np.asarray(np.einsum("is,ij,js->s", miss, local.Juu, miss) / 2)


def _outcome(
    nominal: Nominal, best: Best | None, steady: SteadyState | None
) -> tuple[float, str, tuple[str, ...]]:
    if steady is None:
        return np.nan, "no steady state", ()
    violated = tuple(nominal.program.rows[row] for row in steady.excess)
    if best is None:
        return np.nan, "no optimum", violated
    loss = steady.cost - best.cost
    # At a vertex the two are often one point, and differ by rounding alone.
    if not nominal.optimum.free.shape[1] and abs(loss) < _NO_LOSS * nominal.optimum.cost_size:
        loss = 0.0
    return loss, "violation" if violated else "solved", violated


def _remarks(
    nominal: Nominal,
    optima: list[Best | None],
    outcomes: pd.DataFrame,
    shut_downs: int,
    designs: Iterable[HeldCombination],
) -> list[str]:
    notes, has_selectors = [], any(design.overrides for design in designs)
    if moved := sum(best is not None and list(best.active) != nominal.optimum.active for best in optima):
        advice = "" if has_selectors else " The local model does not hold there; map_regions shows where."
        notes.append(
            f"In {moved} of {len(optima)} scenarios the optimum has other active constraints than the "
            f"nominal one.{advice}"
        )
    if shut_downs:
        notes.append(
            f"In {shut_downs} of {len(optima)} scenarios the optimum is to shut down. They count like any "
            "other."
        )
    if (outcomes["outcome"] == "violation").any():
        notes.append(
            "The average includes what is gained by violating limits, so compare designs by their loss. It "
            "counts such a scenario as no less than its local prediction, nor than the mean of those that "
            "keep the limits."
        )
    if outcomes["loss"].isna().any():
        notes.append(
            "A failed scenario has no loss. The averages and worst cases are over the others, so they "
            "flatter a design that fails."
        )
    rounding = 1e-7 * (abs(nominal.cost) + outcomes["local"].mean()) + 1e-12 * nominal.optimum.cost_size
    if (outcomes["loss"][outcomes["outcome"] == "solved"] < -rounding).any():
        notes.append("A design beats the optimum without a violation, so that optimum is only a local one.")
    return notes


def _suspects(nominal: Nominal, optima: list[Best | None], surprise: Array) -> list[int]:
    """The scenarios whose optimum may lie in another valley: for a few active sets, the most surprising."""
    found: dict[tuple[int, ...], int] = {}
    for k in np.argsort(-surprise, kind="stable").tolist():
        if (best := optima[k]) is not None:
            found.setdefault(best.active, k)
    return list(found.values())[:_MOST_RETURNS]


def _better_note(nominal: Nominal, better: Tangents) -> str:
    sense, program = nominal.model.sense, nominal.program
    inputs = nominal.input_positions or {program.variables[j]: j for j in better.independent[0]}
    where = listing(f"{name} = {better.x[0, j]:.6g}" for name, j in inputs.items())
    return (
        f"A scenario leads to a better nominal optimum: its objective is {sense * better.cost[0]:.6g}, "
        f"against {sense * nominal.cost:.6g}. It has {where}. The design is for the poorer one, and its "
        "losses include the difference. Start the model from the values in better_optimum, and design again."
    )
