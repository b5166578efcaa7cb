"""Remove the sets of measurements with which no controller can be robust."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from math import comb
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from sosc_pyomo._clock import require_least
from sosc_pyomo.analysis.feedback.stability import integrates, is_stable_plant, require_stable
from sosc_pyomo.analysis.robust import ideal
from sosc_pyomo.analysis.robust.frequencies import fine_frequencies, frequencies_for
from sosc_pyomo.analysis.robust.indicators import indicators
from sosc_pyomo.design.parallel import map_in_order
from sosc_pyomo.design.robust.peaks import ACCURACY, mu_peak, out_of_reach_peaks
from sosc_pyomo.design.robust.performance import IDEAL
from sosc_pyomo.design.robust.scalings import Scaler, require_sdp_solver
from sosc_pyomo.design.robust.screening_tests import (
    DESIGN_SPECIFIC,
    GENERAL,
    OVER_FREQUENCY,
    TESTS,
    Finding,
    ScreenedSet,
)
from sosc_pyomo.errors import InputError, SolverError, require_choice, require_count
from sosc_pyomo.formulations import robust
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Array, Axis, Data, as_names
from sosc_pyomo.plants.rules import Group, selection_rules
from sosc_pyomo.plants.uncertain import UncertainPlant
from sosc_pyomo.plants.weight import Weights
from sosc_pyomo.results.robust import ScreeningResult
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.run import as_one_run, time_left

_PADE = "The test 'nominal' is made on second-order Pade approximations of the delays."
_GAP = 1e-4
# What a set takes to be listed, even if it is not tested.
_SECONDS_A_ROW = 2e-5
_NOT_REACHED = "The sets that the time limit left untested are undecided."
_MOST_SETS = 1_000_000
_INDICATORS = ["projection_error", "condition_number", "scaled_condition", "rga_norm"]


@as_one_run(limited=True)
def screen(
    plant: UncertainPlant,
    n: int | None = None,
    *,
    sets: Iterable[Iterable[str]] | None = None,
    tests: Iterable[str] | None = None,
    filter: Weights | None = None,
    frequencies: Data | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    executor: Executor | None = None,
) -> ScreeningResult:
    """Test the given `sets` of measurements, or all of size `n`, and rank them.

    Parameters
    ----------
    plant
        The process, its model error, and what is required of it.
    n, sets
        Test all sets of this size, or these lists of names.
    tests
        By default those that hold for every controller: "hidden_mode", "dead_time", "two_block",
        "full_control" and "full_information". "nominal" does too, but needs an H-infinity synthesis. The
        others assume a design: "lqg" (also MPC), "integral", "loop_shaping" and "imc".
    filter
        The IMC filter, as a `Weight`. With it, the test "imc" runs.
    frequencies
        Only these count. By default the peaks are searched for.
    required
        Names that must be chosen.
    excluded
        Names that may not be chosen.
    groups
        Each `Group` asks for at least or at most so many of its members.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds after which the best verified answer so far is returned.
    executor
        A `concurrent.futures.Executor` for the work that can run side by side. It does not change the answer.

    Returns
    -------
    ScreeningResult
        With the sets that are `kept`, and a `table`. A set is removed by the first test whose value is proved
        to reach 1; the cheap tests run first.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> process = sp.FirstOrderPlant(
    ...     outputs=["z"], measurements=["T1", "T2"], inputs=["u"], disturbances=["d"],
    ...     gain=[[2, 1], [1.5, 1], [6, 0.5]], time_constant=[[10, 8], [3, 2], [3, 2]],
    ... )
    >>> error = sp.Uncertainty("input", 0.2)
    >>> plant = sp.UncertainPlant(process, uncertainty=error, Wp=sp.Weight([5, 2], [10, 1]), Wn=0.05, Wu=0.1)
    >>> sp.screen(plant, 1).kept[0]
    ('T1',)
    """
    started = perf_counter()
    names = _tests(require_kind(plant, UncertainPlant), tests, filter)
    corners = [] if filter is None else ideal.filter_corners(plant, filter)
    grid = frequencies_for(plant, frequencies, corners)
    require_sdp_solver(solver)
    candidates = _sets(plant, n, sets, required, excluded, groups)
    poles = () if filter is None else ideal.filter_poles(plant, filter)
    fine = fine_frequencies(plant, grid, poles) if frequencies is None and grid.any() else None
    judge = partial(_judge, plant, names, grid, fine, filter, solver, _SECONDS_A_ROW * len(candidates))
    verdicts = sorted(
        map_in_order(judge, candidates, executor=executor, title="Screening"), key=_Verdict.rank
    )

    index = pd.RangeIndex(1, len(verdicts) + 1, name="rank")
    columns = ["selected", "verdict", "test", "value", "frequency"]
    notes = [each.failure for each in verdicts if each.failure and each.word == "undecided"]
    notes = list(dict.fromkeys([*notes[:3], *notes[-1:] * (_NOT_REACHED in notes[-1:])]))
    if {"imc", "loop_shaping"} & set(names):
        notes.append(IDEAL)
    if "nominal" in names and plant.has_delays:
        notes.append(_PADE)
    solvers = dict.fromkeys(name for verdict in verdicts for name in verdict.solvers)
    values = [{name: found.value for name, found in verdict.findings.items()} for verdict in verdicts]
    return ScreeningResult(
        status="feasible" if any(verdict.word == "undecided" for verdict in verdicts) else "optimal",
        bound=None,
        gap=None,
        table=pd.DataFrame([verdict.row() for verdict in verdicts], index, columns),
        values=pd.DataFrame(values, index, names, dtype=float),
        indicators=pd.DataFrame(
            [verdict.indicators for verdict in verdicts], index, _INDICATORS, dtype=float
        ),
        solver=", ".join(solvers) or "closed form",
        seconds=perf_counter() - started,
        notes=tuple(notes),
    )


@dataclass
class _Verdict:
    selected: tuple[str, ...]
    solvers: Iterable[str]
    word: str = "kept"
    test: str | None = None
    failure: str = ""
    findings: dict[str, Finding] = field(default_factory=dict)
    indicators: dict[str, float] = field(default_factory=dict)

    def row(self) -> tuple[Any, ...]:
        value, _, frequency = self.findings.get(self.test or "", Finding(np.nan, np.nan))
        return self.selected, self.word, self.test, value, frequency

    def rank(self) -> tuple[float, ...]:
        """The sets that passed more tests come first, and among those the lower values."""
        value = self.row()[3] if self.test else self.indicators.get("projection_error", 0.0)
        word = ("kept", "undecided", "removed").index(self.word)
        return word, -len(self.findings), np.inf if np.isnan(value) else value


def _judge(
    plant: UncertainPlant,
    tests: list[str],
    frequencies: Array,
    fine: Array | None,
    filter: Any,
    solver: SolverChoice,
    kept_back: float,
    measurements: tuple[str, ...],
) -> _Verdict:
    if (left := time_left()) is not None and left <= kept_back:
        return _Verdict(measurements, (), "undecided", failure=_NOT_REACHED)
    candidate = ScreenedSet(plant, measurements, frequencies, filter, Scaler(solver, _GAP))
    verdict = _Verdict(measurements, candidate.scaler.solvers)
    _apply(tests, candidate, verdict)
    swept = [name for name in tests if name in OVER_FREQUENCY]
    if fine is not None and swept and verdict.word != "removed":
        # A set that passes on the grid must pass at the peaks between its points too.
        peaks = out_of_reach_peaks(candidate.diagram, frequencies, fine)
        if "imc" in swept:
            diagram = candidate.diagram
            closed = mu_peak(
                lambda w: ideal.imc_loop(plant, diagram.at(w), filter),
                diagram.structure,
                fine,
                searcher := Scaler(solver, ACCURACY / 2),
            )
            if searcher.is_late:
                verdict.word, verdict.test, verdict.failure = "undecided", "imc", _NOT_REACHED
            peaks = np.append(peaks, closed[0])
        if len(peaks):
            _apply(swept, replace(candidate, frequencies=peaks), verdict)
    if verdict.word == "kept" and tests:
        verdict.test = max(tests, key=lambda name: round(verdict.findings[name].value, 4))
    if not integrates(plant.plant):
        Gyd = candidate.steady.Gyd[0, : len(measurements)].real
        verdict.indicators = indicators(candidate.steady.Gzd[0].real, Gyd)
        if verdict.word != "removed" and verdict.indicators.get("condition_number", np.inf) < np.inf:
            verdict.indicators["scaled_condition"] = _scaled_condition(Gyd, candidate.scaler)
    return verdict


def _apply(tests: list[str], candidate: ScreenedSet, verdict: _Verdict) -> None:
    for name in tests:
        try:
            found = TESTS[name](candidate)
        except (SolverError, np.linalg.LinAlgError) as failure:
            found, candidate.scaler.failure = Finding(np.nan, 0.0), str(failure)
        if name in verdict.findings and found.bound < 1 and found.value <= verdict.findings[name].value:
            continue
        verdict.findings[name] = found
        if found.bound >= 1:
            verdict.word, verdict.test = "removed", name
            break
        if not found.value < 1 and verdict.word == "kept":
            verdict.word, verdict.test = "undecided", name
            reason = candidate.scaler.failure or f"it lies between {found.bound:.6g} and {found.value:.6g}."
            verdict.failure = f"The test {name} is undecided for {', '.join(verdict.selected)}: {reason}"


def _scaled_condition(G: Array, scaler: Scaler) -> float:
    """The least condition number over scalings of the rows. For two rows, equal lengths give it."""
    G = G[G.any(axis=1)]
    G = G / np.linalg.norm(G, axis=1, keepdims=True)
    least = float(np.linalg.cond(G))
    if len(G) <= 2:
        return least
    model = pyo.ConcreteModel()
    model.condition = robust.scaled_condition(G)
    model.objective = pyo.Objective(expr=model.condition.share)
    try:
        scaler.solve(model)
    except SolverError:
        return np.nan
    return min(least, float(np.linalg.cond(np.sqrt(abs(model.condition.X.value)) @ G)))


def _tests(plant: UncertainPlant, tests: Iterable[str] | None, filter: Any) -> list[str]:
    applies = {"dead_time": plant.has_delays, "hidden_mode": not is_stable_plant(plant.plant)}
    wanted = {name for name in GENERAL if applies.get(name, True)}
    if tests is not None:
        wanted = set(as_names(tests, "tests"))
    for name in sorted(wanted):
        require_choice("test", name, list(TESTS))
    if filter is not None:
        wanted.add("imc")
    elif "imc" in wanted:
        raise InputError("The test 'imc' needs a filter, such as Weight(1, [5, 1]).")
    for name in sorted(wanted.intersection(DESIGN_SPECIFIC)):
        require_stable(plant.plant, f"The test {name!r}")
    return [name for name in TESTS if name in wanted]


def _sets(
    plant: UncertainPlant,
    n: int | None,
    sets: Iterable[Iterable[str]] | None,
    required: Iterable[str],
    excluded: Iterable[str],
    groups: Iterable[Group],
) -> list[tuple[str, ...]]:
    axis = Axis("measurement", plant.plant.measurements)
    required, excluded = as_names(required, "required"), as_names(excluded, "excluded")
    rules = selection_rules(axis, None, budget=None, required=required, excluded=excluded, groups=groups)
    if (n is None) == (sets is None):
        raise InputError("Give either n, to test all sets of that size, or the sets to test.")
    if sets is None:
        if (size := require_count("n", n)) > len(axis):
            raise InputError(f"n is {n}, but the plant has only {len(axis)} measurements.")
        fixed, free = set(required), [name for name in axis.names if name not in (*required, *excluded)]
        if (count := comb(len(free), more := max(size - len(fixed), 0))) > _MOST_SETS:
            raise InputError(f"There are {count:,} sets of {n}. Exclude some measurements, or give the sets.")
        require_least(2 * _SECONDS_A_ROW * count, f"Listing {count:,} sets")
        choices = ({*fixed, *added} for added in combinations(free, more) if len(fixed) <= size)
        sets = ([name for name in axis.names if name in choice] for choice in choices)
    elif isinstance(sets, str) or not isinstance(sets, Iterable):
        raise InputError(f"sets must be a list of lists of names, not {sets!r}.")
    chosen = dict.fromkeys(plant.chosen(as_names(names, "Each set")) for names in sets)
    allowed = [names for names in chosen if all(rule.holds(np.isin(axis.names, names)) for rule in rules)]
    if not allowed:
        raise InputError("There is no set to test: none is given, or none meets the rules.")
    return allowed
