"""Numbers in a log that no normal operation gave: sentinel values, spikes and shutdowns.

A row is judged by how far each tag lies from what the other tags predict of it. So a large upset that keeps
the plant's relations is no outlier, and a small error that breaks one is.
"""

from typing import Any, NamedTuple

import numpy as np

from sosc_pyomo.plants.labelled import Array, Mask

_SENTINELS = np.array(
    [999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999, 32767, 32768, 65535]
)
# An outlier is at least this many standard deviations off. Beyond the second figure, a tag is out of its
# range.
_FAR, _OUT_OF_RANGE = 10.0, 6.0
# The chance that a clean Gaussian log loses a row.
_FALSE_ALARM = 1e-7
# A tag is frozen after so many rows with no change, if a value of it otherwise lasts this many on average.
_FROZEN_ROWS, _MOSTLY_MOVING = 12, 1.2
# The share of the rows that the first estimate rests on, and the most that are ever left out.
_CORE, _MOST = 0.65, 0.35
# So many doubtful rows in a row, all within range, may be a way of running that the rest do not show.
_EPISODE = 6
_FEWEST_ROWS, _SAMPLE = 12, 4000


class Outliers(NamedTuple):
    """The rows with a `single` fault and its `culprit` tag, those of a `shutdown`, and the `doubtful`."""

    single: Mask
    culprit: Any
    shutdown: Mask
    doubtful: Mask


def sentinels(values: Array) -> Mask:
    """Cells that hold a code for "no value", such as -9999, far from all the real ones."""
    sizes = abs(values)
    is_code = (sizes >= 1e20) | ((sizes >= 999) & np.isin(sizes, _SENTINELS))
    if not is_code.any() or len(rest := values[~is_code & np.isfinite(values)]) < 2:
        return np.zeros(len(values), bool)
    low, high = np.quantile(rest, [0.2, 0.8])
    return np.asarray(is_code & np.isfinite(values) & (abs(values - (low + high) / 2) > _FAR * (high - low)))


def find_outliers(samples: Array) -> Outliers:
    count, p = samples.shape
    none = np.zeros(count, bool)
    if count < _FEWEST_ROWS or not p:
        return Outliers(none, np.zeros(count, int), none, none)
    x, floor = _standardized(samples)
    is_joint = count >= 4 * p + 20
    kept = _core(x, floor, is_joint)
    for _ in range(30):
        fit = _Fit(x[kept], floor, is_joint)
        distance = np.zeros((count, p))
        distance[~kept] = fit.distances(x[~kept])
        if not (fits := ~kept & (distance.max(axis=1) < fit.limit(count))).any():
            break
        kept = kept | fits
    # The tail of a curved plant gives a stray row or two, which are too few and too near to matter.
    if kept.all() or ((~kept).mean() < 0.002 and distance.max() < 2 * _FAR):
        return Outliers(none, np.zeros(count, int), none, none)
    tags_off = (abs(x - fit.mean) > _OUT_OF_RANGE * fit.scale).sum(axis=1)
    within = ~kept & (tags_off == 0)
    starts = np.cumsum(np.diff(within, prepend=False) & within)
    doubtful = within & (np.bincount(starts, within)[starts] >= _EPISODE)
    if is_joint and p > 1 and not fit.has_relation:
        # The other rows are noise around one point, so these may be all that the log has to tell.
        doubtful |= ~kept & (tags_off > 1)
    if (~kept & ~doubtful).mean() > _MOST:
        doubtful = ~kept
    gone = ~kept & ~doubtful
    return Outliers(gone & (tags_off <= 1), distance.argmax(axis=1), gone & (tags_off > 1), doubtful)


def _standardized(samples: Array) -> tuple[Array, Array]:
    """The samples in robust standard deviations, and the least variance that each tag's resolution allows."""
    some = samples[:: len(samples) // _SAMPLE + 1]
    centre = np.median(some, axis=0)
    scale, floor = 1.4826 * np.median(abs(some - centre), axis=0), np.full(samples.shape[1], 1e-10)
    for k in np.flatnonzero(scale <= 1e-12 * abs(centre)):
        # Most of its values are the same, so its least change is its unit.
        changes = abs(samples[:, k] - centre[k])
        scale[k], floor[k] = changes[changes > 1e-12 * abs(centre[k])].min(initial=np.inf), 1.0
    return np.clip((samples - centre) / scale, -1e100, 1e100), floor


def _core(x: Array, floor: Array, is_joint: bool) -> Mask:
    """The rows that lie closest together, by the concentration steps of Rousseeuw and Van Driessen (1999)."""
    stride = len(x) // max(_SAMPLE, 20 * x.shape[1]) + 1
    some = x[::stride]
    distance = abs(some).max(axis=1)
    for _ in range(8):
        fit = _Fit(some[distance <= np.quantile(distance, _CORE)], floor, is_joint)
        distance = fit.mahalanobis(some)
    return np.asarray(fit.mahalanobis(x) <= np.quantile(distance, _CORE))


class _Fit:
    """The mean and the covariance of some rows.

    Unless it `is_joint`, there are too few for any correlation.
    """

    def __init__(self, x: Array, floor: Array, is_joint: bool) -> None:
        self.mean, self._count, self._p = x.mean(axis=0), len(x), x.shape[1] if is_joint else 1
        variance = x.var(axis=0, ddof=1)
        self.scale = np.sqrt(variance + np.maximum(floor, 1e-10 * variance))
        self._precision, self.has_relation = None, False
        if is_joint:
            z = (x - self.mean) / self.scale
            correlation = z.T @ z / (len(z) - 1)
            np.fill_diagonal(correlation, 1.0)
            self._precision = np.linalg.inv(correlation)
            self.has_relation = self._precision.diagonal().max() > 2

    def _parts(self, x: Array) -> tuple[Array, Array]:
        """Each tag's scaled error of prediction from the others, and each row's squared distance."""
        z = (x - self.mean) / self.scale
        pull = z if self._precision is None else z @ self._precision
        own = 1.0 if self._precision is None else np.sqrt(self._precision.diagonal())
        return abs(pull) / own, np.einsum("ij,ij->i", z, pull)

    def mahalanobis(self, x: Array) -> Array:
        return self._parts(x)[1]

    def distances(self, x: Array) -> Array:
        """Those errors for rows that are not in the fit, as Student's t.

        A prediction far out is less sure.
        """
        errors, squared = self._parts(x)
        leverage = np.clip(squared[:, None] - errors**2, 0, 25 * self._p + 100) * (self._p > 1) / self._count
        return np.asarray(
            errors * np.sqrt((self._count - self._p) / (self._count - 1) / (1 + 1 / self._count + leverage))
        )

    def limit(self, rows: int) -> float:
        from scipy.special import stdtrit

        return max(_FAR, float(-stdtrit(self._count - self._p, _FALSE_ALARM / (2 * rows * len(self.mean)))))


def frozen_rows(samples: Array) -> Mask:
    """The cells in which a tag that otherwise changes at every row stands still, while the others go on."""
    frozen, moves = np.zeros(samples.shape, bool), np.diff(samples, axis=0) != 0
    for k in np.flatnonzero(np.count_nonzero(~moves, axis=0) >= _FROZEN_ROWS):
        starts = np.flatnonzero(np.concatenate([[True], moves[:, k], [True]]))
        lengths = np.diff(starts)
        is_long = lengths > _FROZEN_ROWS
        # A setpoint or a coarse reading often stands still, so that says nothing of it.
        if (~is_long).sum() < 2 * _FROZEN_ROWS or lengths[~is_long].mean() > _MOSTLY_MOVING:
            continue
        for start, length in zip(starts[:-1][is_long], lengths[is_long], strict=True):
            if moves[start : start + length - 1].any(axis=1).mean() > 1 / _MOSTLY_MOVING:
                frozen[start + 1 : start + length, k] = True
    return frozen
