"""PI loops on a plant with exact dead times, from the disturbances: their norm and their step responses."""

import numpy as np

from sosc_pyomo.analysis.feedback.margins import Controllers, PILoops
from sosc_pyomo.analysis.feedback.sweep import log_grid, with_peaks
from sosc_pyomo.analysis.feedback.transfer import Transfer
from sosc_pyomo.analysis.feedback.transients import Window, integrator
from sosc_pyomo.analysis.matrices import weight_matrix
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import Complex
from sosc_pyomo.plants.sensed import SensedPlant

# A step response is computed this many times finer than it is reported.
_FINE = 16
# A value below this share of a signal's largest is the integration's error.
_NEGLIGIBLE = 1e-6


class DisturbedLoops:
    """The closed loop from w = Wd^-1 d to [z; c; u], where u is what the controllers ask for."""

    def __init__(self, plant: SensedPlant, controllers: Controllers) -> None:
        self._G, self._controllers, self._nz = Transfer(plant.whole), controllers, len(plant.outputs)
        self._Wd, self._Wz = map(weight_matrix, plant.weights)

    def at(self, s: Complex) -> Complex:
        H, kp, ki, _ = self._controllers
        G, nu, nz = self._G.at(s), len(H), self._nz
        pushed, held = G[:, :, nu:] @ self._Wd, H @ G[:, nz:, :nu]
        law = (kp + ki * integrator(s, self._G.dt)[:, None])[:, :, None]
        c = np.linalg.solve(np.eye(nu) + held * law.swapaxes(1, 2), H @ pushed[:, nz:])
        return np.concatenate([pushed[:, :nz] - G[:, :nz, :nu] @ (law * c), c, -law * c], axis=1)

    def norm(self, loops: PILoops, effort: Array, kind: str) -> float:
        """The "h2" or "hinf" norm to [Wz z; effort[0] kp c; effort[1] ki c]. The `loops` must be stable."""
        _, kp, ki, _ = self._controllers
        actions = np.linalg.norm(effort * [kp, ki], axis=0)[:, None]

        def size(frequencies: Array) -> Array:
            z, c, _ = np.split(self.at(1j * frequencies), [self._nz, self._nz + len(kp)], axis=1)
            weighted = np.concatenate([self._Wz @ z, actions * c], axis=1)
            return np.asarray(np.linalg.norm(weighted, "fro" if kind == "h2" else 2, axis=(1, 2)))

        grid = np.union1d(loops.frequencies, self._G.grid)
        grid = np.union1d(grid, log_grid(grid[0], grid[-1], 200))
        sizes = size(grid)
        if sizes[0] > 5 * np.interp(10 * grid[0], grid, sizes):
            # An output integrates, and the loops do not hold it.
            return np.inf
        if kind == "hinf":
            return float(with_peaks(size, grid, sizes)[1].max())
        energy = np.trapezoid(sizes**2, grid) + sizes[0] ** 2 * grid[0]
        if self._G.dt is not None:
            return float(np.sqrt(energy * self._G.dt / np.pi))
        tail = np.mean((sizes * grid)[grid > grid[-1] / 2] ** 2) / grid[-1]
        return np.inf if tail > 0.1 * energy else float(np.sqrt((energy + tail) / np.pi))

    def steps(self, interval: float, count: int) -> Array:
        """The signals at count + 1 times, `interval` apart, after a unit step in each w at time 0."""
        dt = self._G.dt
        # A sampled signal is read in the middle of its hold.
        window = Window(interval * count, _FINE * count, offset=(dt or 0.0) / 2)
        values = window.invert(self.at(window.s) / window.s[:, None, None])[::_FINE]
        # The first value is the limit from the right, which the transform has at infinity.
        values[0] = self.at(np.array([40 / dt if dt else 1e12 * max(self._G.span[1], 1 / interval)])).real[0]
        return np.where(abs(values) > _NEGLIGIBLE * abs(values).max(axis=0), values, 0.0)
