"""The unscented Kalman filter of one subsystem (Klemets 2019, (10.5) to (10.7))."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sosc_pyomo.errors import InputError, SolverError, listing
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.estimates import Estimate, computed_estimate, covariance_matrix
from sosc_pyomo.plants.labelled import Array, Axis, Data


class UnscentedFilter:
    """An unscented Kalman filter for a nonlinear model.

    A filter for x(k+1) = advance(x(k), u(k)) + w and y(k) = measure(x(k)) + v, with covariances Q and R.

    Parameters
    ----------
    advance, measure
        Both get x as an array with a row for each state and a column for each of the 2n sigma points, so code
        such as `a, b = x; return [a * b, -a]` works as it stands.
    Q, R
        The covariances of w and v.
    start
        The first `Estimate`, which names the states. `estimate` is the latest.
    neighbours
        The states whose equations belong to other subsystems. They are modelled as integrators, and `advance`
        returns only the rest.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> start = sp.Estimate({"h": 0.0}, 1.0)
    >>> level = sp.UnscentedFilter(lambda x, u: [0.9 * x[0] + u], lambda x: x[0], Q=1e-3, R=1e-2, start=start)
    >>> level.step([1.0], u=0.1).mean.round(2).tolist()
    [0.99]
    """

    def __init__(
        self,
        advance: Callable[[Array, ArrayLike | None], ArrayLike],
        measure: Callable[[Array], ArrayLike],
        *,
        Q: Data,
        R: Data,
        start: Estimate,
        neighbours: Iterable[str] = (),
    ) -> None:
        if not isinstance(start, Estimate):
            raise InputError(f"start must be an sp.Estimate, not {type(start).__name__}.")
        self.estimate, self._advance, self._measure = start, advance, measure
        states = Axis("state", start.states)
        held = states.positions(neighbours, "neighbours")
        self._own = [j for j in range(len(states)) if j not in held]
        count = len(np.atleast_2d(measure(self._sigma_points(start.mean, start.covariance))))
        self._sensors = Axis("measurement", tuple(f"y{j + 1}" for j in range(count)))
        self._Q = covariance_matrix("Q", Q, states, definite=False)
        self._R = covariance_matrix("R", R, self._sensors)

    def step(self, y: Data | None, u: Any = None) -> Estimate:
        """Advance one sample, and correct with the readings.

        Parameters
        ----------
        y
            The readings. NaN or None is a missing one.
        u
            The inputs over the last sample.

        Returns
        -------
        Estimate
            The new mean and covariance.
        """
        readings = np.full(len(self._sensors), np.nan) if y is None else labelled.numbers("y", y).ravel()
        if len(readings) != len(self._sensors):
            raise InputError(f"y has {len(readings)} value(s), but measure returns {len(self._sensors)}.")
        X = self._sigma_points(self.estimate.mean, self.estimate.covariance)
        X[self._own] = self._rows("advance", self._advance(X.copy(), u), len(self._own))
        mean = X.mean(axis=1)
        deviations = X - mean[:, None]
        P = deviations @ deviations.T / X.shape[1] + self._Q

        if (seen := np.isfinite(readings)).any():
            X = self._sigma_points(mean, P)
            Y = self._rows("measure", self._measure(X.copy()), len(readings))[seen]
            expected, R = Y.mean(axis=1), self._R[seen][:, seen]
            dX, dY = (
                (points - centre[:, None]) / np.sqrt(X.shape[1])
                for points, centre in ((X, mean), (Y, expected))
            )
            K = np.linalg.solve(dY @ dY.T + R, dY @ dX.T).T
            # As a sum of squares, the covariance stays positive however precise the sensors are.
            error = dX - K @ dY
            mean, P = mean + K @ (readings[seen] - expected), error @ error.T + K @ R @ K.T
        self.estimate = computed_estimate(mean, P, self.estimate.states)
        return self.estimate

    def _sigma_points(self, mean: Array, covariance: Array) -> Array:
        try:
            root = np.linalg.cholesky(len(mean) * covariance)
        except np.linalg.LinAlgError:
            raise InputError(
                f"The predicted covariance of {listing(self.estimate.states)} is not positive definite. "
                "Give every state some process noise in Q."
            ) from None
        return np.asarray(mean[:, None] + np.hstack([root, -root]))

    def _rows(self, function: str, value: Any, count: int) -> Array:
        rows = np.atleast_2d(labelled.numbers(f"What {function} returns", value))
        shape = (count, 2 * len(self._Q))
        if rows.shape != shape:
            raise InputError(
                f"{function} returns the shape {rows.shape}, not {shape}: a column for each point."
            )
        if not np.isfinite(rows).all():
            raise SolverError(
                f"The filter of {listing(self.estimate.states)} diverged: {function} returns a value that is "
                "not finite. A stiff model needs shorter steps."
            )
        return rows
