"""What a combination H does to the dynamics that the loops see (Klemets 2019, chapter 6)."""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sosc_pyomo._tolerances import AT_ORIGIN, SINGULAR, TINY
from sosc_pyomo.analysis.feedback.frequency import frequency_grid
from sosc_pyomo.analysis.feedback.scaling import balanced
from sosc_pyomo.analysis.feedback.stability import growth, modes, speeds
from sosc_pyomo.analysis.feedback.transfer import Transfer
from sosc_pyomo.errors import InputError
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.combination import Combination, combination_on
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.labelled import Array, cv_names
from sosc_pyomo.plants.sensed import LoopPlant, SensedPlant, has_delay, require_loop_plant
from sosc_pyomo.plants.state_space import StateSpace
from sosc_pyomo.results.feedback_analysis import PoleZeroResult, RgaResult

_SINGULAR = "The transfer matrix from u to H y is singular. Choose rows of H that are independent."
# The share of the system's size below which an entry counts as zero.
_NEGLIGIBLE = 1e-12


def poles_and_zeros(plant: DynamicPlant, H: Combination) -> PoleZeroResult:
    """The poles and invariant zeros from u to c = H y, with their directions.

    The poles do not depend on H. The zeros do, but mixing the rows of H moves only their directions.

    Parameters
    ----------
    plant
        The linear dynamic model.
    H
        A result of `select`, `combine` or `tune`, or as for `loss`.

    Returns
    -------
    PoleZeroResult
        With `poles` and `zeros`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.DynamicPlant(A=[[-1, 0], [1, -2]], B=[[1], [0]], Bd=[[0], [1]], C=[[1, 0], [0, 1]])
    >>> len(sp.poles_and_zeros(plant, ["y2"]).poles)
    2
    """
    started = perf_counter()
    A, B, C, D, dt = system = _combined(plant, H)
    delays = plant.measuring(combination_on(plant, H)[0]).measurement_delay
    if any(np.ptp(delays[row != 0]) for row in combination_on(plant, H)[1]):
        raise InputError(
            "A row of H combines measurements with different delays, which gives infinitely many zeros. "
            "Use plant.sampled(dt) for those of the sampled plant."
        )
    poles, left, right = modes(A)
    order = np.argsort(-growth(poles, dt), kind="stable")
    zeros = _zeros(system)
    zeros = zeros[np.argsort(-growth(zeros, dt), kind="stable")]
    into, out = np.zeros((2, len(zeros), len(C)), complex)
    for number, zero in enumerate(zeros):
        U, _, Vh = np.linalg.svd(np.block([[A - zero * np.eye(len(A)), B], [C, D]]))
        into[number], out[number] = Vh[-1, len(A) :].conj(), U[len(A) :, -1]
    return PoleZeroResult(
        poles=poles[order],
        zeros=zeros,
        unstable_zeros=zeros[growth(zeros, dt) > 0],
        pole_input_directions=_unit((B.T @ left).T[order]),
        pole_output_directions=_unit((C @ right).T[order]),
        zero_input_directions=_unit(into),
        zero_output_directions=_unit(out),
        dt=dt,
        notes=("A delay has no poles or zeros, but limits the loops as an unstable zero does.",)
        if has_delay(plant)
        else (),
        seconds=perf_counter() - started,
    )


def rga(plant: LoopPlant, H: Combination, *, frequencies: ArrayLike | None = None) -> RgaResult:
    """The relative gain array, which shows how the loops interact.

    The relative gain array G * inv(G)' from u to c = H y, at `frequencies` in radians per unit of time.

    Parameters
    ----------
    plant
        The linear dynamic model.
    H
        As for `poles_and_zeros`.
    frequencies
        In radians per unit of time. By default they span the plant's modes.

    Returns
    -------
    RgaResult
        The array at each frequency.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.DynamicPlant(A=[[-1, 0], [1, -2]], B=[[1], [0]], Bd=[[0], [1]], C=[[1, 0], [0, 1]])
    >>> isinstance(sp.rga(plant, ["y2"], frequencies=[0, 1]), sp.RgaResult)
    True
    """
    started = perf_counter()
    names, matrix = combination_on(require_loop_plant(plant), H)
    sensed = SensedPlant.of(plant.measuring(names), None, 0.0, None)
    transfer, dt = Transfer(sensed.loop), sensed.dt
    rates = speeds(plant.A, dt) if isinstance(plant, DynamicPlant) else transfer.rates
    if frequencies is None:
        slow, fast = (rates[0], rates[-1]) if len(rates) else (1.0, 1.0)
        highest = 2 * fast if dt is None else 0.99 * np.pi / dt
        frequencies = np.geomspace(min(slow, highest) / 30, highest, 200)
    frequencies = frequency_grid(labelled.numbers("frequencies", frequencies).ravel())
    with np.errstate(all="ignore"):
        G = matrix @ transfer.at(1j * frequencies)
    if not np.isfinite(G).all() or np.isin(1j * frequencies, transfer.poles).any():
        raise InputError("One of the frequencies is a pole of the plant. Leave it out.")
    if _is_singular(G).all():
        raise InputError(_SINGULAR)
    steady, rows = steady_rga(transfer, matrix), cv_names(len(matrix))
    return RgaResult(
        frequencies=frequencies,
        rga=_relative_gains(G),
        steady_state=None if steady is None else pd.DataFrame(steady, rows, list(plant.inputs)),
        inputs=plant.inputs,
        seconds=perf_counter() - started,
    )


def steady_rga(plant: Transfer, H: Array) -> Array | None:
    """The relative gains of H y at steady state, or None where there is a pole or a zero."""
    if (abs(plant.poles) <= AT_ORIGIN * abs(plant.poles).max(initial=0.0)).any():
        return None
    G = H @ plant.at(np.zeros(1))
    return None if _is_singular(G)[0] else np.asarray(_relative_gains(G)[0].real)


def _equilibrated(G: Any) -> Any:
    for axis in (2, 1):
        G = G / np.maximum(abs(G).max(axis=axis, keepdims=True), TINY)
    return G


def _is_singular(G: Any) -> Any:
    return np.linalg.svd(_equilibrated(G), compute_uv=False)[:, -1] < SINGULAR


def _relative_gains(G: Any) -> Any:
    G = _equilibrated(G)
    return G * np.linalg.pinv(G, rcond=0.0).transpose(0, 2, 1)


def _combined(plant: DynamicPlant, H: Any) -> StateSpace:
    names, matrix = combination_on(require_kind(plant, DynamicPlant), H)
    plant = plant.measuring(names)
    return balanced(StateSpace(plant.A, plant.B, matrix @ plant.C, matrix @ plant.D, plant.dt))


def _zeros(system: StateSpace) -> Any:
    """The zeros of a square system, after deflating those at infinity (Emami-Naeini and Van Dooren 1982)."""
    A, B, C, D, _ = system
    size = np.linalg.norm(A, 1) or 1.0
    u = size / np.maximum(np.linalg.norm(np.vstack([B, D]), axis=0), TINY)
    y = size / np.maximum(np.linalg.norm(np.hstack([C, D * u]), axis=1, keepdims=True), TINY)
    B, C, D, negligible = B * u, y * C, y * D * u, _NEGLIGIBLE * size
    while True:
        U, values, _ = np.linalg.svd(D)
        if (rank := int((values > negligible).sum())) == len(D):
            return np.linalg.eigvals(A - B @ np.linalg.solve(D, C)).astype(complex)
        # Outputs with no feedthrough pin some states to zero, whose derivatives become outputs in turn.
        _, values, Vt = np.linalg.svd(U[:, rank:].T @ C)
        if (values > negligible).sum() < len(D) - rank:
            raise InputError(_SINGULAR)
        pinned, free = Vt[: len(D) - rank], Vt[len(D) - rank :].T
        C, D = np.vstack([pinned @ A, U[:, :rank].T @ C]) @ free, np.vstack([pinned @ B, U[:, :rank].T @ D])
        A, B = free.T @ A @ free, free.T @ B


def _unit(rows: Any) -> Any:
    """Rows of length 1 whose largest entry is positive. A mode that is not seen keeps its row of zeros."""
    largest = rows[np.arange(len(rows)), abs(rows).argmax(axis=1), None]
    rows = rows / np.where(largest == 0, 1.0, largest)
    return (rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1.0)).astype(complex)
