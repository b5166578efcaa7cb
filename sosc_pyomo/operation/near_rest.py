"""An MPC step whose deviations are so small beside its bounds that a solver would not see them."""

import numpy as np

from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.mpc_problem import MPCProblem

# In scaled units: a deviation that is near rest, and a slack that is more than a solver's rounding.
NEAR_REST, _CROSSED = 1e-2, 1e-7
# How many times the deviation a far bound is drawn in to, since it would spoil the solver's start.
_REACH = 1e5


class Magnifier:
    """Scales the state, the reference and the bounds alike.

    That scales the moves too, as long as the cost has no linear term and no soft bound is crossed.
    """

    def __init__(self, problem: MPCProblem, x_unit: Array, u_unit: Array, z_unit: Array) -> None:
        p, (nx, nu) = problem, problem.B.shape
        self._p, self._x_unit, self._cuts = p, x_unit, [nx, 2 * nx + nu]
        u, z = np.arange(nu), nu + np.arange(len(p.Zx))
        is_finite = np.isfinite(np.concatenate([p.u_min, p.u_max, p.z_min, p.z_max]))
        bounded = np.concatenate([u, u, z, z])[is_finite]
        self._side = np.repeat([-1.0, 1.0, -1.0, 1.0], [nu, nu, len(z), len(z)])[is_finite]
        self._signal = np.vstack([np.eye(nu, nx + nu, nx), np.hstack([p.Zx, p.Zu])])[bounded]
        self._unit = np.append(u_unit, z_unit)[bounded]

    def room(self, values: Array) -> Array:
        """How far inside each bound the reference lies, in scaled units."""
        first, last = self._cuts
        return np.asarray(self._side * (values[last:] - self._signal @ values[first:last]) / self._unit)

    def magnified(self, values: Array) -> tuple[float, Array] | None:
        """The deviation's size, and the parameters divided by it; None if there is no call for that."""
        p, room, (x, reference, bounds) = self._p, self.room(values), np.split(values, self._cuts)
        offsets = np.array([x, np.hstack([p.A, p.B]) @ reference]) - reference[: len(x)]
        size = float(max(abs(offsets / self._x_unit).max(), -room.min(initial=0.0)))
        if not 0 < size < NEAR_REST or p.Jx.any() or p.Ju.any():
            return None
        drawn_in = self._signal @ reference + self._side * self._unit * _REACH * size
        return size, np.concatenate([x, reference, np.where(room > _REACH * size, drawn_in, bounds)]) / size

    @staticmethod
    def holds(solution: Array, slack: Array) -> bool:
        """Whether a magnified solution crosses no bound, and stays far short of those that were drawn in."""
        return bool(slack.max(initial=0.0) <= _CROSSED and abs(solution).max() <= _REACH**0.5)
