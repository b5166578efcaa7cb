"""Controlled variables found in logged optimal operation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from sosc_pyomo.plants.history.cleaning import omissions
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.base import Result, Section
from sosc_pyomo.results.controlled_variables import linear_form


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DataResult(Result):
    """Controlled variables c = H y that stayed nearly constant in a log.

    Attributes
    ----------
    H
        A row for each controlled variable.
    setpoints, std
        The mean and the standard deviation of c over the data.
    singular_values
        Those of the centred, scaled data, per sample. Each one that stands above the noise is a disturbance.
    objective
        What was minimized, and what `bound` refers to: the variance of the scaled data along H, or with Gy
        the average loss.
    plant
        With Gy, the local model that the data imply, for use with `select`.
    rows_used, rows_left_out
        The number of rows in the fit, and how many were left out for each reason.
    columns_left_out
        Each column that was left out, with the reason.
    """

    H: pd.DataFrame
    setpoints: pd.Series[float]
    std: pd.Series[float]
    singular_values: tuple[float, ...]
    objective: float
    plant: SteadyStatePlant | None
    rows_used: int
    rows_left_out: dict[str, int]
    columns_left_out: dict[str, str]

    @property
    def selected(self) -> tuple[str, ...]:
        """The measurements that were used."""
        return tuple(self.H.columns)

    @property
    def equations(self) -> tuple[str, ...]:
        """Each controlled variable written out."""
        rows = zip(self.H.index, self.H.to_numpy(), strict=True)
        return tuple(f"{name} = {linear_form(row, self.selected)}" for name, row in rows)

    @property
    def _fitted(self) -> str:
        return "these data"

    def _sections(self) -> list[Section]:
        total = self.rows_used + sum(self.rows_left_out.values())
        used = [
            f"Used {self.rows_used} of {total} rows.",
            *omissions(self.rows_left_out, self.columns_left_out),
        ]
        variables = [
            f"{equation}   (setpoint {setpoint:.6g}, standard deviation {std:.3g})"
            for equation, setpoint, std in zip(self.equations, self.setpoints, self.std, strict=True)
        ]
        figures = [f"Singular values: {', '.join(f'{value:.3g}' for value in self.singular_values)}"]
        if self.plant is not None:
            figures.append(f"Average loss on these data: {self.objective:.6g}")
        return ["\n".join(lines) for lines in (used, variables, figures)]

    def _fields(self) -> dict[str, Any]:
        names = ("selected", "H", "equations", "setpoints", "std", "singular_values", "objective")
        counts = ("rows_used", "rows_left_out", "columns_left_out")
        return {name: getattr(self, name) for name in (*names, *counts)}
