"""One estimate fused from several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.results.base import Result, Section

_GUARANTEED = (
    "bar_shalom_campo",
    "covariance_intersection",
    "fast_covariance_intersection",
    "weighted_least_squares",
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FusionResult(Result):
    """A fused `mean`, and the `covariance` that the method claims for it.

    Attributes
    ----------
    states
        The names of all the states.
    method
        The rule of fusion.
    objective
        det(covariance)^(1/n), which `bound` refers to. For "matrix_weights" it is the inverse of that, since
        that method seeks the largest ellipsoid.
    """

    method: str
    objective: float
    states: tuple[str, ...]
    _local_states: tuple[tuple[str, ...], ...]
    _mean: Array
    _covariance: Array
    _gains: Sequence[Array]
    _weights: Sequence[Array] | None

    @property
    def mean(self) -> pd.Series[float]:
        """The fused estimate of each state."""
        return pd.Series(self._mean, list(self.states))

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of its error, as the method claims it."""
        return pd.DataFrame(self._covariance, list(self.states), list(self.states))

    @property
    def guaranteed(self) -> bool:
        """Whether the true error covariance is at most `covariance`, as long as the given ones are right."""
        return self.method in _GUARANTEED

    @property
    def gains(self) -> tuple[pd.DataFrame, ...]:
        """The fused mean is the sum of each gain times its estimate's mean."""
        parts = zip(self._gains, self._local_states, strict=True)
        return tuple(pd.DataFrame(gain, list(self.states), list(local)) for gain, local in parts)

    @property
    def weights(self) -> tuple[pd.DataFrame, ...] | None:
        """The W with which each estimate counts as the information W P^-1 W', where the method has them."""
        if self._weights is None:
            return None
        parts = zip(self._weights, self._local_states, strict=True)
        return tuple(pd.DataFrame(weight, list(local), list(local)) for weight, local in parts)

    def _sections(self) -> list[Section]:
        table = pd.DataFrame({"mean": self.mean, "standard deviation": np.sqrt(self._covariance.diagonal())})
        claim = "bounds the error" if self.guaranteed else "is not a guaranteed bound on the error"
        return [table.rename_axis("state"), f"Method: {self.method}. Its covariance {claim}."]

    def _fields(self) -> dict[str, Any]:
        names = ("method", "mean", "covariance", "guaranteed", "gains", "weights", "objective")
        return {name: getattr(self, name) for name in names}
