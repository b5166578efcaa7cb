"""The estimator that every filter here is an instance of."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sosc_pyomo.errors import InputError
from sosc_pyomo.operation.robust.model import Prediction, VelocityModel
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.plants.sampling import Sampling


class Estimator:
    """Predicts by X = Phi X + Gamma du, and then adds a gain times each reading's innovation.

    `gains` has a list for each stage of correction, with the gain at each step of the period. A reading
    that is missing has no innovation. `outputs_now` is the present estimate of the outputs.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    measurements: tuple[str, ...]
    analysers: tuple[str, ...]
    sampling: list[Sampling]
    dt: float
    Phi: Array
    Gamma: Array
    Xi: Array
    mix: Array
    prediction: Prediction
    gains: list[list[Array]]
    plant: DynamicPlant | None = None

    def reset(self) -> None:
        """Start again from the operating point."""
        self.state, self.steps = np.zeros(len(self.Phi)), 0

    @property
    def outputs_now(self) -> Array:
        """The present estimate of the outputs."""
        return self.prediction.C @ self.state[: len(self.prediction.Phi)]

    def update(self, move: Data, measurements: Data, analysers: Data | None = None) -> Array:
        """Take in the last change of the inputs and this step's readings, and estimate the outputs.

        A reading between its sensor's samples is ignored.

        Parameters
        ----------
        move
            The last change of the inputs.
        measurements, analysers
            This step's readings, as a vector or by name. One that is NaN, or left out of a mapping, is
            missing.

        Returns
        -------
        numpy.ndarray
            The estimate of the outputs.
        """
        change = labelled.vector("move", move, Axis("input", self.inputs))
        self.advance(change, self.signals(measurements, analysers))
        return self.outputs_now

    def signals(self, measurements: Data, analysers: Data | None) -> Array:
        """The readings as the rows of `Xi` see them.

        Parameters
        ----------
        measurements, analysers
            As for `update`.

        Returns
        -------
        numpy.ndarray
            NaN where a reading is missing or not due.
        """
        y = _readings("measurements", measurements, Axis("measurement", self.measurements))
        late = _readings("analysers", analysers, Axis("analyser", self.analysers))
        mixed = np.where((self.mix != 0) @ np.isnan(y), np.nan, self.mix @ np.nan_to_num(y))
        due = [self.steps % sensor.every == 0 for sensor in self.sampling]
        return np.where(due, np.concatenate([mixed, late]), np.nan)

    def advance(self, move: Array, signals: Array) -> None:
        """Move the state on by one step. `update` does this for named readings.

        Parameters
        ----------
        move
            The last change of the inputs.
        signals
            The readings, from `signals`.
        """
        state = self.Phi @ self.state + self.Gamma @ move
        for stage in self.gains:
            state = state + stage[self.steps % len(stage)] @ np.nan_to_num(signals - self.Xi @ state)
        self.state, self.steps = state, self.steps + 1

    def _build(
        self,
        plant: DynamicPlant,
        mix: Array | None,
        sampling: Mapping[str, Sampling] | None,
        analysers: Mapping[str, Sampling] | None,
        ramp: bool,
    ) -> VelocityModel:
        own = _samplings("sampling", sampling, Axis("measurement", plant.measurements))
        late = _samplings("analysers", analysers, Axis("output", plant.outputs))
        self.plant, self.dt, self.analysers = plant, float(plant.dt or 0), tuple(late)
        self.inputs, self.outputs, self.measurements = plant.inputs, plant.outputs, plant.measurements
        self.mix = np.eye(plant.ny) if mix is None else mix
        main = [own.get(name, Sampling()) for name in (plant.measurements if mix is None else plant.outputs)]
        self.sampling = [*main, *late.values()]
        analysed = [plant.outputs.index(name) for name in late]
        model = VelocityModel(plant, self.mix, self.sampling, analysed, ramp)
        self.Phi, self.Gamma, self.Xi, self.prediction = model.Phi, model.Gamma, model.Xi, model.prediction
        self.reset()
        return model


def shares(name: str, value: Data, axis: Axis) -> Array:
    """A gain between 0 and 1 for each name."""
    if ((gains := labelled.magnitudes(name, value, axis)) > 1).any():
        raise InputError(f"{name} is the share of an error that one reading corrects, so it is at most 1.")
    return gains


def _samplings(name: str, given: Mapping[str, Sampling] | None, axis: Axis) -> dict[str, Sampling]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(sensor, Sampling) for sensor in given.values()):
        raise InputError(f"{name} must be like {{{axis.names[0]!r}: sp.Sampling(every=10, delay=10)}}.")
    axis.positions(given, name)
    return dict(given)


def _readings(name: str, value: Any, axis: Axis) -> Array:
    readings = np.full(len(axis), np.nan)
    if value is not None:
        labels, numbers = labelled.labels_of(value, 0), labelled.numbers(name, value).ravel()
        places = list(range(len(axis))) if labels is None else axis.positions(labels, name)
        if len(numbers) != len(places) or np.isinf(numbers).any():
            raise InputError(f"{name} needs {len(places)} finite readings, with NaN for any that is missing.")
        readings[places] = numbers
    return readings
