"""Samples of the disturbances and of the measurement noise."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from zlib import crc32

import numpy as np

from sosc_pyomo.design.nonlinear.designs import HeldCombination
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.nonlinear import NonlinearPlant


@dataclass(frozen=True)
class Scenarios:
    """A row for each scenario: the disturbances' `shift`, and the `noise` on the measurements `rows`.

    `of_limits` has the standard normal noise of each limit's sensor, by name.
    """

    method: str
    shift: Array
    noise: Array
    rows: tuple[int, ...]
    notes: tuple[str, ...] = ()
    of_limits: Mapping[str, Array] = field(default_factory=dict)

    def margins(self, design: HeldCombination) -> Array:
        """What each of its overrides adds to its limit: the back-off, and the sensor's noise."""
        columns = [
            each.back_off
            + (each.error * self.of_limits[each.sensor] if each.error else np.zeros(len(self.shift)))
            for each in design.overrides
        ]
        return np.reshape(columns, (len(columns), len(self.shift))).T

    def noise_on(self, rows: Sequence[int]) -> Array:
        return self.noise[:, [self.rows.index(row) for row in rows]]


def sample(
    plant: NonlinearPlant, designs: Iterable[HeldCombination], method: str, samples: int, seed: int
) -> Scenarios:
    """Scenarios Wd w and Wn v, where w and v are standard normal, or +-1 for "corners".

    "matched" samples are normal ones, adjusted to have exactly zero mean and unit covariance.
    """
    Wd = plant.Wd if plant.Wd.ndim == 2 else np.diag(plant.Wd)
    designs, names = list(designs), list(plant.measurements)
    size = plant.Wn if plant.Wn.ndim == 1 else np.linalg.norm(plant.Wn, axis=1)
    noisy = dict.fromkeys(each.sensor for design in designs for each in design.overrides if each.error)
    # A limit that a candidate measures has that candidate's noise.
    shared = {name: names.index(name) for name in noisy if name in names and size[names.index(name)]}
    apart = [name for name in noisy if name not in shared]
    rows = sorted({*shared.values(), *(row for design in designs for row in design.rows)})
    if plant.Wn.ndim == 2:
        sources, Wn = np.arange(len(plant.Wn)), plant.Wn[rows]
    else:
        sources, Wn = np.array(rows, dtype=int), np.diag(plant.Wn[rows])
    felt_d, felt_n = Wd.any(axis=0), Wn.any(axis=0)
    # Each source has its own stream, so a design meets the same scenarios whatever it is compared with.
    streams = [(0, int(k)) for k in np.flatnonzero(felt_d)] + [(1, int(k)) for k in sources[felt_n]]
    streams += [(2, crc32(name.encode())) for name in apart]
    notes: tuple[str, ...] = ()
    if not streams:
        unit = np.zeros((1, 0))
    elif method == "corners":
        unit = _corners(len(streams), samples)
        if len(unit) < 2 ** len(streams):
            notes = (
                f"The box has 2^{len(streams)} corners. These {len(unit)} are a balanced fraction, with the "
                "same local average; the worst corner may not be among them.",
            )
    else:
        count = max(-(-samples // 2), 2 * len(streams)) if method == "matched" else samples
        unit = np.column_stack(
            [np.random.default_rng([seed, *key]).standard_normal(count) for key in streams]
        )
        if method == "matched":
            left, _, right = np.linalg.svd(unit, full_matrices=False)
            unit = np.sqrt(count) * np.vstack([left @ right, -left @ right])
    w, v, own = np.hsplit(unit, [int(felt_d.sum()), len(streams) - len(apart)])
    noise = v @ Wn[:, felt_n].T
    of_limits = {name: noise[:, rows.index(row)] / size[row] for name, row in shared.items()}
    of_limits |= dict(zip(apart, own.T, strict=True))
    return Scenarios(method, w @ Wd[:, felt_d].T, noise, tuple(rows), notes, of_limits)


def _corners(sources: int, most: int) -> Array:
    """All corners if there are at most `most`, or else a two-level fractional design of resolution IV."""
    bits = min(sources, max(most.bit_length() - 1, (sources - 1).bit_length() + 1))
    runs = np.arange(2**bits)
    # A column is the product of an odd number of the first `bits` columns.
    mixed = [mask for mask in runs[::-1].tolist() if mask.bit_count() % 2 and mask.bit_count() > 1]
    masks = [*(1 << bit for bit in range(bits)), *sorted(mixed, key=int.bit_count, reverse=True)][:sources]
    return np.asarray(1.0 - 2.0 * (np.bitwise_count(runs[:, None] & np.array(masks)) % 2))
