"""The structured singular value and the worst-case gain, at a point or over frequency."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._progress import progress
from sosc_pyomo.analysis.dynamics.frequency import frequency_grid, frequency_response
from sosc_pyomo.analysis.robust import structured
from sosc_pyomo.analysis.robust.structured import Scaling, largest_gain, scalar_scaling
from sosc_pyomo.design.robust.scalings import Bracket, Scaler, root, without_dust
from sosc_pyomo.errors import InputError, SolverError, require_count
from sosc_pyomo.formulations import robust
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import Blocks, BlockStructure, Complex, closed_by
from sosc_pyomo.plants.state_space import as_state_space
from sosc_pyomo.results.base import DEFAULT_GAP, prove
from sosc_pyomo.results.robust import MuResult
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice, by_class, is_auto, resolve


def mu(
    M: Any,
    blocks: Blocks | BlockStructure,
    *,
    frequencies: Any = None,
    seed: int = 0,
    solver: SolverChoice = "auto",
    gap: float = DEFAULT_GAP,
) -> MuResult:
    """Bounds on mu(M) = 1 / (the norm of the smallest perturbation that makes I - M Delta singular).

    `blocks` lists the diagonal blocks of Delta: (rows, columns) for a full complex block, or
    `RepeatedScalar(size)`. M is a matrix, a stack of them, or a system to evaluate at `frequencies`.
    The upper bound is the least norm of D M inv(D) over the scalings that commute with Delta.
    """
    started = perf_counter()
    stack, structure, grid, single = _read(M, blocks, frequencies, performance=False)
    scaler = new_scaler(solver, gap)
    seed = require_count("seed", seed)
    brackets, (lower, perturbation, _) = scaler.start(stack, structure)
    with progress("mu") as update:
        for done, bracket in enumerate(brackets):
            update(done / len(brackets), f"{done} of {len(brackets)}")
            scaler.tighten(bracket)
    upper = np.array([bracket.upper for bracket in brackets])
    if (apart := np.flatnonzero(lower < upper * (1 - gap))).size:
        scaled = np.array([brackets[k].scaling.apply(stack[k]) / upper[k] for k in apart])
        again = structured.best_alignment(scaled, structure, seed)
        for k, value, delta in zip(apart, again.lower * upper[apart], again.perturbation, strict=True):
            if value > lower[k]:
                lower[k], perturbation[k] = value, delta / upper[k]
                brackets[k].bound = max(brackets[k].bound, value)
    return _result("mu", brackets, lower, perturbation, grid, single, scaler, started)


def worst_case_gain(
    M: Any,
    blocks: Blocks | BlockStructure,
    *,
    frequencies: Any = None,
    seed: int = 0,
    solver: SolverChoice = "auto",
    gap: float = DEFAULT_GAP,
) -> MuResult:
    """Bounds on the largest gain of M22 + M21 Delta inv(I - M11 Delta) M12, over Delta of norm up to 1.

    `blocks` are those of Delta, as in `mu`; the rows and columns that they leave are M22's. The upper
    bound is infinite where no scaling shows robust stability. It equals mu only where both are 1.
    """
    started = perf_counter()
    stack, structure, grid, single = _read(M, blocks, frequencies, performance=True)
    scaler = new_scaler(solver, gap)
    seed = require_count("seed", seed)
    brackets, (instability, perturbation, _) = gain_brackets(scaler, stack, structure)
    lower = np.where(instability >= 1, np.inf, 0.0)
    for k in np.flatnonzero(instability < 1):
        lower[k], perturbation[k] = _worst_perturbation(brackets[k], seed)
        brackets[k].bound = max(brackets[k].bound, lower[k])
    return _result("worst-case gain", brackets, lower, perturbation, grid, single, scaler, started)


def new_scaler(solver: SolverChoice, gap: float) -> Scaler:
    """Raises at once if the named solver takes no SDP, whether or not one turns out to be needed."""
    if not isinstance(solver, Mapping) and not is_auto(solver) and "SDP" not in by_class(solver):
        raise SolverError(
            f"{resolve(solver).name} does not solve SDP problems. Use clarabel, scs, mosek or 'auto'."
        )
    by_class(solver)
    return Scaler(solver, SolveOptions(gap=gap).gap)


def gain_brackets(
    scaler: Scaler, stack: Complex, structure: BlockStructure
) -> tuple[list[Bracket], structured.Alignment]:
    """Brackets on the worst-case gains, and the lower bounds on mu of the uncertain parts."""
    uncertain = structure.without_last()
    rows, columns = uncertain.shape
    loops, alignment = scaler.start(stack[:, :rows, :columns], uncertain)
    brackets: list[Bracket] = []
    with progress("Worst-case gain") as update:
        for M, loop in zip(stack, loops, strict=True):
            update(len(brackets) / len(stack), f"{len(brackets)} of {len(stack)}")
            if loop.bound < 1:
                scaler.tighten(loop, floor=(1 + loop.bound) / 2)
            left, right = (np.eye(size, dtype=complex) for size in structure.shape)
            left[:rows, :rows], right[:columns, :columns] = loop.scaling
            brackets.append(bracket := Bracket(M, structure, Scaling(left, right), np.inf))
            if loop.upper < 1:
                _least_gain(scaler, bracket, loop.upper)
            elif loop.bound >= 1:
                bracket.bound = np.inf
    return brackets, alignment


def _least_gain(scaler: Scaler, bracket: Bracket, loop_gain: float) -> None:
    """One program gives the gain. It is solved again, rescaled, only if its answer does not check."""
    M, structure = bracket.M, bracket.structure
    last, start = structure.parts[-1], bracket.scaling

    def offer(scaling: Scaling, factors: Array) -> None:
        shares = np.ones((len(factors), len(structure)))
        shares[:, :-1] = factors[:, None]
        trials = scaling.then(scalar_scaling(structure, shares))
        gains = structured.certified_gain(trials.apply(M), structure)
        if gains.min() < bracket.upper:
            bracket.scaling, bracket.upper = trials.at(int(gains.argmin())), float(gains.min())

    reach = float(largest_gain(start.apply(M)[last.reads, : last.drives.start])) or 1e-30
    offer(start, reach * np.geomspace(1, 1e8 / (1 - loop_gain), 60))
    # The scalings of M11 alone may be extreme. Better ones balance the whole matrix at a guess of the gain.
    if 0 < bracket.upper < np.inf:
        columns = np.arange(M.shape[1]) >= last.drives.start
        guesses = np.geomspace(
            max(float(largest_gain(M[last.reads, last.drives])), 1e-30 * bracket.upper), bracket.upper, 16
        )
        trials = M / np.where(columns, guesses[:, None, None], 1.0)
        for factors in structured.balancing_factors(trials, structure):
            offer(scalar_scaling(structure, factors), np.geomspace(1e-2, 1e2, 9))
        offer(bracket.scaling, np.geomspace(1e-2, 1e2, 41))
    if bracket.upper == np.inf:
        raise SolverError("The loop is too near the limit of robust stability for its gain to be found.")
    present, unit = bracket.scaling, bracket.upper
    for _ in range(10):
        if bracket.is_within(scaler.gap):
            return
        scaled, before = present.apply(M), bracket.upper
        scaled[:, last.drives] /= unit
        model = pyo.ConcreteModel()
        model.gain = robust.worst_case_gain(without_dust(scaled), structure.without_last())
        model.objective = pyo.Objective(expr=model.gain.squared_gain)
        if (bound := scaler.attempt(model)) is None:
            return
        # The best multipliers lie on the boundary of the LMI; slightly different ones are inside.
        for stride in (1, 1 - 1e-5, 1 - 1e-3, 0.9):
            offer(present.then(root(model.gain.X, structure, stride)), 1 + np.geomspace(1e-12, 1, 25))
        # The solver's tolerance is absolute, so its bound counts only near the unit.
        if bound > 0.01:
            bracket.bound = min(unit * float(np.sqrt(bound)), bracket.upper)
        share = float(np.sqrt(max(model.gain.squared_gain.value, 1e-8)))
        if bracket.upper == before and abs(share - 1) < scaler.gap:
            return
        present, unit = present.then(root(model.gain.X, structure)), unit * share


def _worst_perturbation(bracket: Bracket, seed: int) -> tuple[float, Complex]:
    structure = bracket.structure
    rows, columns = structure.without_last().shape
    scaled = bracket.scaling.apply(bracket.M)
    if 0 < bracket.upper < np.inf:
        scaled[:, columns:] /= bracket.upper
    found = structured.best_alignment(scaled[None], structure, seed)
    trials = [found.lower[0] * found.perturbation[0, :columns, :rows], np.zeros((columns, rows), complex)]
    gains = [structured.perturbed_gain(bracket.M, delta) for delta in trials]
    return max(gains), trials[int(np.argmax(gains))]


def _read(
    M: Any, blocks: Blocks | BlockStructure, frequencies: Any, performance: bool
) -> tuple[Complex, BlockStructure, Array | None, bool]:
    grid = None if frequencies is None else frequency_grid(frequencies)
    if hasattr(M, "dt") and not hasattr(M, "__array__"):
        if grid is None:
            raise InputError("M is a system, so give the frequencies at which to evaluate it.")
        M = frequency_response(as_state_space(M), grid)
    matrices, structure = closed_by(M, blocks, performance=performance)
    stack = matrices.reshape(-1, *structure.shape)
    if grid is not None and len(grid) != len(stack):
        raise InputError(f"There are {len(grid)} frequencies for {len(stack)} matrices. Give one for each.")
    return stack, structure, grid, matrices.ndim == 2


def _result(
    kind: str,
    brackets: list[Bracket],
    lower: Array,
    perturbation: Complex,
    frequencies: Array | None,
    single: bool,
    scaler: Scaler,
    started: float,
) -> MuResult:
    upper = np.array([bracket.upper for bracket in brackets])
    left, right = (np.array(side) for side in zip(*(bracket.scaling for bracket in brackets), strict=True))
    peak, bound = float(upper.max()), float(max(bracket.bound for bracket in brackets))
    zero = 1e-12 * max(float(abs(bracket.M).max()) for bracket in brackets) if bound == 0 else 0.0
    proof = prove(peak, bound if peak < np.inf else None, gap=scaler.gap, zero=zero)
    notes = [f"The upper bound holds, but may not be the least: {scaler.failure}"] if scaler.failure else []
    if peak == np.inf:
        notes.append("No scaling shows robust stability" + ("." if single else " at some frequencies."))
        if bound == np.inf:
            proof["status"], proof["bound"], proof["gap"] = "optimal", np.inf, 0.0
    if not single and (
        loose := sum(not bracket.is_within(max(scaler.gap, 1e-4), zero) for bracket in brackets)
    ):
        notes.append(f"At {loose} of {len(brackets)} points, a better scaling has not been ruled out.")
    pick: Any = 0 if single else slice(None)
    return MuResult(
        **proof,
        kind=kind,
        uppers=upper,
        lowers=np.minimum(lower, upper),
        frequencies=frequencies,
        D_left=left[pick],
        D_right=right[pick],
        perturbation=perturbation[pick],
        solver=scaler.names,
        seconds=perf_counter() - started,
        notes=tuple(notes),
    )
