"""A whole study of a plant: the recommended controlled variables, and the evidence for them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from sosc_pyomo.results.base import Result, Section, records
from sosc_pyomo.results.control_structure import ControlStructure
from sosc_pyomo.results.controlled_variables import LossResult, SelectionResult, SweepResult
from sosc_pyomo.results.feedback_pi import TuningResult
from sosc_pyomo.results.operating_point import OperatingPoint
from sosc_pyomo.results.runs import RunsCheck
from sosc_pyomo.results.validation import ValidationResult

_SIZES_AROUND = 5
DOING_NOTHING = "constant inputs"


def best_of(size: int) -> str:
    return f"best set of {size}"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StudyResult(Result):
    """Everything that the report shows.

    Attributes
    ----------
    title
        The plant's name in the report.
    recommended, reason
        The design, and why it has this size. The status, bound and gap are its own.
    sweep, floor
        The best design of each size, and the loss with all allowed measurements.
    sources
        The recommended design's loss, split by its causes.
    constraints
        The user's rules, in words.
    point
        The nominal optimum with its limits, where there is a nonlinear model. At a vertex those take every
        input: nothing is selected, the local loss is zero, and `recommended`, `sweep` and `sources` are None.
    control_structure
        The recommended design as it is to be built, with a selector for each limit within reach. It needs a
        nonlinear model, and is None at a vertex and for a structured H.
    tuning, validation
        None where the plant has no such model, or where the step failed.
    omitted
        For each step that is missing, the reason.
    runs_check
        For a plant that was fitted to runs, whether those decide the recommendation.
    """

    title: str
    recommended: SelectionResult | None
    reason: str
    sweep: SweepResult | None
    sources: LossResult | None
    floor: float
    constraints: tuple[str, ...]
    tuning: TuningResult | None
    validation: ValidationResult | None
    omitted: Mapping[str, str]
    point: OperatingPoint | None = None
    control_structure: ControlStructure | None = None
    runs_check: RunsCheck | None = None
    _repeats: Mapping[str, tuple[str, ...]] | None = None

    @property
    def selected(self) -> tuple[str, ...]:
        """The recommended measurements."""
        return () if self.recommended is None else self.recommended.selected

    @property
    def H(self) -> pd.DataFrame:
        """The recommended combination."""
        return pd.DataFrame() if self.recommended is None else self.recommended.H

    @property
    def loss(self) -> float:
        """Its local loss."""
        return 0.0 if self.recommended is None else self.recommended.loss

    @property
    def _fitted(self) -> str | None:
        return None if self.recommended is None else self.recommended._fitted

    def _share(self, loss: float) -> float | None:
        """A loss as a share of the cost. A cost that is known only up to a constant is often near zero."""
        if self.point is None or not abs(self.point.objective) > max(self.loss, self.floor, 0.0):
            return None
        return loss / abs(self.point.objective)

    @cached_property
    def recurrence(self) -> pd.DataFrame:
        """For each measurement and each size near the recommended one, its share of the ranked subsets.

        The measurements that recur most come first.
        """
        if self.sweep is None:
            return pd.DataFrame()
        n = len(self.selected)
        near = sorted(sorted(self.sweep.results, key=lambda size: abs(size - n))[: 2 * _SIZES_AROUND + 1])
        shares = {}
        for size in near:
            subsets = self.sweep.results[size].ranking["selected"]
            shares[size] = subsets.explode().value_counts(sort=False) / len(subsets)
        table = pd.DataFrame(shares).fillna(0.0).rename_axis(index="measurement", columns="n")
        return table.loc[table.sum(axis=1).sort_values(ascending=False, kind="stable").index]

    @cached_property
    def savings(self) -> pd.DataFrame:
        """The validated `loss` of doing nothing, of the best single measurements, and of the recommendation.

        `saved` is against doing nothing. The table is empty without a validation.
        """
        if self.validation is None or self.recommended is None:
            return pd.DataFrame()
        table, single = self.validation.table, best_of(self.recommended.plant.nu)
        names = {
            DOING_NOTHING: DOING_NOTHING,
            single: "best single measurements",
            table.index[0]: "recommended",
        }
        shown = table.loc[[name for name in names if name in table.index], ["loss", "violations", "failed"]]
        shown.insert(1, "saved", shown["loss"].iloc[0] - shown["loss"])
        return shown.rename(index=names)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the nonlinear plant says against the recommended design."""
        if self.validation is None:
            return ()
        own, count = self.validation.table.iloc[0], len(self.validation.disturbances)
        found = list(self.validation.notes[:1]) if self.validation.better_optimum is not None else []
        if own["violations"]:
            found.append(f"It violates an operating limit in {own['violations']:.0f} of {count} scenarios.")
        if own["failed"]:
            found.append(f"{own['failed']:.0f} of {count} scenarios could not be solved with it.")
        trouble = self.validation.trouble.drop(DOING_NOTHING, errors="ignore")
        if 2 * trouble.min() < trouble.iloc[0]:
            rest = f"such trouble in only {trouble.min()}" if trouble.min() else "no such trouble"
            found.append(f"The {trouble.idxmin()} has {rest}.")
        if self.recommended is None and own["loss"] > 0:
            found.append(
                f"Other limits are better in some scenarios, which makes the average loss {own['loss']:.4g}."
            )
        elif own["loss"] > 2 * own["local_average"]:
            selectors = () if self.control_structure is None else self.control_structure.selectors
            found.append(
                f"Its average loss on the nonlinear plant is {own['loss']:.4g}, "
                f"where the local model predicts {own['local_average']:.4g}."
                + (
                    " The prediction leaves out the selectors' back-offs."
                    if any(s.back_off for s in selectors)
                    else ""
                )
            )
        return tuple(found)

    def _new(self, notes: tuple[str, ...]) -> list[str]:
        """The notes of a part that the study does not already give."""
        return [note for note in notes if note not in (*self.notes, *self.warnings)]

    def _sections(self) -> list[Section]:
        sections = [] if self.point is None else self.point._summary()
        sections.append(f"Recommended for {self.title}. {self.reason}")
        if self.recommended is not None:
            built = self.control_structure
            shown = built if built is not None and built.selectors else self.recommended
            sections += shown._sections()
            if (share := self._share(shown.loss)) is not None:
                sections.append(f"That loss is {100 * share:.2g} % of the objective.")
        if self.runs_check is not None:
            sections += [self.runs_check.fit.table, self.runs_check.verdict]
        if self.warnings:
            sections.append("\n".join(f"Warning: {text}" for text in self.warnings))
        if self.control_structure is not None:
            sections += [f"Note: {note}" for note in self._new(self.control_structure._own_notes)]
        for part in (self.tuning, self.validation):
            sections += (
                []
                if part is None
                else [*part._sections(), *(f"Note: {note}" for note in self._new(part.notes))]
            )
        return sections + [f"No {step}: {why}" for step, why in self.omitted.items()]

    def _fields(self) -> dict[str, Any]:
        names = ("title", "selected", "loss", "H", "reason", "floor", "constraints", "warnings", "recurrence")
        parts = {
            name: getattr(self, name)
            for name in (
                "recommended",
                "sweep",
                "sources",
                "tuning",
                "validation",
                "point",
                "control_structure",
                "runs_check",
            )
        }
        return (
            {name: getattr(self, name) for name in names}
            | {name: part and part.to_dict() for name, part in parts.items()}
            | {"omitted": self.omitted, "share_of_objective": self._share(self.loss)}
            | {"savings": records(self.savings)}
        )
