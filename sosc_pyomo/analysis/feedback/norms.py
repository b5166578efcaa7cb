"""The H2 and H-infinity norms of a system, and their derivatives by its matrices."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dgeev, dtrsyl, zgesv

from sosc_pyomo.analysis.feedback.frequency import frequency_response
from sosc_pyomo.analysis.feedback.scaling import balanced
from sosc_pyomo.analysis.feedback.stability import abscissa, as_rates, growth, poles_of
from sosc_pyomo.errors import require_choice
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.state_space import StateSpace, System, as_state_space

Norm = Literal["h2", "hinf"]
NORMS = ("h2", "hinf")
_TOLERANCE = 1e-9
_MOST_LEVELS = 30
# Up to this order a frequency costs so little that every hint of a peak is tried.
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
    return _peak(system, np.append(_sweep(system, poles), 0.0), np.inf)[0]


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
    A, B, C, D, dt = system
    poles = _eigenvalues(A)
    if growth(poles, dt).max() >= -margin:
        return Slope(np.inf)
    poles = poles[poles.imag >= 0] if dt is None else ((poles - 1) / (poles + 1))[poles.imag >= 0]
    if len(A) > _SMALL:
        poles = poles[np.argsort(abs(poles.real / poles))[:2]]
    gain, frequency = _peak(
        _continuous(system), np.concatenate([(0.0, hint), abs(poles)]), ceiling**0.5, settled
    )
    if gain**2 > ceiling:
        return Slope(np.inf)
    if dt is None and frequency == np.inf:
        resolvent: Any = np.zeros_like(A)
    else:
        point = 1j * frequency if dt is None else np.exp(2j * np.arctan(frequency))
        identity = np.eye(len(A), dtype=complex)
        resolvent = zgesv(point * identity - A, identity)[2]
    out = C @ resolvent
    U, _, Vh = np.linalg.svd(out @ B + D)
    u, v = U[:, 0].conj(), Vh[0].conj()
    derivative = (np.concatenate([u @ out, u])[:, None] * np.concatenate([resolvent @ (B @ v), v])).real
    return Slope(gain**2, 2 * gain * derivative, frequency if frequency < np.inf else hint)


def _eigenvalues(A: Array) -> Any:
    """NumPy's wrapper takes longer than a small matrix does."""
    if len(A) > 2 * _SMALL or not np.isfinite(A.sum()):
        return np.linalg.eigvals(A)
    real, imaginary, _, _, failure = dgeev(A, compute_vl=False, compute_vr=False)
    return np.linalg.eigvals(A) if failure else real + 1j * imaginary


def _gains(system: StateSpace, frequencies: Array) -> Array:
    return np.asarray(np.linalg.svd(frequency_response(system, frequencies), compute_uv=False)[:, 0])


def _peak(system: StateSpace, guesses: Array, ceiling: float, settled: float = 0.0) -> tuple[float, float]:
    """The largest gain of a continuous system and its frequency (Bruinsma and Steinbuch 1990).

    The imaginary eigenvalues of a Hamiltonian matrix are the frequencies at which the gain crosses a
    level. The level is raised to the best gain between them until there are none.
    """
    A, B, C, D, _ = system
    n, gains = len(A), _gains(system, guesses)
    best, frequency = float(gains.max()), float(guesses[gains.argmax()])
    is_direct = D.any()
    if is_direct and (at_infinity := float(np.linalg.svd(D, compute_uv=False)[0])) > best:
        best, frequency = at_infinity, np.inf
    hamiltonian = np.empty((2 * n, 2 * n))
    for _ in range(_MOST_LEVELS):
        if best > ceiling or best == 0:
            break
        level = best * (1 + 2 * _TOLERANCE)
        Cn, Dn = C / level, D / level
        if is_direct:
            through = np.linalg.solve(
                np.eye(B.shape[1]) - Dn.T @ Dn, np.concatenate([Dn.T @ Cn, B.T], axis=1)
            )
            hamiltonian[:n] = B @ through
            hamiltonian[:n, :n] += A
            hamiltonian[n:, :n] = -Cn.T @ (Cn + Dn @ through[:, :n])
        else:
            hamiltonian[:n, :n], hamiltonian[:n, n:], hamiltonian[n:, :n] = A, B @ B.T, -Cn.T @ Cn
        hamiltonian[n:, n:] = -hamiltonian[:n, :n].T
        roots = _eigenvalues(hamiltonian)
        sizes = abs(roots)
        # A false crossing costs one evaluation and a missed one the answer, so the test is generous.
        near = abs(roots.real) <= 1e-3 * sizes + 1e-9 * sizes.max()
        crossings = np.sort(roots.imag[near & (roots.imag > 0)])
        if not len(crossings):
            break
        between = np.concatenate([crossings[:1] / 2, np.sqrt(crossings[:-1] * crossings[1:])])
        gains = _gains(system, between)
        if gains.max() > best:
            best, frequency = float(gains.max()), float(between[gains.argmax()])
        if best < level * (1 + settled):
            break
    return best, frequency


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
