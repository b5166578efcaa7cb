"""A tuning problem in scaled units, and the parameters of its loops for the gradient search."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from sosc_pyomo.analysis.feedback.loops import weighted, with_integrators
from sosc_pyomo.analysis.feedback.norms import Norm
from sosc_pyomo.analysis.feedback.reduction import Balancing
from sosc_pyomo.analysis.feedback.scaling import scaled
from sosc_pyomo.analysis.feedback.seen_modes import SeenModes
from sosc_pyomo.analysis.feedback.stability import abscissa, require_stabilizable, speeds
from sosc_pyomo.analysis.matrices import whitening
from sosc_pyomo.design.feedback.h_subspace import Freedom
from sosc_pyomo.errors import InfeasibleError, InputError, listing
from sosc_pyomo.plants.generalized import GeneralizedPlant, close, require_finite_h2
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.pi_controller import PIController
from sosc_pyomo.plants.sensed import SensedPlant
from sosc_pyomo.plants.state_space import StateSpace

# Only a start for another method, or a report's last resort, is tuned for its norm on a plant with delays.
_PADE_ORDER = 2
# A loop sees a mode that makes up this share of its response.
_SEEN = 0.02


@dataclass(frozen=True)
class Settings:
    """What is asked of the loops, in the user's units."""

    sensed: SensedPlant
    norm: Norm
    form: str
    effort: Array
    max_integral_time: float | None


class PIProblem:
    """The loops u = -(H y + rate * integral of H y) on a scaled process, with each row of H in its basis.

    The parameters are the coefficients of H in those bases, and then log(rate - least_rate) of each loop.
    """

    def __init__(self, freedom: Freedom, settings: Settings, loss_weight: float) -> None:
        self.freedom, self.settings = freedom, settings
        self.plant = plant = settings.sensed.measuring(freedom.measurements).rational(_PADE_ORDER)
        if plant.D.any():
            direct = listing(np.array(plant.measurements)[plant.D.any(axis=1)])
            raise InputError(f"{direct}: a measurement that follows an input at once needs a sensor_lag.")
        self.units = units = scaled(weighted(plant))
        self.process = units.plant
        require_stabilizable(self.process, units.time)
        self.effort = settings.effort * units.u / units.z / np.array([[1.0], [units.time]])
        bases = freedom.bases(units.y)
        self.longest = _longest_integral_times(self.process, bases, settings, units.time)
        self.least_rate = units.time / self.longest
        # Neither norm minds a slow tail, so the search could shed integral action through a singular H Gy.
        own = (1 / speeds(self.process.A, self.process.dt)).sum() + plant.nx * (self.process.dt or 0.0)
        self.longest_settling = float(own + 5 * plant.nu / self.least_rate.min())
        self.full = self.augmented(self.process)
        if settings.norm == "h2":
            require_finite_h2(self.full)

        _require_integral_control(self.process, bases, freedom)
        unstructured = (
            np.vstack(bases) if freedom.keep == "H" else freedom.bases(units.y, structured=False)[0]
        )
        self.balancing = Balancing(self.process, unstructured)
        self.bases = [self.whitened(basis) for basis in bases]
        self.common_basis = self.whitened(unstructured)
        self._stacked = np.vstack(self.bases)
        owner = np.repeat(np.arange(plant.nu), [len(basis) for basis in bases])
        self._owned = owner == np.arange(plant.nu)[:, None]
        self.loss_weight = loss_weight / units.norm_unit(settings.norm) ** 2
        if loss_weight:
            self.G, self.Y = freedom.loss_data(units.y)

    def whitened(self, basis: Array) -> Array:
        return whitening(basis @ self.balancing.covariance @ basis.T) @ basis

    def augmented(self, process: GeneralizedPlant, form: str = "parallel") -> GeneralizedPlant:
        return with_integrators(process, form, self.effort)

    def loops(self, theta: Array) -> tuple[Array, Array]:
        """H and the rates."""
        nu = len(self.bases)
        H = self._owned * theta[:-nu] @ self._stacked
        return H, self.least_rate + np.exp(np.minimum(theta[-nu:], 50))

    def nearest(self, H: Array, rates: Array) -> Array:
        coefficients = [np.linalg.lstsq(basis.T, row)[0] for basis, row in zip(self.bases, H, strict=True)]
        return np.concatenate(
            [*coefficients, np.log(np.maximum(rates - self.least_rate, 1e-9 * self.least_rate))]
        )

    def gain(self, theta: Array) -> Array:
        H, rates = self.loops(theta)
        return -np.vstack([H, rates[:, None] * H])

    def pull_back(self, theta: Array, by_gain: Array) -> Array:
        (H, rates), (by_proportional, by_integral) = self.loops(theta), np.vsplit(-by_gain, 2)
        by_rates = (by_integral * H).sum(axis=1) * (rates - self.least_rate)
        return np.append(self._by_coefficients(by_proportional + rates[:, None] * by_integral), by_rates)

    def penalty(self, theta: Array) -> tuple[float, Array]:
        if not self.loss_weight:
            return 0.0, np.zeros_like(theta)
        H = self.loops(theta)[0]
        try:
            inverse = np.linalg.inv(H @ self.G)
        except np.linalg.LinAlgError:
            return np.inf, theta
        M = inverse @ H @ self.Y
        by_theta = np.append(self._by_coefficients(inverse.T @ M @ (self.Y - self.G @ M).T), np.zeros(len(H)))
        return self.loss_weight * float(np.vdot(M, M)) / 2, self.loss_weight * by_theta

    def _by_coefficients(self, by_H: Array) -> Array:
        return np.asarray((by_H @ self._stacked.T)[self._owned])

    def guesses(self, process: GeneralizedPlant, random: np.random.Generator) -> Iterator[Array]:
        """Loops that decouple the process at some speed: first at steady state, then at random."""
        plant, nu = self.augmented(process), process.nu
        rates = speeds(process.A, process.dt)
        slow, fast = np.log([rates[0], np.median(rates)] if len(rates) else [0.1, 1.0])
        for number in count():
            speed = np.exp(random.uniform(slow, fast) if number else slow - 4)
            # Off both axes, where an unstable or an undamped pole may lie.
            point = speed * (1 + 0.1j) if process.dt is None else np.exp(speed * (1 + 0.1j))
            G = process.C @ np.linalg.solve(point * np.eye(process.nx) - process.A, process.B).real
            target = np.eye(nu) + (number % 2) * 0.3 * random.standard_normal((nu, nu))
            H = np.array([row @ np.linalg.pinv(N @ G) @ N for row, N in zip(target, self.bases, strict=True)])
            tries = [self.nearest(H * 0.3**k, 2 * self.least_rate + speed / 3) for k in range(6)]
            yield next((t for t in tries if abscissa(close(plant, self.gain(t)).A, plant.dt) < 0), tries[0])

    def controller(self, theta: Array) -> PIController:
        """The loops in the user's units. A row of H has 1 as its largest entry, unless H is to be kept."""
        H, rates = self.loops(theta)
        H, rows = self.units.u[:, None] * H / self.units.y, np.arange(len(H))
        largest = abs(H).argmax(axis=1)
        shown = self.freedom.H if self.freedom.keep == "H" else H / H[rows, largest][:, None] + 0.0
        kp = H[rows, largest] / shown[rows, largest]
        names = {"inputs": self.plant.inputs, "measurements": self.plant.measurements}
        return PIController(H=shown, kp=kp, ki=kp * rates / self.units.time, dt=self.plant.dt, **names)

    def parameters_of(self, controller: PIController) -> Array:
        H = (controller.kp / self.units.u)[:, None] * controller.H * self.units.y
        return self.nearest(H, self.units.time / controller.integral_time)


def _longest_integral_times(
    process: GeneralizedPlant, bases: list[Array], settings: Settings, unit: float
) -> Array:
    """The given limit, or else the slowest time constant between each loop's input and what it may hold."""
    if settings.max_integral_time is not None:
        return np.full(len(bases), settings.max_integral_time)
    no_feedthrough, longest = np.zeros((process.ny, process.nu)), []
    modes = SeenModes(StateSpace(process.A, process.B, process.C, no_feedthrough, process.dt))
    for basis, own in zip(bases, np.eye(process.nu)[:, :, None], strict=True):
        speed = modes.slowest(_SEEN, basis, own) or modes.slowest(_SEEN) or 1.0
        # Low gain stabilizes a stable plant at any integral time; any other plant may need a long one.
        longest.append((100 if modes.has_unstable(basis, own) else 1) * unit / speed)
    return np.maximum(longest, max(2 * (settings.sensed.dt or 0.0), settings.sensed.lag))


def _require_integral_control(process: GeneralizedPlant, bases: list[Array], freedom: Freedom) -> None:
    """Integrators can be stabilized only if H y has no zero at steady state. A random H shows if any has."""
    random = np.random.default_rng(0)
    H = np.array([random.standard_normal(len(basis)) @ basis for basis in bases])
    at_rest = process.A - (process.dt is not None) * np.eye(process.nx)
    system = np.block([[at_rest, process.B], [H @ process.C, np.zeros((len(H), len(H)))]])
    if np.linalg.cond(system) > 1e13:
        condition = {"null_space": " with H F = 0", "loss": " of this loss"}.get(freedom.keep or "", "")
        condition += "" if freedom.mask.all() else " in this structure"
        raise InfeasibleError(
            f"No H{condition} on {listing(freedom.measurements)} has an invertible steady-state gain, "
            "so integral action cannot hold it. Add measurements, or give a loss_weight to let H change."
        )
