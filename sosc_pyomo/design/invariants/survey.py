"""The optima over a range of disturbances, grouped by their active constraints (Jaschke 2011, 7.3.2).

`map_regions` needs only the cost and the active set, on a grid of one or two disturbances. Elimination
needs each optimum to full precision, over any number of disturbances, so the two search differently.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from sosc_pyomo.design.nonlinear.disturbances import read_range, standard_deviations
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.errors import InputError, SoscError
from sosc_pyomo.modeling.optimality import Optimum, polish
from sosc_pyomo.plants.labelled import Array, Axis
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.ipopt.compiled import CompiledIpopt
from sosc_pyomo.solvers.ipopt.scaling import by_start

Active = tuple[int, ...]
Ranges = Mapping[str, Sequence[float]]
# A boundary is found to this share of the disturbances' ranges.
_RESOLUTION = 2e-6
_MOST_CORNERS = 16


@dataclass(frozen=True)
class Sample:
    """The optimum for the disturbances and parameters `d`."""

    d: Array
    optimum: Optimum

    @property
    def active(self) -> Active:
        return tuple(self.optimum.active)


def disturbance_box(plant: NonlinearPlant, nominal: Array, ranges: Ranges | None) -> tuple[Array, Array]:
    """The lowest and highest `nominal` vector: the given ranges, and else plus or minus Wd."""
    width = np.zeros(len(nominal))
    width[: len(plant.Wd)] = standard_deviations(plant)
    low, high = nominal - width, nominal + width
    if not isinstance(ranges := {} if ranges is None else ranges, Mapping):
        raise InputError("ranges must map disturbances to (low, high).")
    positions = Axis("disturbance", tuple(plant.disturbances)).positions(ranges, "ranges")
    for j, name in zip(positions, ranges, strict=True):
        low[j], high[j] = read_range(name, ranges[name], may_be_one_value=True)
    return low, high


class Survey:
    """`regions` holds the samples of each active set, and `failures` the disturbances that had no optimum.

    `crossings` has, for each pair of regions that meet, two samples that are close on either side.
    """

    def __init__(
        self,
        nominal: Nominal,
        low: Array,
        high: Array,
        count: int,
        rng: np.random.Generator,
        options: SolveOptions,
    ) -> None:
        self._nominal, self._width = nominal, np.where(high > low, high - low, 1.0)
        self._options, original = options, nominal.program.original
        self._ipopt = CompiledIpopt(original, by_start(original, nominal.d), nominal.ipopt_options)
        self.centre = Sample(nominal.d, nominal.optimum)
        self._solved = [self.centre]
        self.regions: dict[Active, list[Sample]] = {self.centre.active: [self.centre]}
        self.failures: list[Array] = []
        self.crossings: dict[frozenset[Active], tuple[Sample, Sample]] = {}
        for d in sorted(_spread(low, high, count, rng), key=lambda d: self.distance(d, nominal.d)):
            if self.distance(d, nominal.d) > _RESOLUTION:
                if (sample := self._solve(d)) is None:
                    self.failures.append(d)
                else:
                    self.regions.setdefault(sample.active, []).append(sample)
        pairs = [
            min(product(one, other), key=lambda pair: self.distance(pair[0].d, pair[1].d))
            for one, other in combinations(self.regions.values(), 2)
        ]
        # A line from one region to another passes those between them, however thin they are.
        for one, other in sorted(pairs, key=lambda pair: self.distance(pair[0].d, pair[1].d)):
            self._bisect(one, other)

    def distance(self, d: Array, other: Array) -> float:
        return float(np.linalg.norm((d - other) / self._width))

    def beyond(self, near: Sample, far: Sample) -> Sample:
        """A sample a little further into the region of `far` than that side of a crossing."""
        for steps in (1000, 100, 10):
            sample = self._solve(far.d + steps * (far.d - near.d))
            if sample is not None and sample.active == far.active:
                return sample
        return far

    def _bisect(self, one: Sample, other: Sample) -> None:
        pair = frozenset((one.active, other.active))
        if len(pair) == 1 or pair in self.crossings:
            return
        if self.distance(one.d, other.d) <= _RESOLUTION:
            self.crossings[pair] = (one, other)
        elif (middle := self._solve((one.d + other.d) / 2)) is not None:
            if not middle.optimum.weak:
                self.regions.setdefault(middle.active, [middle])
            self._bisect(one, middle)
            self._bisect(middle, other)

    def _solve(self, d: Array) -> Sample | None:
        nominal = self._nominal
        start = min(self._solved, key=lambda sample: self.distance(sample.d, d)).optimum.x
        try:
            if nominal.other_solver is not None:
                x = nominal.solve_pyomo_model(d, start, self._options)[0]
            elif (point := self._ipopt.solve(d, start)).termination == "cancelled":
                raise KeyboardInterrupt
            elif point.failure is not None:
                return None
            else:
                x = point.x
            self._solved.append(Sample(d, polish(nominal.program, x, d)))
        except SoscError:
            return None
        return self._solved[-1]


def _spread(low: Array, high: Array, count: int, rng: np.random.Generator) -> Array:
    """Points of the box: even steps along a line, and else its corners and a Latin hypercube."""
    varied = np.flatnonzero(high > low)
    if len(varied) <= 1:
        return np.linspace(low, high, count if len(varied) else 1)
    corners = (
        list(product((0.0, 1.0), repeat=len(varied))) if 2 ** len(varied) <= min(_MOST_CORNERS, count) else []
    )
    rest = count - len(corners)
    strata = rng.permuted(np.tile(np.arange(rest)[:, None], len(varied)), axis=0)
    shares = np.zeros((count, len(low)))
    shares[:, varied] = [*corners, *(strata + rng.random(strata.shape)) / max(rest, 1)]
    return np.asarray(low + shares * (high - low))
