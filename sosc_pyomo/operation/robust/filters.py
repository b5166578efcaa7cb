"""The filters of Lee (1991), chapters 4 and 5. All work in deviations from the operating point."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.analysis.feedback.stability import integrates, require_stable
from sosc_pyomo.analysis.matrices import weight_matrix
from sosc_pyomo.errors import InputError, SoscError, either
from sosc_pyomo.operation.robust.estimator import Estimator, shares
from sosc_pyomo.operation.robust.model import VelocityModel, sampled_plant
from sosc_pyomo.operation.robust.noise_model import NoiseModel
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.first_order import FirstOrderPlant
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.plants.sampling import Sampling
from sosc_pyomo.results.robust import EstimatorResult


class KalmanFilter(Estimator):
    """The multirate Kalman filter, which corrects every state from every reading.

    With fewer disturbances than sensors, an offset would remain. So by default the analysed outputs then
    drift by their noise and, if that is not enough, the measurements by 1 % of theirs. An output that is
    measured directly drifts with its measurement. From an analyser's missed reading until its next one, the
    gains are those for the other sensors.

    Parameters
    ----------
    plant
        The linear model.
    noise, Wn
        The standard deviation of each measurement. The two names mean the same.
    dt
        The step, for a continuous plant.
    measurements
        The names to use; by default all.
    sampling
        {measurement: `Sampling`}, for those that are slow or late.
    analysers
        {output: `Sampling`}, for the outputs that are measured too.
    analyser_noise
        The analysers' standard deviations.
    disturbance, input_noise, drift
        The standard deviations of each step's change: in the disturbances, as a multiple of the plant's Wd;
        in the inputs' effect; and in each measured signal.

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
        plant: DynamicPlant | FirstOrderPlant,
        *,
        Wn: Data | None = None,
        noise: Data | None = None,
        dt: float | None = None,
        measurements: Iterable[str] | None = None,
        sampling: Mapping[str, Sampling] | None = None,
        analysers: Mapping[str, Sampling] | None = None,
        analyser_noise: Data | None = None,
        disturbance: Data = 1.0,
        input_noise: Data = 0.0,
        drift: Data | None = None,
    ) -> None:
        noise = _required_noise(Wn, noise)
        model = self._build(p := sampled_plant(plant, dt, measurements), None, sampling, analysers, False)
        if self.analysers and analyser_noise is None:
            raise InputError("Give analyser_noise, the standard deviation of the analysers' readings.")
        late = labelled.magnitudes(
            "analyser_noise",
            0.0 if analyser_noise is None else analyser_noise,
            Axis("analyser", self.analysers),
        )
        self._noise = NoiseModel(
            self, model, _disturbance_steps(p, disturbance), input_noise, drift, noise, late
        )
        self._nominal = self._noise.gains(self._noise.everything)
        self._designs = {self._noise.everything.tobytes(): self._nominal}
        self.gains = [self._nominal]

    def reset(self) -> None:
        super().reset()
        self._working = np.ones(len(self.sampling), dtype=bool)

    def advance(self, move: Array, signals: Array) -> None:
        for k in range(len(self.measurements), len(signals)):
            if self.steps % self.sampling[k].every == 0:
                self._working[k] = not np.isnan(signals[k])
        if (pattern := self._working.tobytes()) not in self._designs:
            try:
                self._designs[pattern] = self._noise.gains(self._working)
            except SoscError:
                # The other sensors cannot do without it, so the filter can only wait for its return.
                self._designs[pattern] = self._nominal
        self.gains = [self._designs[pattern]]
        super().advance(move, signals)


class CascadedFilter(Estimator):
    """A Kalman filter on the measurements, after which each analyser corrects its own output.

    So a failed analyser affects no other output. Disturbances that the measurements cannot tell apart at
    steady state are left to the analysers, and `unseen` is their effect on the outputs (Lee 1991, appendix
    5.C).

    Parameters
    ----------
    plant, noise, Wn, dt, measurements, sampling, analysers, disturbance, input_noise, drift
        As for `KalmanFilter`.
    analyser_gain
        The share of an analyser's error that is added to its output.
    ramp
        Add it to a slope too.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.DynamicPlant(A=-0.1, B=0.1, Bd=0.1, C=1, Cz=1)
    >>> estimator = sp.CascadedFilter(plant, dt=1.0, Wn=0.1)
    >>> controller = sp.LQG(estimator, move_weight=1)
    >>> run = sp.simulate_inferential(plant, controller, steps=150, disturbance=1)
    >>> bool(abs(run.offset).max() < 1e-3)
    True
    """

    unseen: pd.DataFrame | None = None

    def __init__(
        self,
        plant: DynamicPlant | FirstOrderPlant,
        *,
        Wn: Data | None = None,
        noise: Data | None = None,
        dt: float | None = None,
        measurements: Iterable[str] | None = None,
        sampling: Mapping[str, Sampling] | None = None,
        analysers: Mapping[str, Sampling] | None = None,
        analyser_gain: Data = 0.5,
        ramp: bool = False,
        disturbance: Data = 1.0,
        input_noise: Data = 0.0,
        drift: Data | None = None,
    ) -> None:
        noise = _required_noise(Wn, noise)
        model = self._build(p := sampled_plant(plant, dt, measurements), None, sampling, analysers, ramp)
        steps = _disturbance_steps(p, disturbance)
        if not integrates(p):
            settled = np.linalg.solve(np.eye(p.nx) - p.A, p.Bd)
            Gyd, Gzd = p.C @ settled + p.Dd, p.Cz @ settled + p.Dzd
            seen = steps @ np.linalg.pinv(Gyd @ steps) @ Gyd
            self.unseen = pd.DataFrame(Gzd - Gzd @ seen, list(p.outputs), list(p.disturbances))
            steps = seen @ steps
        main = NoiseModel(self, model, steps, input_noise, drift, noise, np.zeros(0))
        self.gains = [main.gains(main.everything), [_analyser_gain(self, model, analyser_gain, ramp)]]


class OutputFilter(Estimator):
    """Output estimation: a static `estimator` E infers the outputs, and one tuning gain filters each.

    Parameters
    ----------
    plant
        The linear model.
    gain
        The share of the error that each step corrects. This is the Kalman filter for disturbances that are
        steps.
    dt
        The step, for a continuous plant.
    estimator
        E. The inferred disturbance is E times what the inputs do not explain of the measurements. Without it,
        the measurements are the outputs.
    ramp
        Take the disturbances to be ramps.
    analysers, analyser_gain
        As for `CascadedFilter`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.DynamicPlant(A=-0.1, B=0.1, Bd=0.1, C=1, Cz=1)
    >>> estimator = sp.OutputFilter(plant, dt=1.0, gain=0.5, estimator=[[1.0]])
    >>> controller = sp.LQG(estimator, move_weight=1)
    >>> run = sp.simulate_inferential(plant, controller, steps=150, disturbance=1)
    >>> bool(abs(run.offset).max() < 1e-3)
    True
    """

    def __init__(
        self,
        plant: DynamicPlant | FirstOrderPlant,
        *,
        gain: Data,
        dt: float | None = None,
        estimator: EstimatorResult | Data | None = None,
        ramp: bool = False,
        analysers: Mapping[str, Sampling] | None = None,
        analyser_gain: Data = 0.5,
    ) -> None:
        E: Any = estimator.E if isinstance(estimator, EstimatorResult) else estimator
        p = sampled_plant(plant, dt, labelled.labels_of(E, 1))
        require_stable(p, "OutputFilter, unlike KalmanFilter,")
        outputs = Axis("output", p.outputs)
        if E is None and sorted(p.measurements) != sorted(p.outputs):
            raise InputError(
                "The measurements are not the outputs, so give an estimator, such as robust_estimator's."
            )
        E = np.equal.outer(p.outputs, p.measurements) if E is None else E
        mix = labelled.matrix("estimator", E, outputs, Axis("measurement", p.measurements))
        model = self._build(p, mix, None, analysers, ramp)
        level, K = shares("gain", gain, outputs), np.zeros(self.Xi.T.shape)
        columns = np.arange(len(outputs))
        K[model.z, columns] = K[model.s, columns] = level
        for name, history in zip(self.analysers, model.histories[len(mix) :], strict=True):
            K[history, p.outputs.index(name)] = level[p.outputs.index(name)]
        if ramp:
            self.Phi[model.s, model.slopes] = 1
            K[model.slopes, columns] = level**2 / (2 - level)
        self.gains = [[K], [_analyser_gain(self, model, analyser_gain, False)]]


def _disturbance_steps(plant: DynamicPlant, disturbance: Data) -> Array:
    """The change of the disturbances over a step, for each unit of white noise."""
    sizes = labelled.magnitudes("disturbance", disturbance, Axis("disturbance", plant.disturbances))
    return weight_matrix(plant.Wd) * sizes


def _analyser_gain(filter: Estimator, model: VelocityModel, gain: Data, ramp: bool) -> Array:
    """Each analyser corrects its output, and the past values of it that later readings will show."""
    K, first = np.zeros(model.Xi.T.shape), len(filter.mix)
    for column, level in enumerate(shares("analyser_gain", gain, Axis("analyser", filter.analysers)), first):
        history = model.histories[column]
        slope = ramp * level**2 / (filter.sampling[column].every * (2 - level))
        K[history, column] = level + slope * np.arange(len(history))[::-1]
        if ramp:
            K[model.slopes[history[0] - model.z[0]], column] = slope
    return K


def _required_noise(Wn: Data | None, noise: Data | None) -> Data:
    if (given := either(Wn=Wn, noise=noise)) is None:
        raise InputError("Give Wn, the standard deviation of each measurement.")
    return given
