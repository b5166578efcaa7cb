"""The inferential controllers with a fixed gain: LQG and IMC."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from sosc_pyomo._tolerances import SINGULAR
from sosc_pyomo.analysis.feedback.stability import integrates, require_stable
from sosc_pyomo.errors import InputError
from sosc_pyomo.operation.robust.estimator import Estimator
from sosc_pyomo.operation.robust.interface import InferentialController
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array, Axis, Data, Mask
from sosc_pyomo.plants.state_space import side_by_side
from sosc_pyomo.plants.weight import Weights, weights_on

# A loop whose state decays by less in a step is not stable.
_LEAST_DECAY = 1e-10
# How far a filter's steady-state gain may be from 1.
_UNIT_GAIN = 1e-6


class LQG(InferentialController):
    """A linear-quadratic controller on a filter's estimate.

    The optimal moves du = -`gain` X over an infinite horizon.

    Inputs beyond their limits are scaled back together, which keeps their direction, and the filter is
    told of the moves that were made, so nothing winds up. With more outputs than inputs, the weighted
    error at steady state is least. A `setpoint` with a row for each coming step is acted on in advance.

    Parameters
    ----------
    estimator
        The filter that predicts the outputs.
    move_weight, output_weight
        The weights on the inputs' moves and on the outputs' errors.
    u_min, u_max
        The inputs' limits.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.DynamicPlant(A=-0.1, B=0.1, Bd=0.1, C=1, Cz=1)
    >>> estimator = sp.KalmanFilter(plant, dt=1.0, Wn=0.1)
    >>> controller = sp.LQG(estimator, move_weight=1)
    >>> run = sp.simulate_inferential(plant, controller, steps=150, disturbance=1)
    >>> bool(abs(run.offset).max() < 1e-3)
    True
    """

    def __init__(
        self,
        estimator: Estimator,
        *,
        move_weight: Data,
        output_weight: Data = 1.0,
        u_min: Data | None = None,
        u_max: Data | None = None,
    ) -> None:
        super().__init__(estimator, output_weight, move_weight, u_min, u_max)
        if (plant := estimator.plant) is None:
            raise InputError("A step-response model is controlled by InferentialMPC.")
        values, vectors = np.linalg.eigh(self._Q)
        T = (vectors * np.sqrt(abs(values))).T[values > SINGULAR * values[-1]]
        if len(T) > plant.nu and not integrates(plant):
            # No integrator may be left that the inputs cannot move: (4.194).
            steady_gain = plant.Cz @ np.linalg.solve(np.eye(plant.nx) - plant.A, plant.B) + plant.Dz
            T = scipy.linalg.orth(T @ steady_gain).T @ T

        model, driven = estimator.prediction, plant.nx + len(plant.outputs)
        S = np.eye(driven, len(model.Phi))
        S = np.vstack([S[: plant.nx], T @ S[plant.nx :]])
        Phi, Gamma = S @ model.Phi @ np.linalg.pinv(S), S @ model.Gamma
        weight = np.diag(np.arange(len(S)) >= plant.nx).astype(float)
        try:
            P = scipy.linalg.solve_discrete_are(Phi, Gamma, weight, self._R)
            response = np.linalg.solve(self._R + Gamma.T @ P @ Gamma, Gamma.T)
            closed = Phi - Gamma @ response @ P @ Phi
            stable = abs(np.linalg.eigvals(closed)).max() < 1 - _LEAST_DECAY
        except ValueError:
            stable = False
        if not stable:
            raise InputError(
                "No feedback holds these outputs: the inputs must reach every unstable mode, and move the "
                "weighted outputs independently at steady state. If they do, raise move_weight."
            )
        self.gain = response @ P @ Phi @ S
        # A slope acts on the outputs at every coming step, so its gain is the sum of a geometric series.
        slopes = S @ model.Phi[:, driven:]
        self.gain[:, driven:] = response @ np.linalg.solve(np.eye(len(S)) - closed.T, P @ slopes)
        self._response, self._closed, self._level_cost = response, closed, P @ S @ model.level

    def _targets(self, setpoint: Any) -> Array:
        if np.ndim(setpoint) < 2:
            return super()._targets(setpoint)
        steps = Axis("step", tuple(str(step) for step in range(max(len(setpoint), 1))))
        rows = setpoint.reset_index(drop=True) if hasattr(setpoint, "reset_index") else setpoint
        return labelled.matrix("setpoint", rows, steps, self._z)

    def _next_input(self, state: Array, targets: Array, u: Array, stuck: Mask) -> Array:
        ahead = np.zeros(len(self._closed))
        for change in np.diff(targets, axis=0)[::-1]:
            ahead = self._closed.T @ (ahead + self._level_cost @ change)
        wanted = (
            u - self.gain @ (state - self.estimator.prediction.level @ targets[0]) + self._response @ ahead
        )
        # An input whose limit is the operating point itself would stop all the others.
        wanted = np.clip(wanted, np.where(self._u_min, -np.inf, 0), np.where(self._u_max, np.inf, 0))
        limit = np.where(wanted > 0, self._u_max, self._u_min)
        excess = np.divide(wanted, limit, out=np.zeros_like(wanted), where=(limit != 0) & ~stuck)
        return np.asarray(np.clip(wanted / max(1.0, excess.max()), self._u_min, self._u_max))


class IMC(LQG):
    """LQG that is detuned by a low-pass `filter` on what the inputs do not explain of the measurements.

    Design the estimator as if there were no noise, and tune by the filter. The plant must be stable.

    Parameters
    ----------
    estimator
        The filter that predicts the outputs.
    filter
        A `Weight` with a gain of 1 at steady state, for all the filtered signals or for each. Those are the
        measurements, or the outputs that an `OutputFilter` infers. The analysers are not filtered.
    move_weight, output_weight
        The weights on the inputs' moves and on the outputs' errors.
    u_min, u_max
        The inputs' limits.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.DynamicPlant(A=-0.1, B=0.1, Bd=0.1, C=1, Cz=1)
    >>> estimator = sp.KalmanFilter(plant, dt=1.0, Wn=0.1)
    >>> controller = sp.IMC(estimator, filter=sp.Weight(1, [5, 1]), move_weight=1)
    >>> run = sp.simulate_inferential(plant, controller, steps=150, disturbance=1)
    >>> bool(abs(run.offset).max() < 1e-3)
    True
    """

    def __init__(
        self,
        estimator: Estimator,
        *,
        filter: Weights,
        move_weight: Data,
        output_weight: Data = 1.0,
        u_min: Data | None = None,
        u_max: Data | None = None,
    ) -> None:
        super().__init__(
            estimator, move_weight=move_weight, output_weight=output_weight, u_min=u_min, u_max=u_max
        )
        assert estimator.plant is not None
        require_stable(estimator.plant, "IMC")
        direct = np.array_equal(estimator.mix, np.eye(len(estimator.measurements)))
        weights = weights_on(
            "filter", filter, Axis("signal", estimator.measurements if direct else estimator.outputs)
        )
        for name, F in weights.items():
            if F.delay or abs((settled := F.numerator[-1] / F.denominator[-1]) - 1) > _UNIT_GAIN:
                fault = (
                    "a delay" if F.delay else f"a steady-state gain of {settled:.6g}, which leaves an offset"
                )
                raise InputError(f"The filter of {name} has {fault}. Use one like Weight(1, [5, 1]).")
        A, B, self._C, self._D, _ = side_by_side([F.state_space() for F in weights.values()])
        top = np.hstack([A, B])
        self._hold = scipy.linalg.expm(estimator.dt * np.pad(top, ((0, B.shape[1]), (0, 0))))[: len(A)]

    def reset(self) -> None:
        super().reset()
        self._explained, self._residual = np.zeros(len(self.estimator.Phi)), np.zeros(len(self.estimator.mix))
        self._lags: Array | None = None

    def _estimate(self, move: Array, signals: Array) -> None:
        model, count = self.estimator, len(self._residual)
        self._explained = model.Phi @ self._explained + model.Gamma @ move
        explained, missing = model.Xi[:count] @ self._explained, np.isnan(signals[:count])
        self._residual = np.where(missing, self._residual, signals[:count] - explained)
        lags = np.zeros(len(self._hold)) if self._lags is None else self._lags
        self._lags = self._hold @ np.concatenate([lags, self._residual])
        filtered = np.where(missing, np.nan, explained + self._C @ self._lags + self._D @ self._residual)
        model.advance(move, np.concatenate([filtered, signals[count:]]))
