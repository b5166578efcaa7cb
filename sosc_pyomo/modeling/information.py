"""A criterion on an information matrix that binary variables build up, one candidate row each."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from sosc_pyomo._immutable import Immutable
from sosc_pyomo._row_losses import telling_losses
from sosc_pyomo._tolerances import TINY
from sosc_pyomo.errors import InputError, require_choice, require_count
from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.modeling.structured_expression import StructuredExpression

# A row's noise counts as at least this share of its length, which is how zero noise is represented.
NOISE_FLOOR = 1e-9


@dataclass(frozen=True, eq=False)
class InformationCriterion(Immutable):
    """The error of an estimate, as a function of which measurements are chosen.

    The trace or the largest eigenvalue of K' M(z)^-1 K, and infinite where M(z) is singular.

    M(z) = prior' prior + sum_j z_j a_j a_j' / noise_j^2, where a_j is row j of `rows`. It is the
    error of estimating K' x from the chosen noisy rows, and is convex and decreasing in z.

    Parameters
    ----------
    rows, noise
        A row a_j and a standard deviation for each candidate.
    prior
        The rows that are known without any candidate.
    K
        What is to be estimated is K' x.
    kind
        "trace" or "max_eigenvalue".
    failures
        The criterion is also infinite unless M stays invertible when any so many chosen rows are lost. It
        needs a 0-1 z.
    worst_failure
        Take the largest trace after such a loss.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> import numpy as np
    >>> one = np.ones((1, 1))
    >>> criterion = sp.modeling.InformationCriterion(np.ones((2, 1)), np.array([1.0, 1.0]), 0 * one, one)
    >>> round(criterion.of_subset([0, 1]), 6)
    0.5
    """

    rows: Array
    noise: Array
    prior: Array
    K: Array
    kind: Literal["trace", "max_eigenvalue"] = "trace"
    failures: int = 0
    worst_failure: bool = False

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, ("trace", "max_eigenvalue"))
        if self.worst_failure and (self.kind != "trace" or not self.failures):
            raise InputError('worst_failure needs kind="trace" and at least one failure.')
        require_count("failures", self.failures)
        m, p = self.rows.shape
        if self.noise.shape != (m,) or self.prior.shape[1:] != (p,) or self.K.shape[:-1] != (p,):
            raise InputError(
                f"With {m}-by-{p} rows, noise needs {m} entries, prior {p} columns and K {p} rows."
            )
        if not all(np.isfinite(part).all() for part in (self.rows, self.noise, self.prior, self.K)):
            raise InputError("The data of an information criterion must be finite.")
        if not self.K.any():
            raise InputError("K is zero, so the information criterion weighs nothing.")

    def whitened_rows(self) -> Array:
        """Each of the `rows` over its `noise`.

        Returns
        -------
        numpy.ndarray
            A row for each candidate.
        """
        return self._whitened.copy()

    @cached_property
    def _whitened(self) -> Array:
        noise = np.maximum(self.noise, NOISE_FLOOR * np.linalg.norm(self.rows, axis=1))
        return np.asarray(self.rows / np.where(noise > 0, noise, 1.0)[:, None])

    def __call__(self, z: Sequence[float]) -> float:
        weights = np.sqrt(np.maximum(z, 0.0))
        (chosen,) = weights.nonzero()
        rows = weights[chosen, None] * self._whitened[chosen]
        worst = nominal = self._value(rows)
        if self.failures and len(rows) and nominal < np.inf:
            count, K = min(self.failures, len(rows)), self.K if self.worst_failure else None
            stacked = np.concatenate([rows, self.prior])
            if K is None:
                stacked = stacked / (np.linalg.norm(stacked, axis=1, keepdims=True) + TINY)
            for lost in telling_losses(stacked, count, K, among=len(rows)):
                if (worst := max(worst, self._value(np.delete(rows, lost, axis=0)))) == np.inf:
                    return np.inf
        return worst if self.worst_failure else nominal

    def of_subset(self, chosen: Sequence[int]) -> float:
        """The criterion where z is 1 at the positions `chosen`, and 0 elsewhere.

        Parameters
        ----------
        chosen
            Positions, from 0.

        Returns
        -------
        float
            Infinite where M is singular.
        """
        return self(np.isin(np.arange(len(self.rows)), chosen).astype(float).tolist())

    def _value(self, rows: Array) -> float:
        stacked = np.concatenate([rows, self.prior])
        lengths = np.sqrt(np.vecdot(stacked, stacked))
        order = (-lengths).argsort()[: np.count_nonzero(lengths)]
        p, stacked = len(self.K), stacked[order]
        if len(order) < p:
            return np.inf
        spread = np.linalg.svd(stacked / lengths[order, None], compute_uv=False)
        if spread[-1] <= spread[0] * len(order) * np.finfo(float).eps:
            return np.inf
        # Reversed, the transposed factor is upper triangular, so this is plain substitution.
        root = np.linalg.solve(np.asarray(np.linalg.qr(stacked, mode="r")).T[::-1, ::-1], self.K[::-1])
        return float(np.vdot(root, root) if self.kind == "trace" else np.linalg.norm(root, 2) ** 2)

    def at_most(self, value: Any, binaries: Iterable[Any]) -> Any:
        """The Pyomo relation criterion(binaries) <= value, for a variable `value`.

        Parameters
        ----------
        value
            A Pyomo variable.
        binaries
            z, as a variable for each row.

        Returns
        -------
        Pyomo expression
            For a `Constraint`.
        """
        arguments = (value, *binaries)
        if len(arguments) != len(self.rows) + 1:
            raise InputError(f"The criterion has {len(self.rows)} rows, and needs a binary for each.")
        return CriterionExcess(arguments, self) <= 0


class CriterionExcess(StructuredExpression):
    """The criterion `data` of the binaries args[1:], less args[0]."""

    __slots__ = ()
    data: InformationCriterion
    problem_class = "INFORMATION"

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return f"{self.data.kind}_of_inverse_information"

    def _apply_operation(self, result: Sequence[float]) -> float:
        return self.data(result[1:]) - result[0]

    def _to_string(self, values: Sequence[str], verbose: bool, smap: Any) -> str:
        return f"{self.getname()}({', '.join(values[1:])}) - {values[0]}"
