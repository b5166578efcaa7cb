"""How far PI loops are from instability, and how well they reject loads, with exact dead times."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sosc_pyomo._clock import checkpoint
from sosc_pyomo.analysis.feedback.nyquist import Loop
from sosc_pyomo.analysis.feedback.scaled_gain import scaled_peak
from sosc_pyomo.analysis.feedback.transfer import Transfer
from sosc_pyomo.analysis.feedback.transients import LoadResponse
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import Complex
from sosc_pyomo.plants.pi_controller import PIController
from sosc_pyomo.plants.state_space import StateSpace

# A loop's bandwidth is where it first leaves this share of an error.
_HALF_POWER = 0.707
# A load response's first window is about this many time constants of the fastest loop.
_FIRST_WINDOW = 32


class Controllers(NamedTuple):
    """PI controllers, of which number k holds row k of H y by moving the input `moves[k]`.

    Several may have one input, if a selector chooses between them.
    """

    H: Array
    kp: Array
    ki: Array
    moves: Any

    @classmethod
    def of(cls, loops: PIController) -> "Controllers":
        return cls(loops.H, loops.kp, loops.ki, np.arange(len(loops.H)))

    def law(self, dt: float | None) -> StateSpace:
        """From y to each controller's output."""
        held = np.eye(len(self.H)) * (dt is not None)
        return StateSpace(held, (dt or 1.0) * self.H, -np.diag(self.ki), -self.kp[:, None] * self.H, dt)

    def only(self, chosen: Sequence[int]) -> "Controllers":
        return Controllers(*(part[list(chosen)] for part in self))


class PILoops(Loop):
    """The plant with all of these controllers in charge. Any other input stays where it is."""

    def __init__(self, plant: Transfer, controllers: Controllers) -> None:
        self.controllers = controllers
        super().__init__(plant, controllers.law(plant.dt), controllers.moves.tolist())

    def at(self, s: Any) -> Complex:
        checkpoint()
        return super().at(s)

    def held(self, s: Any) -> Complex:
        """From the inputs to what the loops hold."""
        checkpoint()
        return np.asarray(self.controllers.H @ self.plant.at(s)[:, :, self.inputs])

    @cached_property
    def _S(self) -> Complex:
        return self.sensitivity(self.frequencies)

    @cached_property
    def sweeps(self) -> list[tuple[Array, Array]]:
        """For S and for T = I - S: frequencies that include the peak, and the scaled gain at each."""
        return [
            scaled_peak(self.sensitivity, self.frequencies, self._S),
            scaled_peak(lambda w: self._I - self.sensitivity(w), self.frequencies, self._I - self._S),
        ]

    @property
    def peaks(self) -> Array:
        """Ms and Mt. T is the identity at rest, and so is S at infinity if nothing feeds through."""
        Ms, Mt = (gains.max() for _, gains in self.sweeps)
        return np.array([Ms if self._direct.any() or self.plant.dt else max(Ms, 1.0), max(Mt, 1.0)])

    @cached_property
    def bandwidths(self) -> Array:
        left = abs(self._S.diagonal(axis1=1, axis2=2)) >= _HALF_POWER
        return np.asarray(self.frequencies[np.where(left.any(axis=0), left.argmax(axis=0), -1)])

    def load_response(self, least: int = 512, most: int = 4096) -> LoadResponse:
        """With the `least` samples in a window, or up to the `most` if a mode of the plant rings for long."""
        poles = self.plant.poles[self.plant.poles.imag > 0]
        damping = max(float((abs(poles.real) / abs(poles)).min(initial=1.0)), 1e-9)
        count = int(np.clip(2 ** np.ceil(np.log2(least / (20 * damping))), least, most))
        # A power of two, so that the plant's values serve for the next settings too.
        unit = self.plant.span[0]
        shortest = 2 ** np.round(np.log2(_FIRST_WINDOW * unit / self.bandwidths.max())) / unit
        shortest = max(shortest, _FIRST_WINDOW * (self.plant.dt or 0.0))
        return LoadResponse(
            self.held, self.controllers.kp, self.controllers.ki, self.plant.dt, shortest, count
        )

    def sensor_peak(self) -> float:
        """The scaled peak of G S K. One over that is the sensor error that can destabilize the loops."""

        def at_sensors(frequencies: Array) -> Complex:
            s = 1j * frequencies
            G = self.plant.at(s)[:, :, self.inputs]
            return np.asarray(G @ self.sensitivity(frequencies) @ self.controller.at(s))

        grid = self.frequencies
        if self.controllers.H.shape[1] > 8:
            # With many sensors each point is dear, and this peak only decides on a warning.
            grid = np.union1d(grid[:: len(grid) // 12 + 1], [w[gains.argmax()] for w, gains in self.sweeps])
        return float(scaled_peak(at_sensors, grid)[1].max())

    def margins(self) -> Array:
        """Each loop's margins of gain, of phase in degrees, and of delay, with the others closed."""
        found = []
        for k in range(len(self._I)):

            def alone(frequencies: Array, k: int = k) -> Complex:
                return np.asarray(1 / self.sensitivity(frequencies)[:, k, k] - 1)

            L = 1 / self._S[:, k, k] - 1
            real = _crossings(alone, self.frequencies, L, np.imag, (L.real < 0) & (abs(L) < 1.2), abs(L))[1]
            real = np.append(real, L[-1:] if self.plant.dt else []).real
            real = np.append(real, -abs(L[-1]) if self._lasting > 0 else [])
            w, unit = _crossings(alone, self.frequencies, L, lambda L: abs(L) - 1, np.isfinite(L), abs(L))
            lag = np.angle(-unit) % (2 * np.pi)
            worst = -real[(real < 0) & (real > -1)].min(initial=0.0)
            phase = np.degrees(np.minimum(lag, 2 * np.pi - lag).min(initial=np.inf))
            # A loop whose gain never falls below 1 stands no delay at all.
            delay = 0.0 if abs(L[-1]) >= 1 and not self.plant.dt else (lag / w).min(initial=np.inf)
            found.append([1 / worst if worst else np.inf, phase, delay])
        return np.array(found)


def _crossings(
    function: Callable[[Array], Complex],
    grid: Array,
    L: Complex,
    part: Callable[[Complex], Array],
    eligible: Any,
    weight: Array,
) -> tuple[Array, Complex]:
    """The frequencies at which this `part` of the function changes sign, the heaviest few, and its values."""
    signs = np.signbit(part(L))
    places = np.flatnonzero((signs[:-1] != signs[1:]) & (eligible[:-1] | eligible[1:]))
    if not len(places := places[np.argsort(-weight[places])[:40]]):
        return np.zeros(0), np.zeros(0, complex)
    low, high, below = grid[places], grid[places + 1], signs[places]
    for _ in range(22):
        middle = (low + high) / 2
        same = np.signbit(part(values := function(middle))) == below
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return middle, values
