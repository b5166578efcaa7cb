"""What the inferential controllers share: their weights and limits, and `step`."""

from abc import abstractmethod
from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.operation.robust.estimator import Estimator
from sosc_pyomo.plants import labelled, limits
from sosc_pyomo.plants.labelled import Array, Axis, Data, Mask


class InferentialController:
    """Call `step` once a sample. All signals are deviations from the operating point.

    The cost is the sum of e' output_weight e + du' move_weight du, for the errors e of the outputs. The
    controller runs its own copy of the filter, as `estimator`.
    """

    def __init__(
        self,
        estimator: Estimator,
        output_weight: Data,
        move_weight: Data,
        u_min: Data | None,
        u_max: Data | None,
    ) -> None:
        if not isinstance(estimator, Estimator):
            raise InputError(
                f"A controller takes a filter, such as sp.KalmanFilter(plant, ...), not {estimator!r}."
            )
        self.estimator = copy(estimator)
        self._u, self._z = Axis("input", estimator.inputs), Axis("output", estimator.outputs)
        self._Q = limits.square("output_weight", output_weight, self._z)
        self._R = limits.square("move_weight", move_weight, self._u)
        if not self._Q.any():
            raise InputError("output_weight is zero, so there is nothing to control.")
        self._u_min, self._u_max = _limits_around_zero(u_min, u_max, self._u)
        self.reset()

    def reset(self) -> None:
        """Start again from the operating point."""
        self.estimator.reset()
        self._before = self._last = np.zeros(len(self._u))

    def step(
        self,
        measurements: Data,
        analysers: Data | None = None,
        *,
        setpoint: Data = 0.0,
        applied: Data | None = None,
        failed: Iterable[str] = (),
    ) -> Array:
        """The inputs to apply now, given this step's readings.

        Parameters
        ----------
        measurements, analysers
            This step's readings, as a vector or by name. One that is NaN, or left out of a mapping, is
            missing.
        setpoint
            For the outputs.
        applied
            What the inputs really were over the last step, if not what was asked.
        failed
            The names of inputs that cannot move.

        Returns
        -------
        numpy.ndarray
            A value for each input.
        """
        targets = self._targets(setpoint)
        stuck = np.isin(np.arange(len(self._u)), self._u.positions(failed, "failed"))
        u = self._last if applied is None else labelled.vector("applied", applied, self._u)
        self._estimate(u - self._before, self.estimator.signals(measurements, analysers))
        self._before = self._last = u
        state = self.estimator.state[: len(self.estimator.prediction.Phi)]
        self._last = np.where(stuck, u, self._next_input(state, targets, u, stuck))
        return self._last.copy()

    def _estimate(self, move: Array, signals: Array) -> None:
        self.estimator.advance(move, signals)

    def _targets(self, setpoint: Any) -> Array:
        return labelled.vector("setpoint", setpoint, self._z)[None]

    @abstractmethod
    def _next_input(self, state: Array, targets: Array, u: Array, stuck: Mask) -> Array: ...


def _limits_around_zero(u_min: Data | None, u_max: Data | None, axis: Axis) -> tuple[Array, Array]:
    low, high = (
        limits.limit("u_min", u_min, axis, -np.inf),
        limits.limit("u_max", u_max, axis, np.inf),
    )
    if (outside := (low > 0) | (high < 0)).any():
        raise InputError(
            f"u_min and u_max exclude zero for {listing(np.array(axis.names)[outside])}. "
            "They are deviations from the operating point, which must lie between them."
        )
    return low, high
