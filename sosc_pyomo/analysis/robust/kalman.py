"""The Kalman filter of a model whose sensors report at different rates."""

import numpy as np

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.errors import InputError, SolverError, require_amount
from sosc_pyomo.plants.labelled import Array, Mask
from sosc_pyomo.plants.perturbation import Complex

_Map = tuple[Array, Array, Array]
# The relative change of the gains at which the iteration ends.
_SETTLED = 1e-9
# A mode that the sensors see by less is not detectable.
_UNSEEN = 1e-10
# A pole within this of 1 is an integrator.
_AT_ONE = 1e-6
# A filter whose error decays by less in a step is not stable.
_LEAST_DECAY = 1e-10


def filter_gain(ratio: float, *, ramp: bool = False) -> float:
    """The optimal gain on an output's level, for this ratio of disturbance variance to noise variance.

    Parameters
    ----------
    ratio
        The disturbance's variance over the noise's.
    ramp
        The disturbance changes the slope at each step, and not the level (Lee 1991, (4.78), (4.96)).

    Returns
    -------
    float
        Between 0 and 1, for `OutputFilter` or `StepResponseFilter`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> round(sp.filter_gain(1.0), 4)
    0.618
    """
    q = require_amount("ratio", ratio, positive=True)
    if not ramp:
        return float(2 / (1 + np.sqrt(1 + 4 / q)))
    middle = q / 2 + np.sqrt(q**2 / 4 + 4 * q)
    b = (middle + np.sqrt(q * middle)) / 2
    return float(1 - q / b**2)


def periodic_gains(Phi: Array, Xi: Array, Q: Array, variances: Array, schedule: Mask) -> list[Array]:
    """The gain at each step of the period, for the sensors that each row of `schedule` marks.

    One step of the Riccati recursion maps P to H + A P inv(I + G P) A', and such maps compose. So the
    map of a period is squared until the gains settle. P itself may grow in states that no sensor shows.
    """
    steps = [(Phi, Xi.T * (present / variances) @ Xi, Q) for present in schedule]
    period = steps[0]
    for step in steps[1:]:
        period = _compose(period, step)
    before = np.zeros((len(schedule), len(Phi), len(Xi)))
    for doubling in range(45):
        P, gains = period[2], np.zeros_like(before)
        for K, present in zip(gains, schedule, strict=True):
            rows = Xi[present]
            K[:, present] = np.linalg.solve(rows @ P @ rows.T + np.diag(variances[present]), rows @ P).T
            P = Phi @ (P - K @ Xi @ P) @ Phi.T + Q
        if not np.isfinite(gains).all():
            break
        if 2**doubling > len(Phi) and abs(gains - before).max() <= _SETTLED * abs(gains).max():
            return list(gains)
        before, period = gains, _compose(period, period)
    raise SolverError("The Riccati equation of the filter does not converge. Give the sensors more noise.")


def _compose(first: _Map, second: _Map) -> _Map:
    (A1, G1, H1), (A2, G2, H2) = first, second
    WA, WH = np.hsplit(np.linalg.solve(np.eye(len(A1)) + H1 @ G2, np.hstack([A1, H1])), 2)
    G, H = G1 + A1.T @ G2 @ WA, H2 + A2 @ WH @ A2.T
    return A2 @ WA, (G + G.T) / 2, (H + H.T) / 2


def hidden_modes(Phi: Array, Xi: Array, schedule: Mask) -> Complex:
    """The eigenvalues of Phi, on or outside the unit circle, whose modes the readings never show.

    This is the Hautus test over one period. Sampling can hide a mode that the sensors do respond to.
    """
    power, rows = np.eye(len(Phi)), []
    for present in schedule:
        rows.append(Xi[present] @ power)
        power = Phi @ power
    seen = np.vstack(rows)
    seen = seen / np.maximum(np.linalg.norm(seen, axis=1, keepdims=True), TINY)
    values, hidden = np.linalg.eigvals(Phi), []
    for value in np.unique(values[abs(values) >= 1 - 1e-9].round(12)):
        test = np.vstack([power - value ** len(schedule) * np.eye(len(Phi)), seen])
        if np.linalg.svd(test, compute_uv=False)[-1] < _UNSEEN:
            hidden.append(value)
    # Aliasing hides a mode behind an integrator, which is then not the one to name.
    found = np.array(hidden)
    return found if (abs(found - 1) < _AT_ONE).all() else found[abs(found - 1) >= _AT_ONE]


def excites_integrators(Phi: Array, inputs: Array) -> bool:
    """Whether noise along the columns of `inputs` moves every mode at 1."""
    left, values, _ = np.linalg.svd(Phi - np.eye(len(Phi)))
    reach = left[:, values < 1e-11 * max(values[0], 1.0)].T @ inputs
    return bool(np.linalg.matrix_rank(reach, rtol=1e-9) == len(reach))


def require_settling(Phi: Array, Xi: Array, gains: list[Array]) -> None:
    """Raise `InputError` unless the filter's errors die out."""
    period = np.eye(len(Phi))
    for K in gains:
        period = (Phi - K @ Xi @ Phi) @ period
    if (radius := abs(np.linalg.eigvals(period)).max() ** (1 / len(gains))) > 1 - _LEAST_DECAY:
        raise InputError(
            f"The filter's error does not die out (a pole has the size {radius:.4g}), since no noise drives "
            "that mode. Give it some with input_noise or drift."
        )
