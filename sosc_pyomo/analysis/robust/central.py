"""The central H-infinity controller of a regular problem, by Riccati equations (Glover and Doyle 1988)."""

import numpy as np
import scipy.linalg

from sosc_pyomo.analysis.robust.structured import largest_gain
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.state_space import StateSpace

# The bisection on the norm ends at this relative width.
_LEVEL_ACCURACY = 1e-4


def least_level(p: GeneralizedPlant) -> float | None:
    """The least level that has a central controller, to 1e-4. None where the formulas do not apply."""
    if p.dt is not None or np.linalg.matrix_rank(p.D12) < p.nu or np.linalg.matrix_rank(p.D21) < p.ny:
        return None
    high = next((level for level in np.geomspace(1e-9, 1e9, 7) if central_controller(p, level)), None)
    if high is None:
        return None
    low = high / 1e3
    while high > low * (1 + _LEVEL_ACCURACY):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if central_controller(p, middle) else (middle, high)
    return float(high)


def central_controller(p: GeneralizedPlant, level: float) -> StateSpace | None:
    """The controller for u = +K y that keeps the norm below `level`, if there is one."""
    unmoved, unseen = scipy.linalg.null_space(p.D12.T).T, scipy.linalg.null_space(p.D21)
    if level <= max(largest_gain(unmoved @ p.D11), largest_gain(p.D11 @ unseen)):
        return None
    control = _game(p.A, p.B1, p.B, p.C1, p.D11, p.D12, level)
    filtering = control and _game(p.A.T, p.C1.T, p.C.T, p.B1.T, p.D11.T, p.D21.T, level)
    if control is None or filtering is None:
        return None
    (X, F1, F2), (Y, L1, L2) = control, (part.T for part in filtering)
    if abs(np.linalg.eigvals(Y @ X)).max() >= level**2:
        return None
    corner = unmoved @ p.D11 @ unseen
    through = corner.T @ np.linalg.inv(level**2 * np.eye(len(corner)) - corner @ corner.T)
    D = -np.linalg.pinv(p.D12) @ (p.D11 + p.D11 @ unseen @ through @ unmoved @ p.D11) @ np.linalg.pinv(p.D21)
    B = np.linalg.solve(np.eye(p.nx) - Y @ X / level**2, (p.B + L1 @ p.D12) @ D - L2)
    expected = p.C + p.D21 @ F1
    A, C = p.A + p.B1 @ F1 + p.B @ F2 - B @ expected, F2 - D @ expected
    # Rounding can hide that X or Y is indefinite, but the loop is then unstable.
    closed = np.block([[p.A + p.B @ D @ p.C, p.B @ C], [B @ p.C, A]])
    return StateSpace(A, B.astype(float), C, D) if np.linalg.eigvals(closed).real.max() < 0 else None


def _game(
    A: Array, B1: Array, B2: Array, C: Array, D1: Array, D2: Array, level: float
) -> tuple[Array, Array, Array] | None:
    """The value X of the game between w and u, with the worst w = F1 x and the best u = F2 x."""
    sizes = np.concatenate([np.full(B1.shape[1], level), np.linalg.norm(D2, axis=0)])
    B, D = np.hstack([B1, B2]) / sizes, np.hstack([D1, D2]) / sizes
    R = D.T @ D - np.diag(np.arange(len(sizes)) < B1.shape[1])
    try:
        X = np.asarray(scipy.linalg.solve_continuous_are(A, B, C.T @ C, R, s=C.T @ D), dtype=float)
        F = -np.linalg.solve(R, B.T @ X + D.T @ C)
    except ValueError:
        return None
    poles, values = np.linalg.eigvals(A + B @ F), np.linalg.eigvalsh(X)
    if (poles.real >= -1e-7 * abs(poles)).any() or values[0] < -1e-8 * max(values[-1], 1e-3 * level):
        return None
    F1, F2 = np.vsplit(F / sizes[:, None], [B1.shape[1]])
    return X, F1, F2
