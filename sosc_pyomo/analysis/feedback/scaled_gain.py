"""The gain of a square matrix in the units that make it least: the least norm of D M inv(D) over diagonal D.

It does not depend on the units of the signals. Up to three signals it is mu for an error in each of them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.analysis.feedback.sweep import with_peaks
from sosc_pyomo.analysis.robust.structured import balancing_factors, largest_gain
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import BlockStructure, Complex

# The descent is on the norm of the singular values of this order, which is smooth where two of them meet.
_ORDER = 500
_STEPS = 40
# A step that promises less is not taken.
_LEAST_DESCENT = 1e-7


def balanced_sizes(M: Any) -> tuple[Any, Array]:
    """Each matrix with its rows as long as its columns, and the diagonal of the D that does it."""
    n = M.shape[-1]
    if n == 1:
        d = np.ones(M.shape[:-1])
    elif n == 2:
        d = np.sqrt(np.stack([abs(M[..., 1, 0]), abs(M[..., 0, 1])], axis=-1) + 1e-100)
        d = d / np.sqrt(d.prod(axis=-1, keepdims=True))
    else:
        d = balancing_factors(M, BlockStructure(((1, 1, False),) * n))
    return _scaled(M, d), d


def scaled_gains(M: Complex, *, peak_only: bool = False) -> tuple[Array, Array]:
    """The gain of each matrix, and its D. With `peak_only`, those well below the largest are upper bounds."""
    balanced, d = balanced_sizes(M)
    if M.shape[-1] == 1:
        return abs(M[:, 0, 0]), d
    gains, is_least = largest_gain(balanced), np.full(len(M), M.shape[-1] == 2)
    while not is_least.all():
        floor = 0.97 * gains[is_least].max() if is_least.any() else 0.9 * gains.max()
        if not len(chosen := np.flatnonzero(~is_least & (gains >= floor * peak_only))):
            break
        gains[chosen], better = _descend(balanced[chosen])
        d[chosen] *= better
        is_least[chosen] = True
    return gains, d


def scaled_peak(
    function: Callable[[Array], Complex], grid: Array, M: Complex | None = None
) -> tuple[Array, Array]:
    """Frequencies that include the peak of the matrix `function`'s scaled gain, and the gains there."""
    gains = scaled_gains(function(grid) if M is None else M, peak_only=True)[0]
    return with_peaks(lambda frequencies: scaled_gains(function(frequencies))[0], grid, gains)


def _scaled(M: Any, d: Array) -> Any:
    return M * d[..., :, None] / d[..., None, :]


def _descend(M: Complex) -> tuple[Array, Array]:
    """BFGS in log D, where the problem is convex, for all the matrices at once."""

    def evaluate(x: Array, M: Complex) -> tuple[Array, Array, Array]:
        U, values, Vh = np.linalg.svd(_scaled(M, np.exp(x)))
        top = values[:, 0] + TINY
        weights = (values / top[:, None]) ** _ORDER + TINY
        total = weights.sum(axis=1)
        slope = np.einsum("pik,pk->pi", abs(U) ** 2 - abs(Vh.swapaxes(1, 2)) ** 2, weights / total[:, None])
        return np.log(top) + np.log(total) / _ORDER, slope, top

    count, n = M.shape[:2]
    x, inverse, length = np.zeros((count, n)), np.tile(np.eye(n), (count, 1, 1)), np.ones(count)
    value, slope, gains = evaluate(x, M)
    for _ in range(_STEPS):
        step = -length[:, None] * np.einsum("pij,pj->pi", inverse, slope)
        if not len(k := np.flatnonzero(-(step * slope).sum(axis=1) > _LEAST_DESCENT)):
            break
        step = step[k] / np.maximum(abs(step[k]).max(axis=1, keepdims=True), 1.0)
        new_value, new_slope, new_gains = evaluate(x[k] + step, M[k])
        change = new_slope - slope[k]
        curvature = (change * step).sum(axis=1)
        rho = np.divide(1, curvature, out=np.zeros(len(k)), where=curvature > 1e-14)[:, None, None]
        shear = np.eye(n) - rho * step[:, :, None] * change[:, None, :]
        inverse[k] = shear @ inverse[k] @ shear.swapaxes(1, 2) + rho * step[:, :, None] * step[:, None, :]
        is_lower = new_value < value[k]
        length[k], moved = np.where(is_lower, 1.0, length[k] / 2), k[is_lower]
        x[moved] += step[is_lower]
        value[moved], slope[moved], gains[moved] = (
            new_value[is_lower],
            new_slope[is_lower],
            new_gains[is_lower],
        )
    return gains, np.exp(x)
