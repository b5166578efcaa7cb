"""A whole study of a plant: the recommended controlled variables, and the evidence for them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from sosc_pyomo.results.base import Result, Section
from sosc_pyomo.results.controlled_variables import LossResult, SelectionResult, SweepResult
from sosc_pyomo.results.tuning import TuningResult
from sosc_pyomo.results.validation import ValidationResult

_SIZES_AROUND = 5


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StudyResult(Result):
    """The `recommended` design out of a `sweep`, and the `reason` for its size.

    `sources` splits its loss. `floor` is the loss with all allowed measurements. `tuning` and `validation`
    are None where the plant has no such model, or where the step failed; `omitted` then says why.
    `constraints` are the user's rules, in words. The status, bound and gap are the recommended design's.
    """

    title: str
    recommended: SelectionResult
    reason: str
    sweep: SweepResult
    sources: LossResult
    floor: float
    constraints: tuple[str, ...]
    tuning: TuningResult | None
    validation: ValidationResult | None
    omitted: Mapping[str, str]

    @property
    def selected(self) -> tuple[str, ...]:
        return self.recommended.selected

    @property
    def H(self) -> pd.DataFrame:
        return self.recommended.H

    @property
    def loss(self) -> float:
        return self.recommended.loss

    @cached_property
    def recurrence(self) -> pd.DataFrame:
        """For each measurement and each size near the recommended one, its share of the ranked subsets.

        The measurements that recur most come first.
        """
        n = len(self.selected)
        near = sorted(sorted(self.sweep.results, key=lambda size: abs(size - n))[: 2 * _SIZES_AROUND + 1])
        shares = {}
        for size in near:
            subsets = self.sweep.results[size].ranking["selected"]
            shares[size] = subsets.explode().value_counts(sort=False) / len(subsets)
        table = pd.DataFrame(shares).fillna(0.0).rename_axis(index="measurement", columns="n")
        return table.loc[table.sum(axis=1).sort_values(ascending=False, kind="stable").index]

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the nonlinear plant says against the recommended design."""
        if self.validation is None:
            return ()
        own, count = self.validation.table.iloc[0], len(self.validation.disturbances)
        found = []
        if own["violations"]:
            found.append(f"It violates an operating limit in {own['violations']:.0f} of {count} scenarios.")
        if own["failed"]:
            found.append(f"{own['failed']:.0f} of {count} scenarios could not be solved with it.")
        trouble = self.validation.trouble
        if 2 * trouble.min() < trouble.iloc[0]:
            rest = f"such trouble in only {trouble.min()}" if trouble.min() else "no such trouble"
            found.append(f"The {trouble.idxmin()} has {rest}.")
        if own["average"] > 2 * own["local_average"]:
            found.append(
                f"Its average loss on the nonlinear plant is {own['average']:.4g}, "
                f"where the local model predicts {own['local_average']:.4g}."
            )
        return tuple(found)

    def _sections(self) -> list[Section]:
        sections = [f"Recommended for {self.title}. {self.reason}", *self.recommended._sections()]
        sections += ["\n".join(f"Warning: {text}" for text in self.warnings)] * bool(self.warnings)
        for part in (self.tuning, self.validation):
            sections += [] if part is None else [*part._sections(), *(f"Note: {note}" for note in part.notes)]
        return sections + [f"No {step}: {why}" for step, why in self.omitted.items()]

    def _fields(self) -> dict[str, Any]:
        names = ("title", "selected", "loss", "H", "reason", "floor", "constraints", "warnings", "recurrence")
        parts = {
            name: getattr(self, name) for name in ("recommended", "sweep", "sources", "tuning", "validation")
        }
        return (
            {name: getattr(self, name) for name in names}
            | {name: part and part.to_dict() for name, part in parts.items()}
            | {"omitted": self.omitted}
        )
