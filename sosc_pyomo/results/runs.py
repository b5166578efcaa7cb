"""A local model that is fitted to a simulator's runs, and the verdict on those runs."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.labelled import Array, as_names
from sosc_pyomo.plants.rules import Group, as_groups
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure
from sosc_pyomo.results.base import Section, records
from sosc_pyomo.results.feedback_analysis import Description

# The runs decide a choice if, nine times in ten, other noise would raise its loss by less than this factor.
DECIDED = 1.1


class CostFit(NamedTuple):
    """The cost's fitted curvature `Juu`, its standard `error`, and the cost's `noise`.

    In units of the design's steps, the cost has the `curvatures` along the columns of `directions`. Each run
    lies `along` those, and has this `rise` once the fit's other terms are taken out.
    """

    Juu: pd.DataFrame
    error: pd.DataFrame
    noise: float
    curvatures: Array
    directions: Array
    along: Array
    rise: Array

    @property
    def table(self) -> pd.DataFrame:
        text = self.Juu.map("{:.4g}".format) + self.error.map(lambda e: "" if np.isnan(e) else f" +- {e:.2g}")
        return pd.DataFrame(text).rename_axis("Juu")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RunsCheck(Description):
    """Whether a simulator's runs decide a selection. The fit was repeated with other noise of the same size.

    Attributes
    ----------
    decided, selected
        Whether the runs decide the choice, and that choice.
    advice
        If they do not, what would help.
    positive_definite
        The share of the repeated fits in which the cost has a minimum.
    choices
        The share in which each set was selected.
    loss_ratio
        Nine in ten of their designs have at most so many times the least loss.
    fit
        The fit of the cost, with the standard errors of Juu.
    """

    decided: bool
    selected: tuple[str, ...]
    loss_ratio: float
    positive_definite: float
    choices: pd.Series[float]
    advice: tuple[str, ...]
    fit: CostFit

    @property
    def verdict(self) -> str:
        """The same in words."""
        if np.isfinite(self.loss_ratio):
            risk = (
                "With other noise, the design may lose up to "
                f"{max(100 * (self.loss_ratio - 1), 0):.3g} % more."
            )
        else:
            risk = (
                f"With other noise, the cost has a minimum in {100 * self.positive_definite:.0f} % "
                "of the fits."
            )
        words = ["Decided: the runs settle this choice." if self.decided else "Not decided by these runs."]
        return " ".join([*words, *([risk] if np.isfinite(self.positive_definite) else []), *self.advice])

    def _sections(self) -> list[Section]:
        chosen = [f"Measurements: {', '.join(self.selected)}"] if self.selected else []
        return [self.fit.table, *chosen, self.verdict]

    def _fields(self) -> dict[str, Any]:
        names = ("decided", "verdict", "selected", "loss_ratio", "positive_definite", "choices", "advice")
        return {name: getattr(self, name) for name in names} | {
            "Juu": self.fit.Juu,
            "Juu_error": self.fit.error,
        }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RunsFit(Description):
    """The local `plant` that a simulator's runs give. `check` says whether they decide a selection.

    Attributes
    ----------
    runs
        Every run, with a column that says which are `fitted`.
    failed
        The number of runs that gave no answer.
    optimum
        The best inputs, or None if the fitted cost has no minimum.
    noise
        Each measurement's standard deviation about the fit.
    fit
        The fit of the cost, with the standard errors of Juu.
    obstacles
        What keeps the runs from deciding anything.
    """

    runs: pd.DataFrame
    failed: int
    optimum: pd.Series[float] | None
    noise: pd.Series[float]
    fit: CostFit
    obstacles: tuple[str, ...]
    _plant: SteadyStatePlant | None
    _check: Callable[..., RunsCheck]
    _checked: RunsCheck | None = None

    @property
    def plant(self) -> SteadyStatePlant:
        """For `select` and `study`.

        If Juu is not positive definite there is none, and `InputError` says why.
        """
        if self._plant is None:
            raise InputError(f"These runs give no local model. {' '.join(self.obstacles)}")
        return self._plant

    @property
    def Juu(self) -> pd.DataFrame:
        """As it was fitted, even if it is not positive definite."""
        return self.fit.Juu

    @property
    def Juu_error(self) -> pd.DataFrame:
        """The standard error of each entry of Juu."""
        return self.fit.error

    def check(
        self,
        n: int | None = None,
        *,
        loss: str = "average",
        required: Iterable[str] = (),
        excluded: Iterable[str] = (),
        groups: Iterable[Group] = (),
        structure: Structure = None,
        seed: int = 0,
        solver: Any = "auto",
    ) -> RunsCheck:
        """Whether these runs decide a selection. It is repeated on 40 fits with other noise.

        Parameters
        ----------
        n
            The number of measurements to choose. Without it, all are combined.
        loss, required, excluded, groups, structure, solver
            As for `select`.
        seed
            The seed of the random numbers.

        Returns
        -------
        RunsCheck
            The verdict, with advice.
        """
        rules = {
            "required": as_names(required, "required"),
            "excluded": as_names(excluded, "excluded"),
            "groups": as_groups(groups),
        }
        return self._check(
            self._plant, n, seed, {"loss": loss, "structure": structure, "solver": solver, **rules}
        )

    def _with(self, check: RunsCheck) -> RunsFit:
        """The fit, shown together with a verdict, which takes the place of the obstacles' notes."""
        return replace(
            self, _checked=check, notes=tuple(note for note in self.notes if note not in check.advice)
        )

    def _sections(self) -> list[Section]:
        lines = [f"Fitted to {self.runs['fitted'].sum()} of {len(self.runs)} runs."]
        if self.optimum is not None:
            lines.append(
                "Optimum: " + ", ".join(f"{name} = {value:.6g}" for name, value in self.optimum.items())
            )
        if np.isfinite(self.fit.noise):
            lines.append(f"Scatter of the cost about the fit: {self.fit.noise:.3g}")
        return ["\n".join(lines), *([self.fit.table] if self._checked is None else self._checked._sections())]

    def _fields(self) -> dict[str, Any]:
        fields = {
            name: getattr(self, name)
            for name in ("failed", "optimum", "Juu", "Juu_error", "noise", "obstacles")
        }
        plant = {} if self._plant is None else {"plant": self._plant.to_dict()}
        fields |= {} if self._checked is None else {"check": self._checked.to_dict()}
        return fields | plant | {"cost_noise": self.fit.noise, "runs": records(self.runs)}
