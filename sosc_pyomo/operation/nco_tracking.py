"""Tracking the necessary conditions of optimality with a measured cost (Jaschke 2011, 5.3.1 and 5.4.3)."""

from __future__ import annotations

import numpy as np

from sosc_pyomo.analysis.gradient import hessian_of
from sosc_pyomo.analysis.loss import read_combination
from sosc_pyomo.errors import InputError, require_amount
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.combination import Combination
from sosc_pyomo.plants.labelled import Array, Axis, Data, cv_names
from sosc_pyomo.plants.steady_state import SteadyStatePlant


class NCOTracker:
    """An online search for the optimum that needs only a measured cost.

    Damped Newton steps u <- u - damping Juu^-1 Ju, with Ju from forward differences on the plant.

    Apply `value`, let the plant settle, and give its cost to `step`, which returns the next value. A cycle
    has one sample at the present point, and one for each input. `gradient` is the latest estimate of Ju.

    Parameters
    ----------
    plant
        A `SteadyStatePlant`, or Juu alone.
    start
        The first value.
    perturbation
        By how much each input is moved for its difference.
    max_step
        No input moves more than this in one step. Without that, a drifting disturbance is taken for a steep
        gradient.
    damping
        The share of the Newton step that is taken.
    H
        With it, the values are the setpoints of c = H y, on top of self-optimizing control. `perturbation`
        and `max_step` are still those of the inputs, and reach the setpoints through H Gy.
    lower, upper
        Limits on the values.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> tracker = sp.NCOTracker([[2.0]], start=0.0, perturbation=1e-3, max_step=0.5)
    >>> u = tracker.value
    >>> for sample in range(60):
    ...     u = tracker.step((u[0] - 3) ** 2)
    >>> round(float(u[0]), 2)
    3.0
    """

    def __init__(
        self,
        plant: SteadyStatePlant | Data,
        *,
        start: Data,
        perturbation: Data,
        max_step: Data,
        damping: float = 0.4,
        H: Combination | None = None,
        lower: Data | None = None,
        upper: Data | None = None,
    ) -> None:
        self._Juu, inputs = hessian_of(plant)
        self._gain, values = np.eye(len(inputs)), inputs
        if H is not None:
            local = require_kind(plant, SteadyStatePlant)
            rows, combination = read_combination(local, H)
            self._gain = combination @ local.Gy[rows]
            values = Axis("controlled variable", tuple(cv_names(len(inputs))))
        self._perturbation = labelled.magnitudes("perturbation", perturbation, inputs)
        self._max_step = labelled.magnitudes("max_step", max_step, inputs)
        if not (self._perturbation.all() and self._max_step.all()):
            raise InputError("perturbation and max_step must be above zero for every input.")
        self._damping = require_amount("damping", damping, positive=True)
        if self._damping > 1:
            raise InputError(f"damping is a share of the Newton step, at most 1, not {damping!r}.")
        self._point = labelled.vector("start", start, values).copy()
        self._lower = (
            np.full(len(values), -np.inf) if lower is None else labelled.vector("lower", lower, values)
        )
        self._upper = (
            np.full(len(values), np.inf) if upper is None else labelled.vector("upper", upper, values)
        )
        if not self._is_allowed(self._point):
            raise InputError("start must lie between lower and upper.")
        if (2 * np.abs(self._gain * self._perturbation).max(axis=1) > self._upper - self._lower).any():
            raise InputError("lower and upper must be at least two perturbations apart.")
        self._costs: list[float] = []
        self.gradient: Array | None = None

    @property
    def value(self) -> Array:
        """The inputs, or setpoints, to apply now."""
        if not self._costs:
            return self._point.copy()
        column = len(self._costs) - 1
        moved = self._point + self._gain[:, column] * self._probes()[column]
        return np.asarray(np.clip(moved, self._lower, self._upper))

    def step(self, cost: float) -> Array:
        """Take in the cost of the last value, and choose the next.

        Parameters
        ----------
        cost
            The cost that `value` gave; for a profit, its negative. NaN starts the cycle again.

        Returns
        -------
        numpy.ndarray
            The next `value`.
        """
        measured = labelled.numbers("cost", cost)
        if measured.size != 1:
            raise InputError(f"cost must be one number, not {cost!r}.")
        self._costs = [*self._costs, measured.item()] if np.isfinite(measured.item()) else []
        if len(self._costs) > len(self._point):
            moves = (
                np.clip(self._point + (self._gain * self._probes()).T, self._lower, self._upper) - self._point
            )
            slope = np.linalg.lstsq(
                moves @ np.linalg.inv(self._gain).T, np.subtract(self._costs[1:], self._costs[0])
            )[0]
            self.gradient, self._costs = slope, []
            self._point = np.clip(self._point + self._newton_step(slope), self._lower, self._upper)
        return self.value

    def _newton_step(self, slope: Array) -> Array:
        """The move of the values. One that the gradient presses against its limit stays there."""
        inverse = np.linalg.inv(self._gain)
        gradient, hessian = inverse.T @ slope, inverse.T @ self._Juu @ inverse
        pressed = ((self._point <= self._lower) & (gradient > 0)) | (
            (self._point >= self._upper) & (gradient < 0)
        )
        move = np.zeros(len(slope))
        move[~pressed] = -self._damping * np.linalg.solve(hessian[~pressed][:, ~pressed], gradient[~pressed])
        return np.asarray(move / max(1.0, (np.abs(inverse @ move) / self._max_step).max()))

    def _probes(self) -> Array:
        """Each input's perturbation, turned around where it would pass a limit."""
        ahead = self._point + (self._gain * self._perturbation).T
        return np.where([self._is_allowed(point) for point in ahead], self._perturbation, -self._perturbation)

    def _is_allowed(self, point: Array) -> bool:
        return bool(((self._lower <= point) & (point <= self._upper)).all())
