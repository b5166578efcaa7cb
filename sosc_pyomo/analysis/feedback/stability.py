"""Whether a system is stable, and whether feedback can make it so."""

from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from sosc_pyomo._tolerances import AT_ORIGIN, TINY
from sosc_pyomo.errors import InfeasibleError, InputError, listing
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.first_order import FirstOrderPlant
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.labelled import Array

# Rounding moves a pole on the stability boundary by about this share of the size of A.
_BOUNDARY = 1e-12
# A singular value below this share of the size of A is zero.
_ROUNDING = 5e-15
# A mode that decays more slowly needs feedback.
_LEAST_DECAY = 1e-13
# A mode that the inputs reach by less cannot be moved.
_UNREACHED = 1e-11


def growth(poles: Any, dt: float | None) -> Array:
    """The rate at which each mode grows, per unit of time. It is negative for a stable one."""
    if dt is None:
        return np.asarray(np.real(poles))
    return np.asarray(np.log(np.maximum(abs(poles), TINY)) / dt)


def decay(A: Array, discrete: bool) -> Array:
    """How far inside the region of stability each pole is."""
    poles = np.linalg.eigvals(A)
    return np.asarray(1 - abs(poles) if discrete else -poles.real)


def abscissa(A: Array, dt: float | None) -> float:
    """The growth rate of the least stable mode."""
    return float(growth(np.linalg.eigvals(A), dt).max(initial=-np.inf))


def ordered_poles(A: Array, dt: float | None) -> Any:
    """The eigenvalues of A, least stable first."""
    poles = np.linalg.eigvals(A).astype(complex)
    return poles[np.argsort(-growth(poles, dt), kind="stable")]


def modes(A: Array) -> Any:
    """The eigenvalues of A, and its left and right eigenvectors."""
    return scipy.linalg.eig(A, left=True, right=True)


def boundary(A: Array, dt: float | None) -> float:
    """The growth rate above which a mode cannot be told from one that is not stable."""
    return -_BOUNDARY * float(np.linalg.norm(A, 1)) / (dt or 1.0)


def poles_of(A: Array, dt: float | None) -> Any:
    """The eigenvalues of A. Those that rounding alone keeps off the boundary of stability are put on it.

    Rounding moves a double pole by the square root of its own size, so the poles cannot show this. The
    singular values of each part of A whose states all depend on each other can.
    """
    count, part_of = connected_components(A != 0, connection="strong") if len(A) else (0, np.zeros(0))
    found, rest = [np.zeros(0, complex)], float(dt is not None)
    for states in (np.flatnonzero(part_of == part) for part in range(count)):
        if len(states) == 1:
            found.append(A[states, states])
            continue
        block = scipy.linalg.matrix_balance(A[np.ix_(states, states)], permute=False)[0]
        poles, I = np.linalg.eigvals(block).astype(complex), np.eye(len(block))
        size = float(np.linalg.norm(block, 1))
        nearest = np.argsort(abs(poles - rest))
        if abs(poles[nearest[0]] - rest) < 1e-3 * size:
            poles[nearest[: _nullity(block - rest * I, _ROUNDING * size)]] = rest
        edge = 1j * poles.imag if dt is None else np.exp(1j * np.angle(poles))
        for k in np.flatnonzero((abs(poles - edge) < 1e-4 * abs(edge - rest)) & (edge != rest)):
            if np.linalg.svd(block - edge[k] * I, compute_uv=False)[-1] < _ROUNDING * size:
                poles[k] = edge[k]
        found.append(poles)
    return np.concatenate(found)


def _nullity(A: Array, negligible: float) -> int:
    """How many eigenvalues of A are zero. The null space is taken out until none is left."""
    order = len(A)
    while len(A):
        _, values, directions = np.linalg.svd(A)
        if len(kept := directions[values > negligible]) == len(A):
            break
        A = kept @ A @ kept.T
    return order - len(A)


def as_rates(poles: Any, dt: float | None) -> Any:
    """The poles as values of s. Those of a sampled system that die out at once get a large finite one."""
    poles = np.asarray(poles, complex)
    if dt is None:
        return poles
    rates = np.log(np.where(abs(poles) > 1e-2, poles, 1e-2))
    return (np.where(abs(rates.real) > 4e-16, rates.real, 0.0) + 1j * rates.imag) / dt


def is_stable(A: Array, dt: float | None) -> bool:
    """Whether every mode decays by more than rounding could make it seem to."""
    return bool((as_rates(poles_of(A, dt), dt).real < boundary(A, dt)).all())


def speeds(A: Array, dt: float | None) -> Array:
    """The natural frequency of each mode that is not an integrator, slowest first."""
    found = abs(as_rates(poles_of(A, dt), dt))
    return np.sort(found[found > AT_ORIGIN * found.max(initial=0.0)])


def unreachable_pole(A: Array, B: Array, discrete: bool) -> complex | None:
    """A pole that is not stable and that B cannot move."""
    size = np.linalg.norm(B, axis=0)
    directions = B[:, size > 0] / size[size > 0]
    for pole in np.linalg.eigvals(A)[decay(A, discrete) <= _LEAST_DECAY]:
        if _reach(A, directions, pole) < _UNREACHED:
            return complex(pole)
    return None


def integrates(plant: DynamicPlant | FirstOrderPlant) -> bool:
    if isinstance(plant, FirstOrderPlant):
        return bool((plant.integrating * plant.gain).any())
    distance = abs(poles_of(plant.A, plant.dt) - (plant.dt is not None))
    return bool(distance.min() <= 1e-12 * np.linalg.norm(plant.A, 1))


def is_stable_plant(plant: DynamicPlant | FirstOrderPlant) -> bool:
    return is_stable(plant.A, plant.dt) if isinstance(plant, DynamicPlant) else not integrates(plant)


def require_stable(plant: DynamicPlant | FirstOrderPlant, purpose: str) -> None:
    if not is_stable_plant(plant):
        raise InputError(
            f"{purpose} needs a stable plant, and this one is not. Close its stabilizing loops first."
        )


def require_stabilizable(plant: GeneralizedPlant, time_unit: float = 1.0) -> None:
    """Raise `InfeasibleError` if a mode that is not stable is out of the inputs' reach or the sensors' sight.

    This is the Hautus test, on a scaled plant whose unit of time is `time_unit` of the user's.
    """
    A, poles = plant.A, poles_of(plant.A, plant.dt)
    suspects = poles[(growth(poles, plant.dt) >= boundary(A, plant.dt)) & (poles.imag >= 0)]
    size = max(float(np.linalg.norm(A, 1)), 1.0)
    for dynamics, gain, lack, way_out in (
        (A, plant.B, "unstabilizable (not stabilizable): no input moves", "an input that does"),
        (A.T, plant.C.T, "undetectable (not detectable): no measurement shows", "a measurement that does"),
    ):
        hidden = [
            pole / time_unit if plant.dt is None else pole
            for pole in suspects
            if _reach(dynamics, gain, pole) < _UNREACHED * size
        ]
        if hidden:
            places = listing(dict.fromkeys(map(pole_text, hidden)))
            raise InfeasibleError(
                f"The plant is {lack} its mode at {places}, which is not stable. Add {way_out}."
            )


def pole_text(pole: complex) -> str:
    """A pole for a message, with no imaginary part if it is real."""
    return f"{pole if pole.imag else pole.real:.4g}"


def _reach(A: Array, B: Array, pole: complex) -> float:
    """The least singular value of [A - pole I, B], which is zero if B cannot move the pole (Hautus)."""
    return float(np.linalg.svd(np.hstack([A - pole * np.eye(len(A)), B]), compute_uv=False)[-1])
