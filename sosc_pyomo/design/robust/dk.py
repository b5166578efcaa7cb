"""Mu-synthesis by D-K iteration (Lee 1991, section 4.6)."""

from __future__ import annotations

from collections.abc import Iterable
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from sosc_pyomo._progress import progress
from sosc_pyomo.analysis.feedback.frequency import frequency_response
from sosc_pyomo.analysis.robust.fitting import fit_magnitude
from sosc_pyomo.analysis.robust.frequencies import frequencies_for
from sosc_pyomo.analysis.robust.interconnection import Diagram, diagonal_response
from sosc_pyomo.analysis.robust.structured import largest_gain, scalar_scaling
from sosc_pyomo.analysis.robust.systems import close_loop
from sosc_pyomo.design.robust.performance import NotStabilizing, robust_performance
from sosc_pyomo.design.robust.scalings import Scaler
from sosc_pyomo.design.robust.synthesis import synthesize
from sosc_pyomo.errors import InputError, SolverError, require_count
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.perturbation import BlockStructure
from sosc_pyomo.plants.state_space import StateSpace, series, side_by_side
from sosc_pyomo.plants.uncertain import UncertainPlant
from sosc_pyomo.plants.weight import Weight
from sosc_pyomo.results.base import prove
from sosc_pyomo.results.robust import MuResult, SynthesisResult
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice

_REFITS = 6
_PADE_ORDERS = (2, 4, 6, 8)
# The accuracy of mu within the iteration.
_GAP = 1e-4


def mu_synthesis(
    plant: UncertainPlant,
    *,
    measurements: Iterable[str] | None = None,
    order: int = 2,
    rounds: int = 6,
    frequencies: ArrayLike | None = None,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
) -> SynthesisResult:
    """A controller with a low peak of mu for robust performance. The problem is not convex.

    Each round designs an H-infinity controller for the scaled plant, finds the best scalings of its closed
    loop, and fits them. A delay is approximated for the design, and exact in the check of its stability and
    mu.

    Parameters
    ----------
    plant, measurements, frequencies, solver
        As for `robust_performance`.
    order
        The number of poles, and of zeros, in the fit of each scaling.
    rounds
        The most rounds.
    time_limit
        Seconds. It is checked between rounds.

    Returns
    -------
    SynthesisResult
        The best controller of all rounds. If none is stable with the exact delays, `SolverError` is raised.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> process = sp.DynamicPlant(A=[[-1]], B=[[1]], Bd=[[1]], C=[[1]])
    >>> plant = sp.UncertainPlant(process, uncertainty=sp.Uncertainty("input", 0.2), Wn=0.1, Wu=0.1)
    >>> sp.mu_synthesis(plant, rounds=2).norm < 1
    True
    """
    started, options = perf_counter(), SolveOptions(time_limit)
    chosen = require_kind(plant, UncertainPlant).chosen(measurements)
    order, rounds = require_count("order", order), require_count("rounds", rounds, 1)
    if order and getattr(plant.plant, "dt", None) is not None:
        raise InputError("Scalings that depend on frequency need a plant in continuous time. Or use order=0.")
    grid = frequencies_for(plant, frequencies)
    diagram, scaler = Diagram(plant, chosen), Scaler(solver, _GAP)
    structure, ny, nu = diagram.structure, len(diagram.y), len(diagram.u)
    pade_orders = list(_PADE_ORDERS if plant.has_delays else _PADE_ORDERS[:1])

    def designed(scalings: list[Weight]) -> tuple[StateSpace, MuResult]:
        """If the design fails on the exact delays, it is made again for a closer approximation."""
        while True:
            scaled = _scaled(diagram.state_space(pade_orders[0]), structure, scalings, ny, nu)
            try:
                K = synthesize(scaled, ny, nu, scaler, 0.01, bounded=False).controller
                return K, robust_performance(
                    plant, measurements=chosen, controller=K, frequencies=frequencies, solver=solver, gap=_GAP
                )
            except InputError as cause:
                if not isinstance(cause, NotStabilizing) and pade_orders[0] == _PADE_ORDERS[0]:
                    raise
                if len(pade_orders) == 1 or not isinstance(cause, NotStabilizing):
                    raise SolverError(
                        "No controller was found that is stable on the exact plant. Let the uncertainty, or "
                        "Wu, grow with frequency, so that the design does not rely on the fastest dynamics."
                    ) from cause
                del pade_orders[0]

    # The first scalings move each weight to the signal that its block reads, where it limits the controller.
    sizes = [abs(diagonal_response(weights, grid)).max(axis=1) for weights in diagram.block_weights]
    scalings = [
        fit_magnitude(grid, np.maximum(size, 1e-4), np.ones(len(grid)), min(order, 1)) for size in sizes
    ]
    scalings.append(Weight(1.0))
    found: list[tuple[StateSpace, MuResult]] = []
    notes: tuple[str, ...] = ()
    with progress("D-K iteration") as update:
        for number in range(rounds if len(structure) > 1 else 1):
            update(number / rounds, f"mu {found[-1][1].upper:.4g}" if found else "")
            try:
                K, analysis = designed(scalings)
            except (SolverError, InputError, KeyboardInterrupt) as cause:
                if not found:
                    raise
                notes = (f"Round {number + 1} ended early. {cause}".strip(),)
                break
            found.append((K, analysis))
            settled = number > 0 and analysis.upper > 0.998 * found[-2][1].upper
            if settled or options.since(started).time_limit == 0:
                break
            scalings = _fitted(analysis, close_loop(diagram.state_space(pade_orders[0]), K), structure, order)
    if plant.has_delays:
        notes += (
            "The design is for Pade approximations of the delays. Its stability and mu are for the exact "
            "ones.",
        )
    K, analysis = min(found, key=lambda pair: pair[1].upper)
    return SynthesisResult(
        **prove(analysis.upper, None),
        controller=K,
        norm=analysis.upper,
        analysis=analysis,
        history=tuple(result.upper for _, result in found),
        solver=", ".join(scaler.solvers) or analysis.solver,
        seconds=perf_counter() - started,
        notes=analysis.notes + notes,
    )


def _fitted(analysis: MuResult, closed: StateSpace, structure: BlockStructure, order: int) -> list[Weight]:
    """One scalar scaling for each block, relative to the performance block's.

    The fit matters where the scaled norm peaks, so it is repeated with more weight there.
    """
    grid = np.asarray(analysis.frequencies)
    blocks = [analysis.D_left[:, part.reads, part.reads] for part in structure.parts]
    sizes = np.array([np.exp(np.log(np.linalg.svd(D, compute_uv=False)).mean(axis=1)) for D in blocks])
    sizes, M = np.clip(sizes[:-1] / sizes[-1], 1e-4, 1e4), frequency_response(closed, grid)
    importance, trials = np.maximum(analysis.uppers / analysis.upper, 0.05), []
    for _ in range(_REFITS):
        fits = [*(fit_magnitude(grid, size, importance, order) for size in sizes), Weight(1.0)]
        norms = largest_gain(scalar_scaling(structure, abs(diagonal_response(fits, grid))).apply(M))
        trials.append((norms.max(), fits))
        importance = np.maximum(importance * (norms / norms.max()) ** 2, 1e-3 * importance.max())
        importance /= importance.max()
    return min(trials, key=lambda trial: trial[0])[1]


def _scaled(
    system: StateSpace, structure: BlockStructure, scalings: list[Weight], ny: int, nu: int
) -> StateSpace:
    into, out = [], []
    for (rows, columns, _), D in zip(structure.sizes, scalings, strict=True):
        into += [Weight(D.denominator, D.numerator).state_space()] * rows
        out += [D.state_space()] * columns
    one = Weight(1.0).state_space()
    return series(series(side_by_side(into + [one] * nu), system), side_by_side(out + [one] * ny))
