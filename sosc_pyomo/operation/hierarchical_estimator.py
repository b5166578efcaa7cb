"""Independent local filters under one fusion centre (Klemets 2019, section 10.1)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Literal, Protocol

from sosc_pyomo.analysis.fusion import weighted_rule
from sosc_pyomo.errors import InputError, require_choice, require_count
from sosc_pyomo.operation.fusion import METHODS, OPTIMIZED, closed_form_rule, fuse
from sosc_pyomo.plants.estimates import Estimate, Overlap, computed_estimate
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice


class LocalFilter(Protocol):
    def step(self, y: Any, u: Any, /) -> Estimate: ...


class HierarchicalEstimator:
    """Steps each of the `filters` with its own measurements, and fuses their estimates by `method`.

    Parameters
    ----------
    filters
        Each is an `UnscentedFilter`, or any object whose `step(y, u)` returns an `Estimate`. Nothing goes
        back to them. `local` holds their latest estimates.
    method
        As for `fuse`.
    refresh
        Weights that come from an optimization are found again every so many samples. They are kept in
        between, while the covariances that they weigh stay current.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds for each search for weights.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> start = sp.Estimate({"h": 0.0}, 1.0)
    >>> level = sp.UnscentedFilter(lambda x, u: [0.9 * x[0] + u], lambda x: x[0], Q=1e-3, R=1e-2, start=start)
    >>> sp.HierarchicalEstimator([level]).step([[1.0]], u=0.1).states
    ('h',)
    """

    def __init__(
        self,
        filters: Iterable[LocalFilter],
        *,
        method: Literal[
            "matrix_weights",
            "diagonal_weights",
            "covariance_intersection",
            "fast_covariance_intersection",
            "weighted_least_squares",
            "ellipsoidal_intersection",
            "largest_ellipsoid",
            "naive",
        ] = "matrix_weights",
        refresh: int = 1,
        solver: SolverChoice = "auto",
        time_limit: float | None = None,
    ) -> None:
        self.filters = tuple(filters)
        if not self.filters or not all(callable(getattr(local, "step", None)) for local in self.filters):
            raise InputError(
                "filters must be a list of one or more objects with step(y, u), such as UnscentedFilter."
            )
        require_choice("method", method, [name for name in METHODS if name != "bar_shalom_campo"])
        self._method, self._refresh, self._solver = method, require_count("refresh", refresh, 1), solver
        self._weights: list[Array] = []
        self._samples, self._time_limit = 0, SolveOptions(time_limit).time_limit
        self.local: tuple[Estimate, ...] = ()

    def step(self, y: Sequence[Any], u: Any = None) -> Estimate:
        """The fused estimate after one more sample.

        Parameters
        ----------
        y
            Each filter's measurements, in the filters' order.
        u
            The inputs, which all the filters get.

        Returns
        -------
        Estimate
            Of all the states.
        """
        if len(y) != len(self.filters):
            raise InputError(
                f"y has {len(y)} entries, but needs one for each of the {len(self.filters)} filters."
            )
        self.local = tuple(local.step(readings, u) for local, readings in zip(self.filters, y, strict=True))
        overlap = Overlap(self.local)
        if self._method in OPTIMIZED and self._samples % self._refresh == 0:
            weights = (
                fuse(
                    self.local, method=self._method, solver=self._solver, time_limit=self._time_limit
                ).weights
                or ()
            )
            self._weights = [weight.to_numpy() for weight in weights]
        self._samples += 1
        rule = (
            weighted_rule(overlap, self._weights)
            if self._weights
            else closed_form_rule(overlap, self._method)
        )
        return computed_estimate(rule.mean(overlap), rule.covariance, overlap.states)
