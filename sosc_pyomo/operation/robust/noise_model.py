"""The noise that drives a velocity model, and the Kalman gains that follow for any of its sensors."""

from math import lcm

import numpy as np

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.analysis.feedback.stability import pole_text
from sosc_pyomo.analysis.robust import kalman
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.operation.robust.estimator import Estimator
from sosc_pyomo.operation.robust.model import VelocityModel
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.labelled import Array, Axis, Data, Mask
from sosc_pyomo.plants.sampling import Sampling

_LONGEST_PERIOD = 5000


class NoiseModel:
    """The sensors are the filter's measurements, and as many of its analysers as have a noise."""

    def __init__(
        self,
        filter: Estimator,
        model: VelocityModel,
        steps: Array,
        input_noise: Data,
        drift: Data | None,
        noise: Data,
        analyser_noise: Array,
    ) -> None:
        noise = labelled.magnitudes("noise", noise, Axis("measurement", filter.measurements))
        sizes = np.concatenate([noise, analyser_noise])
        names = (*filter.measurements, *(f"{name} analyser" for name in filter.analysers))
        self.model, self.sensors = model, Axis("sensor", names[: len(sizes)])
        self.sampling, self.Xi = filter.sampling[: len(sizes)], model.Xi[: len(sizes)]
        self.everything = np.ones(len(sizes), dtype=bool)
        seen = self._detectable_states(self.everything)

        def leaves_offset() -> bool:
            return not kalman.excites_integrators(model.Phi[np.ix_(seen, seen)], drives[seen])

        inputs = labelled.magnitudes("input_noise", input_noise, Axis("input", filter.inputs))
        drives = np.hstack([model.Gamma_d @ steps, model.Gamma * inputs])
        signals = np.eye(len(model.Phi))[:, [history[0] for history in model.histories[: len(sizes)]]]
        assert filter.plant is not None
        # An output that the measurements show directly drifts with them.
        signals[model.z, : len(noise)] = _shown_directly(filter.plant)
        if drift is not None:
            drives = np.hstack([drives, signals * labelled.magnitudes("drift", drift, self.sensors)])
        for added in (np.append(0 * noise, analyser_noise), np.append(noise / 100, 0 * analyser_noise)):
            if drift is None and leaves_offset():
                drives = np.hstack([drives, signals * added])
        if leaves_offset():
            raise InputError(
                "The disturbances cannot move all the sensors independently, so the filter would leave an "
                "offset. Give drift or input_noise, or use fewer sensors."
            )

        # A sensor without noise gets 1e-4 of the size of its signal's change over a step.
        change, pulse = np.zeros(len(sizes)), drives
        for _ in range(len(model.Phi)):
            change = np.where(change > 0, change, np.linalg.norm(self.Xi @ pulse, axis=1))
            pulse = model.Phi @ pulse
        self.covariance, self.variances = drives @ drives.T, np.where(sizes > 0, sizes, 1e-4 * change) ** 2

    def gains(self, working: Mask) -> list[Array]:
        """The gain at each step of the period, on the sensors that work."""
        Phi, seen = self.model.Phi, self._detectable_states(working)
        schedule = _schedule_of(self.sampling) & working
        gains = kalman.periodic_gains(Phi, self.Xi, self.covariance, self.variances, schedule)
        kalman.require_settling(Phi[np.ix_(seen, seen)], self.Xi[:, seen], [K[seen] for K in gains])
        return [np.pad(K, ((0, 0), (0, len(self.model.Xi) - len(self.Xi)))) for K in gains]

    def _detectable_states(self, working: Mask) -> list[int]:
        """The plant's states and the sensors' own. An output with no analyser is inferred, and never seen."""
        model, sensors = self.model, np.flatnonzero(working)
        seen = [*range(model.z[0]), *(state for k in sensors for state in model.histories[k])]
        schedule = _schedule_of(self.sampling) & working
        if (hidden := kalman.hidden_modes(model.Phi[np.ix_(seen, seen)], self.Xi[:, seen], schedule)).size:
            periods = listing(f"{self.sensors.names[k]} every {self.sampling[k].every}" for k in sensors)
            modes = listing(map(pole_text, hidden))
            raise InputError(
                f"The sampling scheme ({periods}) is undetectable: the readings do not show the plant's mode "
                f"at {modes}, which is not stable. Change a sampling period, or add a sensor."
            )
        return seen


def _shown_directly(plant: DynamicPlant) -> Array:
    """M of z = M y, with a row of zeros for each output that is no fixed combination of the measurements."""
    C, reached = np.vstack([plant.Cz, plant.C]), np.hstack([plant.B, plant.Bd])
    pulses = [np.block([[plant.Dz, plant.Dzd], [plant.D, plant.Dd]])]
    sizes = np.linalg.norm(np.vstack([reached, pulses[0]]), axis=0) + TINY
    pulses, reached = [pulses[0] / sizes], reached / sizes
    for _ in range(plant.nx):
        pulses.append(C @ reached)
        reached = plant.A @ reached
        reached = reached / max(float(np.linalg.norm(reached)), 1.0)
    lengths = np.linalg.norm(stacked := np.hstack(pulses), axis=1, keepdims=True) + TINY
    (z, y), (z_length, y_length) = (np.vsplit(M, [len(plant.outputs)]) for M in (stacked / lengths, lengths))
    M = np.linalg.lstsq(y.T, z.T, rcond=1e-6)[0].T
    return np.asarray(M * (np.linalg.norm(M @ y - z, axis=1, keepdims=True) < 1e-9) * z_length / y_length.T)


def _schedule_of(sampling: list[Sampling]) -> Mask:
    """Which sensors report, at each step of their common period."""
    every = [sensor.every for sensor in sampling]
    if (period := lcm(*every)) > _LONGEST_PERIOD:
        raise InputError(f"The sensors' samples coincide only every {period} steps. Round their periods.")
    return np.asarray(np.arange(period)[:, None] % np.array(every) == 0)
