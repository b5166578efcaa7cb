"""Results of sensor network design and of data reconciliation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.errors import listing
from sosc_pyomo.results.base import Result, Section, records


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SensorResult(Result):
    """A network of sensors, and how well it estimates the plant.

    Attributes
    ----------
    selected
        The variables that have a sensor.
    loss, error
        The economic loss and the overall error. With `worst_case`, the one that was minimized is its value
        after the worst failure.
    nominal_loss
        The loss with every sensor working.
    cost
        The price of the sensors that are not yet installed.
    std
        Each estimate's standard deviation.
    worst_failure
        The sensors whose failure hurts most.
    after_failure
        The objective as each sensor fails alone. It is infinite where a variable becomes unobservable.
    objective, failures, worst_case
        What was asked for.
    method
        The formulation.
    """

    selected: tuple[str, ...]
    loss: float | None
    error: float
    nominal_loss: float | None
    cost: float | None
    worst_failure: tuple[str, ...]
    after_failure: pd.Series[float]
    std: pd.Series[float]
    objective: str
    failures: int
    worst_case: bool
    method: str

    @property
    def criterion(self) -> str:
        """Which of "loss" and "error" was minimized first, and has the `bound`."""
        return "error" if self.objective == "error" else "loss"

    def _sections(self) -> list[Section]:
        def title(name: str, text: str) -> str:
            return f"{text} after the worst failure" if self.worst_case and name == self.criterion else text

        lines = [] if self.loss is None else [f"{title('loss', 'Loss')}: {self.loss:.6g}"]
        lines.append(f"{title('error', 'Overall error')}: {self.error:.6g}")
        lines += [] if self.cost is None else [f"Cost: {self.cost:.6g}"]
        if self.worst_case:
            failure = ", ".join(self.worst_failure)
        elif len(fatal := self.after_failure.index[np.isinf(self.after_failure)]):
            which = f"any of {listing(fatal)}" if len(fatal) > 1 else listing(fatal)
            failure = f"{which}, which leaves a variable unobservable"
        else:
            after = self.after_failure.max()
            failure = f"{self.worst_failure[0]}, which takes the {self.criterion} to {after:.6g}"
        return [f"Sensors: {', '.join(self.selected)}", "\n".join([*lines, f"Worst failure: {failure}"])]

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in SensorResult.__annotations__}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SensorSweepResult(Result):
    """The networks that no cheaper one matches.

    Attributes
    ----------
    results
        The networks, by rising cost.
    """

    results: tuple[SensorResult, ...]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each network."""
        columns = ["cost", *([] if self.results[0].loss is None else ["loss"]), "error", "status", "selected"]
        rows = [[getattr(result, name) for name in columns] for result in self.results]
        return pd.DataFrame(rows, columns=columns).set_index("cost")

    def _sections(self) -> list[Section]:
        return [self.table]

    def _fields(self) -> dict[str, Any]:
        return {"table": records(self.table)}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ReconciliationResult(Result):
    """Readings brought into line with the balances, and the test for a gross error.

    Attributes
    ----------
    measured
        The readings.
    estimate, covariance
        The reconciled value of every variable, and the covariance of its error. They are NaN where a variable
        is not observable.
    observable, redundant
        The variables that can be estimated, and the measured ones that still can be without their own sensor.
    chi_square, redundancy
        With no gross error, the first has a chi-square distribution with so many degrees of freedom.
    limit, confidence
        The readings have `passed` if chi-square is within the limit for this confidence.
    ranking
        The redundant meters, worst first. Each has its normalized residual, and the bias that it would have
        if it alone were at fault.
    suspects
        The meters that fail their own test.
    indistinguishable
        Those that the balances cannot tell from the worst.
    without_worst
        The estimate without the worst meter, or None.
    """

    measured: pd.Series[float]
    estimate: pd.Series[float]
    covariance: pd.DataFrame
    observable: tuple[str, ...]
    redundant: tuple[str, ...]
    chi_square: float
    redundancy: int
    limit: float
    confidence: float
    ranking: pd.DataFrame
    suspects: tuple[str, ...]
    indistinguishable: tuple[str, ...]
    without_worst: pd.Series[float] | None

    @property
    def passed(self) -> bool:
        """Whether chi-square is within its limit, so that no gross error shows."""
        return self.chi_square <= self.limit

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each variable."""
        names = self.estimate.index
        columns = {
            "measured": self.measured.reindex(names),
            "estimate": self.estimate,
            "std": np.sqrt(self.covariance.to_numpy().diagonal()),
            "observable": names.isin(self.observable),
            "redundant": names.isin(self.redundant),
        }
        return pd.DataFrame(columns).rename_axis("variable")

    def _sections(self) -> list[Section]:
        test = f"Chi-square: {self.chi_square:.6g}, with {self.redundancy} degrees of freedom"
        limit = f"the {100 * self.confidence:.4g} % limit of {self.limit:.3g}"
        if not self.redundancy:
            return [self.table, f"{test}\nNo reading can be checked against the others."]
        test += (
            f"\nThat is within {limit}."
            if self.passed
            else f"\nThat exceeds {limit}, so there is a gross error: a faulty meter, or a leak."
        )
        if self.without_worst is None:
            return [self.table, test]
        worst, alike = self.suspects[0], self.indistinguishable
        # A difference of two large numbers, whose last digits are rounding.
        left = round(max(self.chi_square - self.ranking["residual"].iloc[0] ** 2, 0.0), 3)
        verdict = f"The chief suspect is {worst}. Without it, chi-square is {left:.3g}."
        if alike:
            verdict += f" The balances cannot tell it from {', '.join(alike)}."
        shown = self.ranking.iloc[: max(len(self.suspects), 1 + len(alike))].rename_axis("suspect")
        return [self.table.assign(**{f"without {worst}": self.without_worst}), test, shown, verdict]

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*ReconciliationResult.__annotations__, "passed")}
