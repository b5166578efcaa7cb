"""Where a simulator is run: the inputs' ranges, the disturbances' sizes, and the mirrored design."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sosc_pyomo.errors import InputError, listing, require_amount, require_count
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array, Axis

RESERVED = ("cost", "limits", "status", "run", "fitted")
# The pairs beyond those that the curvature needs. They show the noise.
_SPARE_PAIRS = 10


class RunBox:
    """A point is the inputs and then the disturbances. `steps` are the half-widths of the design's box."""

    def __init__(self, inputs: Any, disturbances: Any, Wd: Any, width: float, pairs: int | None) -> None:
        disturbances = {} if disturbances is None else disturbances
        if not hasattr(inputs, "items") or not len(inputs):
            raise InputError("inputs must give each one's operating range, such as {'F': (8.0, 12.0)}.")
        if not hasattr(disturbances, "items"):
            raise InputError("disturbances must give each one's nominal value, such as {'T0': 330.0}.")
        self.inputs, self.disturbances = (tuple(map(str, dict(each))) for each in (inputs, disturbances))
        self.names = Axis("input and disturbance", self.inputs + self.disturbances).names
        if taken := [name for name in self.names if name in RESERVED]:
            raise InputError(f"{listing(taken)} names a column of the table of runs. Call it something else.")
        self.low, self.high = np.array([_range(name, span) for name, span in inputs.items()]).T
        d = Axis("disturbance", self.disturbances)
        self.nominal = labelled.vector("disturbances", dict(disturbances), d)
        sizes = labelled.weights("Wd", Wd if len(d) else 0.0, d)
        sizes = sizes if sizes.ndim == 1 else np.linalg.norm(sizes, axis=1)
        if not sizes.all():
            raise InputError(
                f"Wd is zero for {listing(np.array(d.names)[sizes == 0])}. Leave that disturbance out."
            )
        if require_amount("width", width, positive=True) > 0.5:
            raise InputError(f"width is a share of each input's range, at most 0.5, not {width!r}.")
        self.width, self.steps = (
            width,
            np.append(width * (self.high - self.low), sizes / 2),
        )
        needed = len(self.names) * (len(self.names) + 1) // 2
        self.pairs = needed + _SPARE_PAIRS if pairs is None else require_count("pairs", pairs, needed + 2)

    def point(self, given: Mapping[str, float] | None, argument: str) -> Array:
        """The inputs that are `given`, and the middle of the range for any other."""
        u = (self.low + self.high) / 2
        if given is not None:
            if not hasattr(given, "items"):
                raise InputError(f"{argument} must map inputs to their values, not {given!r}.")
            values = {name: value for name, value in given.items() if name not in self.disturbances}
            u[Axis("input", self.inputs).positions(values, argument)] = labelled.numbers(argument, values)
        if (outside := ~((self.low <= u) & (u <= self.high))).any():
            raise InputError(f"{argument} puts {listing(np.array(self.inputs)[outside])} outside its range.")
        return np.asarray(u)

    def inside(self, u: Array) -> Array:
        """The nearest centre whose box keeps to the ranges."""
        room = self.steps[: len(u)]
        return np.asarray(np.clip(u, self.low + room, self.high - room))

    def widen(self, centre: Array) -> bool:
        """Double the inputs' steps, as far as their ranges allow around this centre.

        Return whether any grew much.
        """
        steps = self.steps[: len(centre)]
        wider = np.clip(np.minimum(centre - self.low, self.high - centre), steps, 2 * steps)
        self.steps = np.append(wider, self.steps[len(centre) :])
        return bool((wider > 1.4 * steps).any())

    def rounded(self, values: Array) -> Array:
        """To a thousandth of a step or finer, which can be typed, and is the same on every machine."""
        decimals = 3 - np.floor(np.log10(self.steps[: values.shape[-1]])).astype(int)
        columns = [np.round(values[..., k], places) for k, places in enumerate(decimals)]
        return np.asarray(np.stack(columns, axis=-1))

    def around(self, centre: Array, offsets: Array) -> Array:
        """The points at these offsets, in steps, from the inputs `centre` and the nominal disturbances."""
        nu, points = len(centre), np.append(centre, self.nominal) + self.rounded(offsets * self.steps)
        points[:, :nu] = np.clip(points[:, :nu], self.low, self.high)
        return np.array([[float(f"{value:.14g}") for value in point] for point in points])

    def design(self, centre: Array, random: np.random.Generator) -> Array:
        """The centre, and mirrored pairs on the faces of the box, in random order."""
        shape = self.pairs, len(self.names)
        best, least = np.zeros(shape), np.inf
        # Of several Latin hypercubes, the one that fixes the quadratic best.
        for _ in range(20):
            z = 2 * (random.random(shape).argsort(axis=0) + random.random(shape)) / self.pairs - 1
            z = z / abs(z).max(axis=1, keepdims=True) if shape[1] > 1 else (z + 3) / 4
            i, j = np.triu_indices(shape[1])
            even = np.vstack([np.c_[np.ones(len(z)), z[:, i] * z[:, j]], np.eye(1, len(i) + 1)])
            if (variance := float(np.sum(np.linalg.svd(even, compute_uv=False) ** -2.0))) < least:
                best, least = z, variance
        # A simulator that starts from its last answer may have errors that drift.
        return self.around(centre, np.vstack([0 * best[:1], random.permutation(np.vstack([best, -best]))]))


def _range(name: str, span: Any) -> Array:
    ends = labelled.numbers(f"The range of {name}", span)
    if ends.shape != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise InputError(f"The range of {name} must be (low, high), finite and in that order, not {span!r}.")
    return ends
