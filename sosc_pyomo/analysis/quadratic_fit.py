"""A full quadratic fitted to every output of a set of runs, with its noise and its standard errors."""

from collections.abc import Iterable
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.plants.labelled import Array

# Two runs are mirror images if their offsets cancel to this share of a step, as typed values do.
_MIRRORED = 0.02
# The runs do not determine a direction whose singular value is below this share of the largest.
_RANK = 1e-7
# A coefficient is determined if the fit returns it to within this.
_DETERMINED = 1e-6


class Quadratics(NamedTuple):
    """value + slope' z + z' curvature z / 2, with a first index for each output."""

    value: Array
    slope: Array
    curvature: Array

    def moved(self, z: Array) -> "Quadratics":
        """The same functions, expanded about z."""
        change = self.curvature @ z
        return Quadratics(self.value + (self.slope + change / 2) @ z, self.slope + change, self.curvature)


class QuadraticFit:
    """The least-squares fit of the columns of `Y` at the points `z`, which lie in a cube around 0.

    Where runs come in mirrored pairs, the residuals split in two. Cubic terms are odd, so they leave the even
    part, and with it the curvature, alone. That part shows the noise.
    """

    def __init__(self, z: Array, Y: Array) -> None:
        self.z, self._terms = z, np.array(list(combinations_with_replacement(range(z.shape[1]), 2))).T
        i, j = self._terms
        self._X = np.hstack([np.ones((len(z), 1)), z, z[:, i] * z[:, j] / (1 + (i == j))])
        self._solve = np.linalg.pinv(self._X, rtol=_RANK)
        # Less their mean, large values leave no rounding in the small terms.
        self._mean = Y.mean(axis=0)
        self._coefficients = self._solve @ (Y - self._mean)
        self.residuals: Array = Y - self._mean - self._X @ self._coefficients

    @property
    def size(self) -> int:
        """The number of coefficients of one output."""
        return int(self._X.shape[1])

    @cached_property
    def best(self) -> Quadratics:
        return self._unpacked(self._coefficients, self._mean)

    @property
    def leverage(self) -> Array:
        """For each run, the share of its own value in its fitted one."""
        return np.asarray((self._X * self._solve.T).sum(axis=1))

    def determines(self, count: int) -> bool:
        """Whether the runs fix every slope, and every curvature that involves the first `count` variables."""
        needed = np.append(np.ones(1 + self.z.shape[1], bool), self._terms[0] < count)
        return bool(((self._solve * self._X.T).sum(axis=1)[needed] > 1 - _DETERMINED).all())

    @cached_property
    def _mirror(self) -> Any:
        """For each run, the place of its mirror image; or its own, if there are too few pairs to use."""
        own = np.arange(len(self.z))
        if len(own) > 3000:
            return own
        distance = np.max([abs(column[:, None] + column) for column in self.z.T], axis=0)
        nearest = distance.argmin(axis=1)
        mirror = np.where((distance.min(axis=1) < _MIRRORED) & (nearest[nearest] == own), nearest, own)
        return mirror if (mirror != own).mean() > 0.6 else own

    def _parts(self, values: Array) -> tuple[Array, Array]:
        even = (values + values[self._mirror]) / 2
        return even, values - even

    @cached_property
    def _freedom(self) -> tuple[float, float]:
        """The degrees of freedom that are left in the even and in the odd residuals."""
        pairs = (self._mirror != np.arange(len(self.z))).sum() / 2
        even, odd = (float((part * self._solve.T).sum()) for part in self._parts(self._X))
        return len(self.z) - pairs - even, pairs - odd

    @property
    def spare_runs(self) -> int:
        """How many more runs there are than the estimate of the noise needs."""
        return round(self._freedom[0])

    @cached_property
    def scatter(self) -> tuple[Array, Array]:
        """Each output's standard deviation. Its even part is noise, and its odd part has the misfit too."""
        even, odd = (
            np.sqrt(np.square(part).sum(axis=0) / count) if count > 0.5 else np.full(part.shape[1], np.nan)
            for part, count in zip(self._parts(self.residuals), self._freedom, strict=True)
        )
        return even, np.fmax(even, odd)

    @property
    def even_residuals(self) -> Array:
        return self._parts(self.residuals)[0]

    def cubic_share(self, count: int) -> float:
        """How much of the first output's odd residual the cubes of the first `count` variables explain."""
        return self._explained(
            self._parts(self.residuals)[1][:, 0], combinations_with_replacement(range(count), 3)
        )

    def smooth_share(self, count: int) -> float:
        """How much of its whole residual their cubic and quartic terms explain; 0 with too few runs."""
        terms = [term for k in (3, 4) for term in combinations_with_replacement(range(count), k)]
        return (
            self._explained(self.residuals[:, 0], terms) if 2 * len(terms) <= len(self.z) - self.size else 0.0
        )

    def _explained(self, residual: Array, terms: Iterable[tuple[int, ...]]) -> float:
        powers = np.array([self.z[:, list(term)].prod(axis=1) for term in terms]).T
        powers = powers - self._X @ (self._solve @ powers)
        return float(residual @ powers @ np.linalg.lstsq(powers, residual)[0] / (residual @ residual + TINY))

    @cached_property
    def errors(self) -> Quadratics:
        """The standard error of each coefficient."""
        parts = zip(self._parts(self._solve.T), self.scatter, strict=True)
        return self._unpacked(
            np.sqrt(sum(np.outer(np.square(part).sum(axis=0), size**2) for part, size in parts)), 0.0
        )

    def drawn(self, random: np.random.Generator) -> Quadratics:
        """What the same runs might have given with other noise, whose own size is only an estimate."""
        parts = self._parts(random.standard_normal(self.residuals.shape))
        doubt = np.sqrt(self.spare_runs / random.chisquare(self.spare_runs))
        noise = doubt * parts[0] * self.scatter[0] + parts[1] * self.scatter[1]
        return self._unpacked(self._coefficients + self._solve @ noise, self._mean)

    def _unpacked(self, coefficients: Array, offset: Any) -> Quadratics:
        k, (i, j) = self.z.shape[1], self._terms
        curvature = np.zeros((coefficients.shape[1], k, k))
        curvature[:, i, j] = curvature[:, j, i] = coefficients[1 + k :].T
        return Quadratics(coefficients[0] + offset, coefficients[1 : 1 + k].T, curvature)
