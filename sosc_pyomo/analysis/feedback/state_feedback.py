"""Optimal state feedback: a start for output feedback, and a limit to what it can reach."""

import numpy as np

from sosc_pyomo.analysis.feedback.norms import system_norm
from sosc_pyomo.analysis.feedback.riccati import stabilizing
from sosc_pyomo.analysis.feedback.stability import abscissa, boundary
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.state_space import StateSpace


def state_feedback(plant: GeneralizedPlant, extra_weight: float | Array = 0.0) -> Array | None:
    """The stabilizing F of u = F x that minimizes |z|^2 plus the weighted squares of [x; u], if any does."""
    A, B, C1, D12 = plant.A, plant.B, plant.C1, plant.D12
    extra = extra_weight * np.ones(plant.nx + plant.nu)
    Q, R = C1.T @ C1 + np.diag(extra[: plant.nx]), D12.T @ D12 + np.diag(extra[plant.nx :])
    try:
        P = stabilizing(A, B, Q, R, C1.T @ D12, plant.dt is not None)
        if plant.dt is None:
            F = -np.linalg.solve(R, B.T @ P + D12.T @ C1)
        else:
            F = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + D12.T @ C1)
    except ValueError:
        return None
    return np.asarray(F, dtype=float) if abscissa(A + B @ F, plant.dt) < boundary(A, plant.dt) else None


def under_state_feedback(plant: GeneralizedPlant, F: Array) -> StateSpace:
    return StateSpace(plant.A + plant.B @ F, plant.B1, plant.C1 + plant.D12 @ F, plant.D11, plant.dt)


def least_h2_norm(plant: GeneralizedPlant) -> float | None:
    """A lower bound on the H2 norm under any output feedback: that of the best state feedback."""
    # Through D21 a controller sees w itself, and a nearly free input makes the Riccati equation unreliable.
    if plant.D21.any() or np.linalg.cond(plant.D12.T @ plant.D12) > 1e10:
        return None
    F = state_feedback(plant)
    return None if F is None else system_norm(under_state_feedback(plant, F), norm="h2")
