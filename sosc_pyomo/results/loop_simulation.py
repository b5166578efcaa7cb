"""The response of PI loops on the nonlinear plant."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from sosc_pyomo.results.base import Result, Section, records
from sosc_pyomo.results.feedback_pi import TuningResult


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LoopSimulation(Result):
    """Responses to steps in the disturbances at time 0, from the nominal optimum.

    Attributes
    ----------
    inputs, errors, outputs, objective
        Indexed by step and time, in the model's own units. An error is the setpoint less c.
    table
        A row for each step: the `outcome` ("settled", "not settled" or "failed"), the `end` time, the `loss`,
        the largest error and the limits that were `violated` on the way. A settled run's loss is that at
        rest, even if it gets there after `end`. Any other's is that at `end`.
    tuning
        The design of the loops, where they came from `tune`.
    in_charge
        With selectors, the controller that moves each input: the input's own name for its loop, or else the
        limit.
    """

    inputs: pd.DataFrame
    errors: pd.DataFrame
    outputs: pd.DataFrame
    objective: pd.Series[float]
    table: pd.DataFrame
    tuning: TuningResult | None = None
    in_charge: pd.DataFrame | None = None

    def _sections(self) -> list[Section]:
        loops = (
            []
            if self.tuning is None
            else [*self.tuning._sections(), *(f"Note: {note}" for note in self.tuning.notes)]
        )
        return [*loops, "Steps on the nonlinear plant", self.table]

    def _fields(self) -> dict[str, Any]:
        responses = {
            step: {
                "time": self.objective.xs(step).index.tolist(),
                "objective": self.objective.xs(step).tolist(),
                **{
                    name: getattr(self, name).xs(step).to_dict("list")
                    for name in ("inputs", "errors", "outputs", "in_charge")
                    if getattr(self, name) is not None
                },
            }
            for step in self.objective.index.unique("step")
        }
        tuning = {} if self.tuning is None else {"tuning": self.tuning.to_dict()}
        return {"table": records(self.table), "responses": responses} | tuning
