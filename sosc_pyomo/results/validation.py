"""What designs lose on the nonlinear plant, and a design refined on it."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.results.base import Result, Section, records
from sosc_pyomo.results.control_structure import ControlStructure
from sosc_pyomo.results.controlled_variables import CombinationResult

_MOST_LIMITS = 6


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ValidationResult(Result):
    """The loss of each design in each scenario; `table` sums them up.

    Attributes
    ----------
    scenarios
        Indexed by design and scenario. It has the true `loss`, the `local` prediction, the limits that are
        `violated`, and the `outcome`. That is "solved", "violation", or one of the failures "no steady state"
        and "no optimum", whose loss is NaN.
    disturbances, noise
        The scenarios themselves.
    method
        How they were drawn.
    better_optimum
        The variables of a better nominal optimum, if a scenario led to one.
    shut_downs
        The number of scenarios whose optimum is to produce nothing.
    """

    method: str
    scenarios: pd.DataFrame
    disturbances: pd.DataFrame
    noise: pd.DataFrame
    better_optimum: pd.Series[float] | None = None
    shut_downs: int = 0

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each design. The local figures are over the same scenarios as the true ones.

        `loss` is the `average`, except that a violation cannot lower it: such a scenario counts as at least
        its local prediction, and at least the mean of the scenarios that keep the limits.
        """
        rows = {}
        for name, outcomes in self.scenarios.groupby("design", sort=False):
            solved = outcomes.dropna(subset="loss")
            rows[name] = {
                "average": solved["loss"].mean(),
                "local_average": solved["local"].mean(),
                "worst": solved["loss"].max(),
                "local_worst": solved["local"].max(),
                "violations": sum(map(bool, outcomes["violated"])),
                "failed": len(outcomes) - len(solved),
            }
            if self.method == "monte_carlo":
                rows[name]["standard_error"] = solved["loss"].sem()
            keeps = solved["outcome"] == "solved"
            least = solved["local"].clip(lower=solved["loss"][keeps].mean() if keeps.any() else 0.0)
            rows[name]["loss"] = solved["loss"].where(keeps, solved["loss"].clip(lower=least)).mean()
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("design")

    @property
    def trouble(self) -> pd.Series[int]:
        """For each design, the number of scenarios that failed or violate a limit."""
        return self.scenarios["outcome"].ne("solved").astype(int).groupby("design", sort=False).sum()

    @property
    def loss(self) -> float:
        """The average loss of the first design, which no violation lowers; see `table`."""
        return float(self.table["loss"].iloc[0])

    @cached_property
    def violations(self) -> pd.DataFrame:
        """In how many scenarios each design violates each limit."""
        designs = self.scenarios.index.get_level_values("design")
        pairs = zip(designs, self.scenarios["violated"], strict=True)
        counts = Counter((design, limit) for design, limits in pairs for limit in limits)
        rows = [(*pair, count) for pair, count in counts.items()]
        return pd.DataFrame(rows, columns=["design", "limit", "scenarios"])

    @property
    def _commonest_violations(self) -> pd.DataFrame:
        """A flowsheet repeats a limit on every stream, so that one fault can break hundreds."""
        places = self.violations.groupby("design")["scenarios"].rank(method="first", ascending=False)
        return self.violations[places <= _MOST_LIMITS]

    def _sections(self) -> list[Section]:
        kind = "corners" if self.method == "corners" else "random scenarios"
        title = f"Loss on the nonlinear plant over {len(self.disturbances)} {kind}"
        rest = len(self.violations) - len(shown := self._commonest_violations)
        return [
            title,
            self.table,
            *([shown] if len(shown) else []),
            *([f"and {rest} more in .violations"] if rest else []),
        ]

    def _fields(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "loss": self.loss,
            "table": records(self.table),
            "violations": self.violations.to_dict(orient="records"),
            "scenarios": records(self.scenarios),
            "disturbances": records(self.disturbances),
            "noise": records(self.noise),
            "shut_downs": self.shut_downs,
            "better_optimum": self.better_optimum,
        }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RefinementResult(CombinationResult):
    """Controlled variables and setpoints fitted to the nonlinear plant. It is a `CombinationResult`.

    Attributes
    ----------
    loss, start_loss
        The average loss of the fitted design and of the starting one, on scenarios that took no part in the
        fit.
    validation
        Every candidate on those scenarios.
    control_structure
        Where the best start was a control structure, the refined one, with the same selectors.
    """

    start_loss: float
    validation: ValidationResult
    _setpoints: Array
    control_structure: ControlStructure | None = None

    @property
    def setpoints(self) -> pd.Series[float]:
        """The fitted setpoints, which need not be the values at the nominal optimum."""
        return pd.Series(self._setpoints.copy(), self.H.index)

    def _sections(self) -> list[Section]:
        own = super()._sections() if self.control_structure is None else self.control_structure._sections()
        return [*own, *self.validation._sections()]

    def _fields(self) -> dict[str, Any]:
        fields = super()._fields() | {"start_loss": self.start_loss, "table": records(self.validation.table)}
        return fields | (
            {"control_structure": self.control_structure.to_dict()} if self.control_structure else {}
        )
