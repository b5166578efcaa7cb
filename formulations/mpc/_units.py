"""Units in which the variables, bounds and weights of an MPC problem are near 1."""

from typing import NamedTuple

import numpy as np

from sosc_pyomo.analysis.normalize import one_where_zero
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.mpc_problem import MPCProblem

# A state that moves by less than this share of the largest has no unit of its own.
_UNMOVED = 1e-12


class MPCUnits(NamedTuple):
    x: Array
    u: Array
    z: Array
    cost: float


def units(problem: MPCProblem) -> MPCUnits:
    """Inputs of equal cost, as large as the tightest bounds; states and outputs as far as these move them."""
    p = problem
    A = p.A / max(1.0, abs(np.linalg.eigvals(p.A)).max())
    pulses = [p.B]
    for _ in range(max(p.horizon, len(A))):
        pulses.append(A @ pulses[-1])
    response = np.array(pulses)
    cost = np.diag(p.R) + np.einsum("kij,kij->kj", response, (p.Q + p.terminal) @ response).max(axis=0)
    u_range, z_range = _ranges(p.u_min, p.u_max), _ranges(p.z_min, p.z_max)
    u = 1 / np.sqrt(cost) if (cost > 0).all() else np.where(np.isfinite(u_range), u_range, 1.0)
    x = abs(response * u).max(axis=(0, 2))
    z = np.maximum(abs(p.Zx @ response * u).max(axis=(0, 2)), abs(p.Zu * u).max(axis=1))
    tightest = np.concatenate([u_range / u, z_range[z > 0] / z[z > 0]]).min()
    size = tightest if np.isfinite(tightest) else 1 / u.max()
    # A state that no input moves takes its unit from its effect on those that are moved.
    moved = x > _UNMOVED * x.max()
    effect = abs(np.vstack([p.A[moved] / x[moved, None], p.Zx[z > 0] / z[z > 0, None]]))
    x = np.where(moved, x, 1 / one_where_zero(effect.max(axis=0, initial=0.0)))
    x, u, z = size * x, size * u, size * one_where_zero(np.where(z > 0, z, abs(p.Zx) @ x))
    terms = [np.diag(p.Q + p.terminal) * x**2, np.diag(p.R) * u**2, abs(p.Jx) * x, abs(p.Ju) * u]
    return MPCUnits(x, u, z, float(np.concatenate(terms).max()) or 1.0)


def _ranges(lower: Array, upper: Array) -> Array:
    """Half the distance between two bounds, or the size of a single one; infinite if neither tells."""
    size = np.where(np.isfinite(upper - lower), (upper - lower) / 2, np.minimum(abs(lower), abs(upper)))
    return np.where(size > 0, size, np.inf)
