"""Robust performance of a given controller, and the limits on an IMC filter that guarantee it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from time import perf_counter
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sosc_pyomo.analysis.feedback.nyquist import Loop
from sosc_pyomo.analysis.feedback.stability import require_stable
from sosc_pyomo.analysis.feedback.transfer import Transfer
from sosc_pyomo.analysis.robust import ideal
from sosc_pyomo.analysis.robust.frequencies import fine_frequencies, frequencies_for, near_undamped_pole
from sosc_pyomo.analysis.robust.interconnection import Diagram
from sosc_pyomo.analysis.robust.systems import is_system
from sosc_pyomo.design.robust.gain_bounds import gain_brackets
from sosc_pyomo.design.robust.mu import mu, worst_case_gain
from sosc_pyomo.design.robust.peaks import ACCURACY, mu_peak, worst_case_peaks
from sosc_pyomo.design.robust.scalings import Scaler
from sosc_pyomo.errors import InputError, require_choice
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.delayed import is_whole
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.plants.perturbation import Complex
from sosc_pyomo.plants.state_space import StateSpace, System, as_state_space
from sosc_pyomo.plants.uncertain import UncertainPlant
from sosc_pyomo.plants.weight import Weights
from sosc_pyomo.results.base import DEFAULT_GAP, prove
from sosc_pyomo.results.robust import LoopShapingResult, MuResult
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.run import as_one_run

IDEAL = "The estimator and the plant's inverse are ideal: whether they are stable and causal is not checked."
# The accuracy of mu in the limits on the filter.
_SHAPING_GAP = 1e-4


@as_one_run(limited=True)
def robust_performance(
    plant: UncertainPlant,
    *,
    measurements: Iterable[str] | None = None,
    controller: System | ArrayLike | None = None,
    filter: Weights | None = None,
    kind: Literal["mu", "worst_case_gain"] = "mu",
    frequencies: Data | None = None,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
) -> MuResult:
    """How robust a closed loop is, over frequency and with exact dead times. Below 1, it is robust.

    Parameters
    ----------
    plant
        The plant with its model error and its weights.
    measurements
        Those that the controller reads; by default all.
    controller
        A system or a gain, from the measurements and then the analysers to u = +K y. It must be stabilizing.
    filter
        Or the filter of an IMC controller that inverts the plant and estimates the outputs by least squares.
    kind
        "mu", or "worst_case_gain" for the largest weighted gain that any model error can bring.
    frequencies
        By default they span the plant and the weights, and include the peak, which is searched for.
    solver, time_limit, gap
        As for `mu`.

    Returns
    -------
    MuResult
        `upper` is the peak.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> process = sp.DynamicPlant(A=[[-1]], B=[[1]], Bd=[[1]], C=[[1]], input_delay=0.5)
    >>> plant = sp.UncertainPlant(process, uncertainty=sp.Uncertainty("input", 0.1), Wp=0.3)
    >>> sp.robust_performance(plant, controller=[[-2.0]]).upper < 1
    True
    """
    require_choice("kind", kind, ("mu", "worst_case_gain"))
    if (controller is None) == (filter is None):
        raise InputError("Give either a controller, or the filter of an IMC controller.")
    diagram, notes = Diagram(require_kind(plant, UncertainPlant), plant.chosen(measurements)), []
    structure = diagram.structure
    if controller is None:
        require_stable(plant.plant, "An IMC controller")
        corners, poles, closed = (
            ideal.filter_corners(plant, filter),
            ideal.filter_poles(plant, filter),
            np.zeros(0),
        )
        notes.append(IDEAL)

        def M(frequencies: Array) -> Complex:
            return ideal.imc_loop(plant, diagram.at(frequencies), filter)
    else:
        nominal = _stable_loop(diagram, controller)
        corners, poles = (
            list(nominal.controller.rates[: len(nominal.controller.poles)]),
            nominal.controller.poles,
        )
        closed = nominal.frequencies[~near_undamped_pole(plant.plant, nominal.frequencies)]

        def M(frequencies: Array) -> Complex:
            # A controller with integral action has no value at zero, though the closed loop has.
            K, loop = (
                nominal.controller.at(1j * np.maximum(frequencies, 1e-3 * closed[0])),
                diagram.at(frequencies),
            )
            return loop.closed(np.linalg.solve(np.eye(K.shape[1]) - K @ loop.Gyu, K))

    grid, usual = (frequencies_for(plant, given, corners) for given in (frequencies, None))
    is_mu, peaks = kind == "mu" or len(structure) == 1, np.zeros(0)
    if usual.any() and (frequencies is None or (controller is not None and len(grid) > 1)):
        fine, scaler = np.union1d(fine_frequencies(plant, usual, poles), closed), Scaler(solver, ACCURACY / 2)
        peaks = np.array(
            mu_peak(M, structure, fine, scaler)[:1] if is_mu else worst_case_peaks(M, structure, fine, scaler)
        )

    def measured(grid: Array) -> MuResult:
        if is_mu:
            return mu(M(grid), structure, frequencies=grid, solver=solver, gap=gap)
        return worst_case_gain(M(grid), structure.without_last(), frequencies=grid, solver=solver, gap=gap)

    result = measured(np.union1d(grid, peaks) if frequencies is None else grid)
    if frequencies is not None and len(peaks) and (true := measured(peaks)).upper > 1.02 * result.upper:
        where = peaks[true.uppers.argmax()]
        notes.append(f"The given frequencies miss the peak, which is {true.upper:.4g} at {where:.4g}.")
    if len(peaks) and scaler.is_late:
        notes.append(
            "The time limit cut the search for the peak short. It may be higher between the frequencies."
        )
        result = replace(result, status="feasible")
    return replace(result, notes=(*result.notes, *notes))


class NotStabilizing(InputError):
    """The controller leaves the nominal loop unstable."""


def _stable_loop(diagram: Diagram, controller: Any) -> Loop:
    plant, shape = diagram.nominal_loop(), (len(diagram.u), len(diagram.y))
    if not is_system(controller):
        axes = Axis("input", diagram.plant.inputs), Axis("sensor", diagram.sensors)
        controller = StateSpace.static(labelled.matrix("controller", controller, *axes))
    K, dt = as_state_space(controller), plant.system.dt
    if K.D.shape != shape:
        raise InputError(f"The controller has the shape {K.D.shape}, but needs {shape}: inputs by sensors.")
    if K.A.size and K.dt != dt:
        raise InputError("The controller and the plant must have the same sampling time.")
    if dt is not None and not is_whole(plant.after, dt).all():
        raise InputError(
            f"The plant is sampled every {dt:g}, so each analyser's delay must be a multiple of that."
        )
    K = K._replace(dt=dt) if K.A.size else StateSpace.static(K.D)._replace(dt=dt)
    if not (loop := Loop(Transfer(plant), K)).is_stable:
        cause = " with its exact delay" if plant.delays.any() else ""
        raise NotStabilizing(
            f"The controller does not stabilize the model{cause}. Is its sign right for u = +K y?"
        )
    return loop


@as_one_run(limited=True)
def loop_shaping_bounds(
    plant: UncertainPlant,
    *,
    measurements: Iterable[str] | None = None,
    frequencies: Data | None = None,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
) -> LoopShapingResult:
    """The largest norms of the IMC filter F, and of I - F, that guarantee robust performance.

    The closed loop is R + U L V for L = F and for L = I - F. Each limit is the reciprocal of the
    worst-case gain of [[R, U], [V, 0]] (Lee 1991, Theorems 4.2 and B.2).

    Parameters
    ----------
    plant
        The process, its model error, and what is required of it.
    measurements
        The set to use; by default all.
    frequencies
        In radians per unit of time. By default they span the plant's modes.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds after which the best verified answer so far is returned.

    Returns
    -------
    LoopShapingResult
        With both limits at each frequency, and whether they are `feasible`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> process = sp.FirstOrderPlant(
    ...     outputs=["z"], measurements=["T1", "T2"], inputs=["u"], disturbances=["d"],
    ...     gain=[[2, 1], [1.5, 1], [6, 0.5]], time_constant=[[10, 8], [3, 2], [3, 2]],
    ... )
    >>> error = sp.Uncertainty("input", 0.2)
    >>> plant = sp.UncertainPlant(process, uncertainty=error, Wp=sp.Weight([5, 2], [10, 1]), Wn=0.05, Wu=0.1)
    >>> sp.loop_shaping_bounds(plant, measurements=["T1"], frequencies=[0.01, 0.1, 1]).feasible
    True
    """
    started = perf_counter()
    require_stable(require_kind(plant, UncertainPlant).plant, "Loop shaping")
    loop = Diagram(plant, plant.chosen(measurements)).at(frequencies_for(plant, frequencies))
    U, V = loop.U @ ideal.plant_inverse(loop), ideal.output_estimator(plant, loop) @ loop.V
    scaler, limits = Scaler(solver, _SHAPING_GAP), {}
    for name, R in (("filter", loop.R), ("sensitivity", loop.R + U @ V)):
        M = np.block([[R, U], [V, np.zeros((len(R), V.shape[1], U.shape[2]))]])
        brackets, _ = gain_brackets(scaler, M, loop.structure.around(M.shape))
        limits[name] = [1 / bracket.upper if bracket.upper else np.inf for bracket in brackets]
    return LoopShapingResult(
        **prove(0.0, None),
        table=pd.DataFrame(limits, pd.Index(loop.frequencies, name="frequency")),
        solver=scaler.solver_names,
        seconds=perf_counter() - started,
        notes=(
            IDEAL,
            *([f"A limit may be lower than it need be: {scaler.failure}"] if scaler.failure else []),
        ),
    )
