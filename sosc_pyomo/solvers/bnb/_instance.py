"""A problem in the search's own terms."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np

from sosc_pyomo._tolerances import SINGULAR
from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.modeling.information import InformationCriterion
from sosc_pyomo.solvers.bnb._ranking import Subset
from sosc_pyomo.solvers.bnb._reading import CriterionProblem, LinearRow
from sosc_pyomo.solvers.bnb.kernels.rows import TOLERANCE
from sosc_pyomo.solvers.bnb.kernels.state import Data, Rows

# A limit is met to within rounding.
_SLACK = 1 + 1e-12
_prepared: WeakKeyDictionary[InformationCriterion, tuple[Data, float]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Instance:
    """The criterion is `unit` times that of `data`; `ceiling` and `side_limit` are in their data's units."""

    reading: CriterionProblem
    data: Data
    unit: float
    rows: Rows
    ceiling: float
    side_data: Data | None
    side_limit: float

    def meets_side(self, subset: Subset) -> bool:
        if self.reading.side is None:
            return True
        criterion, limit = self.reading.side
        return criterion.of_subset(subset) <= limit * _SLACK


def make_instance(reading: CriterionProblem) -> Instance:
    data, unit = _prepare(reading.criterion)
    rows = _compile_rows(reading.rows, len(reading.binaries), data.n_prior)
    side_data, side_limit = None, math.inf
    if reading.side is not None:
        side_data, side_unit = _prepare(reading.side[0])
        side_limit = reading.side[1] / side_unit * _SLACK
    return Instance(reading, data, unit, rows, reading.ceiling / unit * _SLACK, side_data, side_limit)


def feasible_subset(instance: Instance, seconds: float) -> Subset | None:
    """A subset that meets the linear rows; None if there is proved to be none, and () if time ran out.

    The search looks at one row at a time, so it is slow to see that several contradict each other.
    """
    from scipy import optimize, sparse

    rows, n_prior, m = instance.rows, instance.data.n_prior, len(instance.reading.binaries)
    C = sparse.csr_array((rows.value, rows.column - n_prior, rows.start), shape=(len(rows.limit), m))
    count = optimize.LinearConstraint(np.ones((1, m)), rows.fewest - n_prior, rows.most - n_prior)
    found = optimize.milp(
        np.zeros(m),
        constraints=[optimize.LinearConstraint(cast(Any, C), ub=rows.limit + TOLERANCE), count],
        integrality=np.ones(m, dtype=int),
        bounds=optimize.Bounds(0, 1),
        options={"time_limit": min(max(seconds, 0.0), 1.0)},
    )
    if found.status == 2:
        return None
    return () if found.x is None else tuple(np.flatnonzero(found.x > 0.5).tolist())


def _prepare(criterion: InformationCriterion) -> tuple[Data, float]:
    """Change coordinates so that K picks the last ones. A sweep does this once."""
    if criterion not in _prepared:
        directions, sizes, _ = np.linalg.svd(criterion.K)
        r = int((sizes > SINGULAR * sizes[0]).sum())
        others = directions[:, r:] @ _mixing(len(directions) - r)
        basis = np.hstack([others, directions[:, :r] * (sizes[0] / sizes[:r]) @ _mixing(r)])
        given = np.vstack([criterion.prior, criterion.whitened_rows()])
        A, given_length = given @ basis, np.linalg.norm(given, axis=1, keepdims=True)
        length, n_prior = np.sqrt(np.square(A).sum(axis=1)), len(criterion.prior)
        suffices = not others.size or (
            n_prior > 0 and np.linalg.matrix_rank(A[:n_prior, :-r]) == len(A.T) - r
        )
        ordered = np.sort(length[length > 0])
        weak = [*ordered[len(ordered) // 2 :][:1], *length[:n_prior][length[:n_prior] > 0]]
        data = Data(
            A,
            length,
            given / np.where(given_length > 0, given_length, 1.0) @ _mixing(len(basis)),
            n_prior,
            r,
            is_trace=criterion.kind == "trace",
            prior_suffices=bool(suffices),
            scale=float(min(weak, default=1.0)),
            failures=int(criterion.failures),
            worst_failure=bool(criterion.worst_failure),
        )
        _prepared[criterion] = data, float(sizes[0] ** 2)
    return _prepared[criterion]


def _compile_rows(linear: list[LinearRow], m: int, n_prior: int) -> Rows:
    """Counts of all `m` binaries become `fewest` and `most`; every other side becomes a scaled row."""
    fewest, most = 0.0, float(m)
    indices, values, limits = [np.empty(0, np.int64)], [np.empty(0)], []
    for row in linear:
        size = float(np.abs(row.values).mean()) if len(row.values) else 1.0
        is_count = len(row.values) == m and row.values.min() == row.values.max()
        for sign, limit in ((1, row.upper), (-1, -row.lower)):
            if limit == math.inf:
                continue
            if is_count:
                count = math.floor(limit / size + TOLERANCE)
                if sign * row.values[0] > 0:
                    most = min(most, count)
                else:
                    fewest = max(fewest, -count)
            else:
                order = np.argsort(sign * row.values, kind="stable")
                indices.append(row.indices[order] + n_prior)
                values.append(sign * row.values[order] / size)
                limits.append(limit / size)
    start = np.cumsum([len(part) for part in indices], dtype=np.int64)
    counts = int(min(fewest, m + 1)) + n_prior, int(max(most, -1)) + n_prior
    return Rows(
        *counts, start, np.concatenate(indices), np.concatenate(values), np.array(limits, dtype=float)
    )


@cache
def _mixing(size: int) -> Array:
    """A fixed, generic rotation. It leaves no long row with a tiny entry, so QR needs no pivoting."""
    return np.asarray(np.linalg.qr(np.random.default_rng(0).standard_normal((size, size))).Q)
