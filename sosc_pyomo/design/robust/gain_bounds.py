"""Upper and lower bounds on the worst-case gain of each matrix in a stack."""

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._clock import can_afford, require_least, require_seconds
from sosc_pyomo._progress import progress
from sosc_pyomo.analysis.robust import structured
from sosc_pyomo.analysis.robust.structured import DScaling, largest_gain, scalar_scaling
from sosc_pyomo.design.robust.scalings import Bracket, Scaler, solved_scaling, without_dust
from sosc_pyomo.errors import SolverError
from sosc_pyomo.formulations import robust
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import BlockStructure, Complex

# A trial of a scaling takes this much of the cube of the order. A matrix gets few if time is short.
_SECONDS_A_TRIAL, _SECONDS_A_MATRIX, _FEW_TRIALS, _ALL_TRIALS = 6e-9, 1e-3, 8, 250


def gain_brackets(
    scaler: Scaler, stack: Complex, structure: BlockStructure
) -> tuple[list[Bracket], structured.Alignment]:
    """Brackets on the worst-case gains, and the lower bounds on mu of the uncertain parts."""
    uncertain = structure.without_last()
    rows, columns = uncertain.shape
    least = _SECONDS_A_MATRIX + _FEW_TRIALS * (each := _SECONDS_A_TRIAL * max(structure.shape) ** 3)
    require_least(len(stack) * least, "The first bound on the worst-case gain")
    loops, alignment = scaler.start(stack[:, :rows, :columns], uncertain)
    brackets: list[Bracket] = []
    with progress("Worst-case gain") as update:
        for M, loop in zip(stack, loops, strict=True):
            update(len(brackets) / len(stack), f"{len(brackets)} of {len(stack)}")
            with scaler.unless_late():
                require_seconds(_ALL_TRIALS * each + (len(stack) - len(brackets)) * least, "A closer bound")
            if loop.bound < 1:
                scaler.tighten(loop, floor=(1 + loop.bound) / 2)
            left, right = (np.eye(size, dtype=complex) for size in structure.shape)
            left[:rows, :rows], right[:columns, :columns] = loop.scaling
            brackets.append(bracket := Bracket(M, structure, DScaling(left, right), np.inf))
            if loop.upper < 1:
                _least_gain(scaler, bracket, loop.upper)
            elif loop.bound >= 1:
                bracket.bound = np.inf
    return brackets, alignment


def _least_gain(scaler: Scaler, bracket: Bracket, loop_gain: float) -> None:
    """One program gives the gain. It is solved again, rescaled, only if its answer does not check."""
    M, structure = bracket.M, bracket.structure
    last, start = structure.parts[-1], bracket.scaling

    def offer(scaling: DScaling, factors: Array) -> None:
        shares = np.ones((len(factors), len(structure)))
        shares[:, :-1] = factors[:, None]
        trials = scaling.then(scalar_scaling(structure, shares))
        gains = structured.certified_gain(trials.apply(M), structure)
        if gains.min() < bracket.upper:
            bracket.scaling, bracket.upper = trials.at(int(gains.argmin())), float(gains.min())

    reach = float(largest_gain(start.apply(M)[last.reads, : last.drives.start])) or 1e-30
    offer(start, reach * np.geomspace(1, 1e8 / (1 - loop_gain), _FEW_TRIALS if scaler.is_late else 60))
    if bracket.upper == np.inf and scaler.is_late:
        offer(start, reach * np.geomspace(1, 1e8 / (1 - loop_gain), 60))
    # The scalings of M11 alone may be extreme. Better ones balance the whole matrix at a guess of the gain.
    if 0 < bracket.upper < np.inf and not scaler.is_late:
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
        if bracket.is_within(scaler.gap) or scaler.is_late:
            return
        scaled, before = present.apply(M), bracket.upper
        scaled[:, last.drives] /= unit
        model = pyo.ConcreteModel()
        with scaler.unless_late():
            model.gain = robust.worst_case_gain(without_dust(scaled), structure.without_last())
            model.objective = pyo.Objective(expr=model.gain.squared_gain)
        if (bound := scaler.attempt(model)) is None:
            return
        # The best multipliers lie on the boundary of the LMI; slightly different ones are inside.
        for stride in (1, 1 - 1e-5, 1 - 1e-3, 0.9):
            offer(
                present.then(solved_scaling(model.gain.X, structure, stride)), 1 + np.geomspace(1e-12, 1, 25)
            )
        # The solver's tolerance is absolute, so its bound counts only near the unit.
        if bound > 0.01:
            bracket.bound = min(unit * float(np.sqrt(bound)), bracket.upper)
        share = float(np.sqrt(max(model.gain.squared_gain.value, 1e-8)))
        if bracket.upper == before and abs(share - 1) < scaler.gap:
            return
        present, unit = present.then(solved_scaling(model.gain.X, structure)), unit * share


def worst_perturbation(bracket: Bracket, seed: int) -> tuple[float, Complex]:
    """A lower bound on the gain, and the perturbation of norm up to 1 that attains it."""
    structure = bracket.structure
    rows, columns = structure.without_last().shape
    none = np.zeros((columns, rows), complex)
    if not can_afford(_ALL_TRIALS / 10 * _SECONDS_A_TRIAL * max(structure.shape) ** 3):
        return structured.perturbed_gain(bracket.M, none), none
    scaled = bracket.scaling.apply(bracket.M)
    if 0 < bracket.upper < np.inf:
        scaled[:, columns:] /= bracket.upper
    found = structured.best_alignment(scaled[None], structure, seed)
    trials = [found.lower[0] * found.perturbation[0, :columns, :rows], none]
    gains = [structured.perturbed_gain(bracket.M, delta) for delta in trials]
    return max(gains), trials[int(np.argmax(gains))]
