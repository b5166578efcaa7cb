"""A back-off problem in scaled units, with partial information reduced to state feedback."""

from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sosc_pyomo._immutable import Immutable
from sosc_pyomo.analysis.backoff.units import units
from sosc_pyomo.analysis.feedback.riccati import covariance, policy_improvement, riccati
from sosc_pyomo.analysis.feedback.stability import pole_text, unreachable_pole
from sosc_pyomo.errors import InfeasibleError, InputError, SolverError, listing
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Array, Axis, Data

# A scaled standard deviation counts as at least this, where it is divided by.
LEAST_STD = 1e-7
# The share by which the standard deviations still change when the iteration ends.
_SETTLED = 1e-8


class Regulator(NamedTuple):
    """A stabilizing gain and the outputs' standard deviations. If `exact`, it is optimal for `weights`."""

    L: Array
    std: Array
    weights: Array
    exact: bool


def confidence(plant: BackoffPlant, alpha: Data | None, probability: Data | None) -> Array:
    """The standard deviations that each output keeps from its bounds: 1 if neither argument is given."""
    z = Axis("output", require_kind(plant, BackoffPlant).outputs)
    if probability is None:
        given = labelled.magnitudes("alpha", 1.0 if alpha is None else alpha, z)
        if not given.all():
            raise InputError("alpha must be above zero. For no back-off from a bound, make it small.")
        return given
    if alpha is not None:
        raise InputError("Give either alpha or probability, not both.")
    chances = labelled.vector("probability", probability, z)
    if not ((chances > 0.5) & (chances < 1)).all():
        raise InputError("probability is that of keeping one bound, above 0.5 and below 1, such as 0.975.")
    return np.array([NormalDist().inv_cdf(chance) for chance in chances])


def not_empty(measurements: Iterable[str] | None) -> tuple[str, ...] | None:
    """A user's measurements. An empty list of them is more likely a slip than a wish for the open loop."""
    names = None if measurements is None else labelled.as_names(measurements, "measurements")
    if names == ():
        raise InputError("measurements is empty. For no feedback at all, give gain=0.")
    return names


class BackoffProblem(Immutable):
    """The plant's matrices in its `units`, with the gain L acting on the inputs that are `movable`.

    Under a Kalman filter with gain `K`, L acts on the estimate. That is driven by white noise `W`, and
    is independent of its error, which adds `floor` to the variance of z. `lower` and `upper` are the
    bounds less z_nominal, and A x + B u = 0 at rest with `at_rest` = [A B].
    """

    def __init__(self, plant: BackoffPlant, alpha: Array, measurements: Iterable[str] | None = None) -> None:
        p = self.plant = plant
        self.alpha, self.discrete, self.units = alpha, p.dt is not None, units(p)
        x, u, z, rate, loss = self.units
        self.A, B = p.A * x / x[:, None] / rate, p.B * u / x[:, None] / rate
        self.at_rest = np.hstack([self.A - self.discrete * np.eye(p.nx), B])
        self.Z = np.hstack([p.Zx * x, p.Zu * u]) / z[:, None]
        self.lower, self.upper = (p.z_min - p.z_nominal) / z, (p.z_max - p.z_nominal) / z
        self.bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        self.J, self.Juu = np.concatenate([p.Jx * x, p.Ju * u]) / loss, p.Juu * np.outer(u, u) / loss
        pins = (p.z_min == p.z_max) & (np.count_nonzero(self.Z, axis=1) == 1)
        self.movable = ~p.Zu[pins].any(axis=0)
        self.B, self.Zx, self.Zu = B[:, self.movable], self.Z[:, : p.nx], self.Z[:, p.nx :][:, self.movable]
        self.noise = p.G @ p.Sigma_d @ p.G.T / np.outer(x, x) / rate
        self.direct = abs(np.diag(p.Zd @ p.Sigma_d @ p.Zd.T)) / z**2

        self.W, self.floor = self.noise, self.direct
        self.measurements: tuple[str, ...] | None = None
        self.K: Array | None = None
        if measurements is not None:
            self._add_filter(sorted(candidates(p).positions(measurements, "measurements")))

    def sensitivity(self) -> Array:
        """The rows of C, each over its noise."""
        p = self.plant
        assert p.C is not None
        assert p.sigma_v is not None
        return np.asarray(p.C * self.units.x / (p.sigma_v * np.sqrt(self.units.rate))[:, None])

    def _add_filter(self, rows: list[int]) -> None:
        p, A, C = self.plant, self.A, self.sensitivity()[rows]
        self.measurements = tuple(p.measurements[row] for row in rows)
        # No sensor at all is one that sees nothing.
        C = C if rows else np.zeros((1, p.nx))
        if (pole := unreachable_pole(A.T, C.T, self.discrete)) is not None:
            raise InfeasibleError(
                f"The measurements {listing(self.measurements)} do not see the pole at {self._pole(pole)}, "
                "which is not stable. Add one that does."
            )
        # A mode on the stability boundary that no noise excites has no optimal filter, only a limit.
        for dither in (0, 1e-12 * np.eye(p.nx)):
            P = riccati(A.T, C.T, block_diag(self.noise + dither, np.eye(len(C))), self.discrete)
            if P is None:
                continue
            innovation = np.eye(len(C)) + (C @ P @ C.T if self.discrete else 0)
            K = np.linalg.solve(innovation, C @ P).T
            if covariance(A - K @ (C @ A if self.discrete else C), self.noise, self.discrete) is not None:
                break
        else:
            raise SolverError(f"No Kalman filter was found for {listing(self.measurements)}.")
        self.W = K @ innovation @ K.T
        self.floor = self.direct + abs(np.diag(self.Zx @ (P - self.W if self.discrete else P) @ self.Zx.T))
        self.K = (
            self.units.x[:, None] * K[:, : len(rows)] * np.sqrt(self.units.rate) / np.asarray(p.sigma_v)[rows]
        )

    def require_stabilizable(self) -> None:
        if (pole := unreachable_pole(self.A, self.B, self.discrete)) is not None:
            raise InfeasibleError(
                f"No input moves the pole at {self._pole(pole)}, which is not stable. "
                "No gain can hold the plant at any point."
            )

    def _pole(self, pole: complex) -> str:
        return pole_text(pole * self.units.rate)

    def gain(self, L: Array) -> Array:
        """A scaled gain in the plant's units, with a row for every input."""
        full = np.zeros((self.plant.nu, self.plant.nx))
        full[self.movable] = L
        return np.asarray(self.units.u[:, None] * full / self.units.x)

    def std(self, L: Array) -> Array | None:
        """The standard deviations of z under a scaled gain; None if the loop is not stable."""
        if (X := covariance(self.A + self.B @ L, self.W, self.discrete)) is None:
            return None
        Z = self.Zx + self.Zu @ L
        return np.asarray(np.sqrt(self.floor + abs(np.einsum("ij,ij->i", Z @ X, Z))))

    def blend(self, gains: Sequence[Array], shares: Array) -> Array | None:
        """A gain with at most this mixture of the variances of stabilizing `gains`, if they have any.

        The covariance X and L X of a loop lie in a convex set, on which each variance is convex.
        """
        # A little noise on every state keeps stable the modes that W does not excite.
        W = self.W + 1e-13 * np.trace(self.W) * np.eye(len(self.W))
        loops = [
            (share * X, L)
            for share, L in zip(shares, gains, strict=True)
            # A very stiff loop has no covariance that can be trusted. The blend is checked anyway.
            if share > 0 and (X := covariance(self.A + self.B @ L, W, self.discrete)) is not None
        ]
        if not loops:
            return None
        mixed_X, mixed_LX = np.sum([X for X, _ in loops], axis=0), np.sum([L @ X for X, L in loops], axis=0)
        return np.asarray(np.linalg.lstsq(mixed_X, mixed_LX.T)[0].T)

    def regulator(self, weights: Array) -> Regulator | None:
        """The gain of least weights . std^2. Where none attains that, one that comes near."""
        A, B, discrete, Z = self.A, self.B, self.discrete, np.hstack([self.Zx, self.Zu])
        weights = weights / np.median(weights[weights > 0])
        cost = Z.T @ (weights[:, None] * Z)
        for effort in (0.0, 1e-9, 1e-6, 1e-3):
            eased = cost + effort * np.eye(len(cost))
            L = policy_improvement(A, B, eased, riccati(A, B, eased, discrete), discrete, np.zeros(B.T.shape))
            if L is not None and (std := self.std(L)) is not None:
                break
        else:
            return None
        found = Regulator(L, std, weights, False)
        # A gain is optimal if a step of policy iteration leaves it where it is.
        for _ in range(4):
            closed = self.Zx + self.Zu @ L
            P = covariance((A + B @ L).T, closed.T @ (weights[:, None] * closed), discrete)
            if (L := policy_improvement(A, B, cost, P, discrete, L)) is None or (now := self.std(L)) is None:
                break
            if (weights * abs(now - std)).max() <= _SETTLED * (weights * now).max():
                return Regulator(L, now, weights, True)
            std = now
        return found

    def first_regulator(self) -> Regulator:
        """The regulator that weighs all bounded outputs alike."""
        self.require_stabilizable()
        if (found := self.regulator(self.bounded.astype(float))) is None:
            raise SolverError("No stabilizing gain was found. An unstable pole is barely controllable.")
        return found


def candidates(plant: BackoffPlant) -> Axis:
    """The measurements from which a filter's can be chosen."""
    if plant.C is None:
        raise InputError("The plant has no measurements. Give it C and sigma_v.")
    return Axis("measurement", plant.measurements)
