"""The H2 and H-infinity norms of a system, and their derivatives by its matrices."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dtrsyl, zgesv

from sosc_pyomo.analysis.feedback.frequency import frequency_response
from sosc_pyomo.analysis.feedback.peak_gain import Response, directions, eigenvalues, identity
from sosc_pyomo.analysis.feedback.scaling import balanced
from sosc_pyomo.analysis.feedback.stability import abscissa, as_rates, growth, poles_of
from sosc_pyomo.errors import require_choice
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.state_space import StateSpace, System, as_state_space

Norm = Literal["h2", "hinf"]
NORMS = ("h2", "hinf")
# Up to this order a Hamiltonian matrix costs little more than a few frequencies do.
_SMALL = 16


class Slope(NamedTuple):
    """A squared norm, and its derivative by [[A, B], [C, D]]. `frequency` is where the gain peaks."""

    squared: float
    derivative: Array | None = None
    frequency: float = 0.0


def system_norm(system: System, *, norm: Literal["h2", "hinf"] = "h2") -> float:
    """The "h2" or "hinf" norm of a closed loop, or of a python-control or scipy.signal system.

    Parameters
    ----------
    system
        A closed loop, or a python-control or scipy.signal system.
    norm
        "h2" or "hinf".

    Returns
    -------
    float
        It is infinite for an unstable system, as is the H2 norm of a continuous one with feedthrough.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.GeneralizedPlant(A=1, B1=1, B=1, C1=[[1], [0]], D12=[[0], [1]], C=1)
    >>> round(sp.system_norm(plant.closed_loop([[-3]]), norm="hinf"), 4)
    1.5811
    """
    return norm_of(system, norm)


def norm_of(system: Any, norm: str) -> float:
    require_choice("norm", norm, NORMS)
    system = balanced(as_state_space(system))
    decays = as_rates(poles_of(system.A, system.dt), system.dt).real < 0
    if not decays.all() or (norm == "h2" and system.dt is None and system.D.any()):
        return np.inf
    if not len(system.A):
        return float(np.linalg.norm(system.D, "fro" if norm == "h2" else 2))
    if norm == "h2":
        return float(np.sqrt(h2_slope(system).squared))
    # Rounding can hide a peak from the Hamiltonian test at high gain, so a sweep seeds the search.
    system = _continuous(system)
    poles = np.linalg.eigvals(system.A)
    response, guesses = Response(system), np.append(_sweep(system, poles), 0.0)
    return response.peak(response.at(float(guesses[_gains(system, guesses).argmax()]))).gain


def h2_slope(system: StateSpace, margin: float = 0.0) -> Slope:
    """From both Gramians. It is infinite unless every mode decays faster than `margin`."""
    A, B, C, D, dt = system
    if dt is None:
        T, U = scipy.linalg.schur(A, check_finite=False)
        if T.diagonal().max() >= -margin:
            return Slope(np.inf)
        into, out = U.T @ B, C @ U
    else:
        if abscissa(A, dt) >= -margin:
            return Slope(np.inf)
        mapped = _continuous(system)
        T, U = scipy.linalg.schur(mapped.A, check_finite=False)
        into, out = U.T @ mapped.B, mapped.C @ U
    reach, shrink, _ = dtrsyl(T, T, -into @ into.T, tranb="T")
    reach = U @ reach @ U.T / shrink
    sight, shrink, _ = dtrsyl(T, T, -out.T @ out, trana="T")
    sight = U @ sight @ U.T / shrink
    n, derivative = len(A), np.empty((len(A) + len(C), len(A) + B.shape[1]))
    derivative[:n, :n] = sight @ reach if dt is None else sight @ A @ reach
    derivative[:n, n:], derivative[n:, :n], derivative[n:, n:] = sight @ B, C @ reach, D
    squared = max(float(np.vdot(B, derivative[:n, n:])), float(np.vdot(C, derivative[n:, :n])), 0.0)
    return Slope(float(squared + (0.0 if dt is None else np.vdot(D, D))), 2 * derivative)


def hinf_slope(
    system: StateSpace, margin: float = 0.0, hint: float = 0.0, ceiling: float = np.inf, settled: float = 0.0
) -> Slope:
    """From the singular vectors at the peak, which is looked for near the frequency `hint` first.

    It is infinite unless every mode decays faster than `margin`, and as soon as it exceeds `ceiling`.
    The peak is taken as found once a step raises it by less than the share `settled`. That leaves an error
    of about its square at a sharp peak, and can leave a much larger one where the response is flat.
    """
    A, B, C, _, dt = system
    # Most trials of a line search that fail do so at the last peak, which costs less than the poles.
    if dt is None and (start := (response := Response(system)).at(hint)).gain ** 2 > ceiling:
        return Slope(np.inf)
    real, imaginary = eigenvalues(A)
    if (max(real.tolist()) if dt is None else growth(real + 1j * imaginary, dt).max()) >= -margin:
        return Slope(np.inf)
    if dt is not None:
        start = (response := Response(_continuous(system))).at(hint)
    # Within a line search the last peak is a good start, unless a Hamiltonian matrix is dear.
    if ceiling == np.inf or len(A) > _SMALL or start.gain == 0:
        poles = (real + 1j * imaginary)[imaginary >= 0]
        poles = poles if dt is None else (poles - 1) / (poles + 1)
        poles = poles[np.argsort(abs(poles.real / poles))[: 2 if len(A) > _SMALL else None]]
        start = max([start, *map(response.at, [0.0, *abs(poles).tolist()])], key=lambda peak: peak.gain)
    gain, frequency, G, x = response.peak(start, ceiling**0.5, settled)
    if not gain**2 <= ceiling:
        return Slope(np.inf)
    u, v = directions(G)
    if dt is None and frequency == np.inf:
        left = right = np.zeros(len(A))
    else:
        shifted = (1j * frequency if dt is None else np.exp(2j * np.arctan(frequency))) * identity(len(A)) - A
        left, right = zgesv(shifted.T, u.dot(C))[2], x.dot(v) if dt is None else zgesv(shifted, B.dot(v))[2]
    derivative = (np.concatenate([left, u])[:, None] * np.concatenate([right, v])).real
    return Slope(gain**2, 2 * gain * derivative, frequency if frequency < np.inf else hint)


def _gains(system: StateSpace, frequencies: Array) -> Array:
    return np.asarray(np.linalg.svd(frequency_response(system, frequencies), compute_uv=False)[:, 0])


def _sweep(system: StateSpace, poles: Any) -> Array:
    """The frequencies of the highest few peaks on a grid, each refined by zooming in."""
    low, high = np.log10(abs(poles).min()) - 1, np.log10(abs(poles).max()) + 1
    resonances = poles.imag[poles.imag > abs(poles.real)]
    grid = np.unique(np.append(np.logspace(low, high, int(12 * (high - low))), resonances))
    gains = np.pad(_gains(system, grid), 1)
    peaks = np.flatnonzero((gains[1:-1] >= gains[:-2]) & (gains[1:-1] >= gains[2:]))
    found = []
    for peak in peaks[np.argsort(-gains[peaks + 1])[: 4 if len(system.A) <= 2 * _SMALL else 1]]:
        around, place = grid, peak
        for _ in range(8 if len(system.A) <= 2 * _SMALL else 1):
            around = np.geomspace(around[max(place - 1, 0)], around[min(place + 1, len(around) - 1)], 9)
            place = _gains(system, around).argmax()
        found += [grid[peak], around[place]]
    return np.array(found)


def _continuous(system: StateSpace) -> StateSpace:
    """The continuous system with the same gains and Gramians, by z = (1 + s) / (1 - s)."""
    A, B, C, D, dt = system
    if dt is None:
        return system
    inverse = np.linalg.inv(A + np.eye(len(A)))
    into = inverse @ B
    return StateSpace(np.eye(len(A)) - 2 * inverse, np.sqrt(2) * into, np.sqrt(2) * C @ inverse, D - C @ into)
