"""Whether a system is stable, and whether feedback can make it so."""

from typing import Any

import numpy as np
import scipy.linalg

from sosc_pyomo.errors import InfeasibleError, listing
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.labelled import Array

# Rounding moves a pole on the stability boundary by about this share of the size of A.
_BOUNDARY = 1e-12


def growth(poles: Any, dt: float | None) -> Array:
    """The rate at which each mode grows, per unit of time. It is negative for a stable one."""
    if dt is None:
        return np.asarray(np.real(poles))
    return np.asarray(np.log(np.maximum(abs(poles), 1e-300)) / dt)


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


def speeds(A: Array, dt: float | None) -> Array:
    """The natural frequency of each mode that is not an integrator, slowest first."""
    poles = np.linalg.eigvals(A).astype(complex)
    found = abs(poles) if dt is None else abs(np.log(np.where(abs(poles) > 1e-2, poles, 1e-2))) / dt
    return np.sort(found[found > 1e-9 * found.max(initial=0.0)])


def require_stabilizable(plant: GeneralizedPlant, time_unit: float = 1.0) -> None:
    """Raise `InfeasibleError` if a mode that is not stable is out of the inputs' reach or the sensors' sight.

    This is the Hautus test, on a scaled plant whose unit of time is `time_unit` of the user's.
    """
    A, poles = plant.A, np.linalg.eigvals(plant.A)
    suspects = poles[(growth(poles, plant.dt) >= boundary(A, plant.dt)) & (poles.imag >= 0)]
    size = max(float(np.linalg.norm(A, 1)), 1.0)
    for dynamics, gain, lack, way_out in (
        (A, plant.B, "unstabilizable (not stabilizable): no input moves", "an input that does"),
        (A.T, plant.C.T, "undetectable (not detectable): no measurement shows", "a measurement that does"),
    ):
        hidden = [
            pole / time_unit if plant.dt is None else pole
            for pole in suspects
            if np.linalg.svd(np.hstack([dynamics - pole * np.eye(len(A)), gain]), compute_uv=False)[-1]
            < 1e-11 * size
        ]
        if hidden:
            places = listing(dict.fromkeys(f"{pole if pole.imag else pole.real:.4g}" for pole in hidden))
            raise InfeasibleError(
                f"The plant is {lack} its mode at {places}, which is not stable. Add {way_out}."
            )
