"""The structured singular value and the worst-case gain, at a point or over frequency."""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sosc_pyomo._clock import can_afford
from sosc_pyomo._progress import progress
from sosc_pyomo.analysis.feedback.frequency import frequency_grid, frequency_response
from sosc_pyomo.analysis.robust import structured
from sosc_pyomo.analysis.robust.systems import is_system
from sosc_pyomo.design.robust.gain_bounds import gain_brackets, worst_perturbation
from sosc_pyomo.design.robust.scalings import Bracket, Scaler
from sosc_pyomo.errors import InputError, require_count
from sosc_pyomo.plants.labelled import Array, Data
from sosc_pyomo.plants.perturbation import Blocks, BlockStructure, Complex, closed_by
from sosc_pyomo.plants.state_space import System, as_state_space
from sosc_pyomo.results.base import DEFAULT_GAP, prove
from sosc_pyomo.results.robust import MuResult
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.run import as_one_run

# For each entry of a matrix: the least that further starts of the power iteration take.
_SECONDS_TO_ALIGN = 2e-6
# Bounds on mu that are further apart than this are reported as such.
_LOOSE = 1e-4


@as_one_run(limited=True)
def mu(
    M: ArrayLike | System,
    blocks: Blocks | BlockStructure,
    *,
    frequencies: Data | None = None,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
) -> MuResult:
    """Bounds on the structured singular value, which says how much model error a loop can take.

    Bounds on mu(M) = 1 / (the norm of the smallest perturbation that makes I - M Delta singular).

    Parameters
    ----------
    M
        A matrix, a stack of them, or a system.
    blocks
        The diagonal blocks of Delta: (rows, columns) for a full complex block, or `RepeatedScalar(size)`.
    frequencies
        Where a system is evaluated.
    seed
        The seed of the search for the lower bound.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds after which the best verified answer so far is returned.
    gap
        How near the upper bound must come to its own optimum.

    Returns
    -------
    MuResult
        With `upper` and `lower`. The upper bound is the least norm of D M inv(D) over the scalings that
        commute with Delta.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> round(sp.mu([[0, 9], [1, 0]], [(1, 1), (1, 1)]).upper, 4)
    3.0
    """
    sweep = _Sweep(M, blocks, frequencies, seed, solver, gap, performance=False)
    stack, structure, scaler = sweep.stack, sweep.structure, sweep.scaler
    brackets, (lower, perturbation, _) = scaler.start(stack, structure)
    with progress("mu") as update:
        for done, bracket in enumerate(brackets):
            update(done / len(brackets), f"{done} of {len(brackets)}")
            scaler.tighten(bracket)
    upper = np.array([bracket.upper for bracket in brackets])
    apart = np.flatnonzero(lower < upper * (1 - gap))
    if apart.size and can_afford(_SECONDS_TO_ALIGN * apart.size * stack[0].size):
        scaled = np.array([brackets[k].scaling.apply(stack[k]) / upper[k] for k in apart])
        again = structured.best_alignment(scaled, structure, sweep.seed)
        for k, value, delta in zip(apart, again.lower * upper[apart], again.perturbation, strict=True):
            if value > lower[k]:
                lower[k], perturbation[k] = value, delta / upper[k]
                brackets[k].bound = max(brackets[k].bound, value)
    return sweep.result("mu", brackets, lower, perturbation)


@as_one_run(limited=True)
def worst_case_gain(
    M: ArrayLike | System,
    blocks: Blocks | BlockStructure,
    *,
    frequencies: Data | None = None,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
) -> MuResult:
    """Bounds on a loop's gain under the worst model error.

    Bounds on the largest gain of M22 + M21 Delta inv(I - M11 Delta) M12, over Delta of norm up to 1.

    Parameters
    ----------
    M
        A matrix, a stack of them, or a system.
    blocks
        Those of Delta, as for `mu`. The rows and columns that they leave are M22's.
    frequencies
        Where a system is evaluated.
    seed
        The seed of the search for the lower bound.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds after which the best verified answer so far is returned.
    gap
        How near the upper bound must come to its own optimum.

    Returns
    -------
    MuResult
        The upper bound is infinite where no scaling shows robust stability. It equals mu only where both are
        1.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> round(sp.worst_case_gain([[0.5, 1], [1, 1]], [(1, 1)]).upper, 3)
    3.0
    """
    sweep = _Sweep(M, blocks, frequencies, seed, solver, gap, performance=True)
    brackets, (instability, perturbation, _) = gain_brackets(sweep.scaler, sweep.stack, sweep.structure)
    lower = np.where(instability >= 1, np.inf, 0.0)
    for k in np.flatnonzero(instability < 1):
        lower[k], perturbation[k] = worst_perturbation(brackets[k], sweep.seed)
        brackets[k].bound = max(brackets[k].bound, lower[k])
    return sweep.result("worst-case gain", brackets, lower, perturbation)


class _Sweep:
    """The checked arguments of one call, with M as a `stack`. Its clock starts when it is made."""

    def __init__(
        self,
        M: Any,
        blocks: Blocks | BlockStructure,
        frequencies: Any,
        seed: int,
        solver: SolverChoice,
        gap: float,
        *,
        performance: bool,
    ) -> None:
        self._started = perf_counter()
        self._grid = grid = None if frequencies is None else frequency_grid(frequencies)
        if is_system(M):
            if grid is None:
                raise InputError("M is a system, so give the frequencies at which to evaluate it.")
            M = frequency_response(as_state_space(M), grid)
        matrices, self.structure = closed_by(M, blocks, performance=performance)
        self.stack, self._single = matrices.reshape(-1, *self.structure.shape), matrices.ndim == 2
        if grid is not None and len(grid) != len(self.stack):
            raise InputError(
                f"There are {len(grid)} frequencies for {len(self.stack)} matrices. Give one for each."
            )
        self.scaler, self.seed = Scaler(solver, gap), require_count("seed", seed)

    def result(self, kind: str, brackets: list[Bracket], lower: Array, perturbation: Complex) -> MuResult:
        scaler, single = self.scaler, self._single
        upper = np.array([bracket.upper for bracket in brackets])
        left, right = (
            np.array(side) for side in zip(*(bracket.scaling for bracket in brackets), strict=True)
        )
        peak, bound = float(upper.max()), float(max(bracket.bound for bracket in brackets))
        zero = 1e-12 * max(float(abs(bracket.M).max()) for bracket in brackets) if bound == 0 else 0.0
        proof = prove(peak, bound if peak < np.inf else None, gap=scaler.gap, zero=zero)
        notes = []
        if scaler.failure and not (scaler.is_late and proof["status"] == "optimal"):
            notes.append(f"The upper bound holds, but may not be the least: {scaler.failure}")
        if peak == np.inf:
            notes.append("No scaling shows robust stability" + ("." if single else " at some frequencies."))
            if bound == np.inf:
                proof["status"], proof["bound"], proof["gap"] = "optimal", np.inf, 0.0
        loose = sum(not bracket.is_within(max(scaler.gap, _LOOSE), zero) for bracket in brackets)
        if loose and not single:
            notes.append(f"At {loose} of {len(brackets)} points, a better scaling has not been ruled out.")
        pick: Any = 0 if single else slice(None)
        return MuResult(
            **proof,
            kind=kind,
            uppers=upper,
            lowers=np.minimum(lower, upper),
            frequencies=self._grid,
            D_left=left[pick],
            D_right=right[pick],
            perturbation=perturbation[pick],
            solver=scaler.solver_names,
            seconds=perf_counter() - self._started,
            notes=tuple(notes),
        )
