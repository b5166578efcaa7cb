"""The response of PI loops on the nonlinear plant."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from sosc_pyomo.results.base import Result, Section, records


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LoopSimulation(Result):
    """Responses to steps in the disturbances at time 0, from the nominal optimum.

    `inputs`, `errors` (setpoint - c), `outputs` and `objective` are indexed by step and time, and are in
    the model's own units. `table` has a row for each step: the `outcome` ("settled", "not settled" or
    "failed"), the loss at the `end`, the largest error and the limits that were `violated` on the way.
    """

    inputs: pd.DataFrame
    errors: pd.DataFrame
    outputs: pd.DataFrame
    objective: "pd.Series[float]"
    table: pd.DataFrame

    def _sections(self) -> list[Section]:
        return ["Steps on the nonlinear plant", self.table]

    def _fields(self) -> dict[str, Any]:
        responses = {
            step: {
                "time": self.objective.xs(step).index.tolist(),
                "objective": self.objective.xs(step).tolist(),
                **{
                    name: getattr(self, name).xs(step).to_dict("list")
                    for name in ("inputs", "errors", "outputs")
                },
            }
            for step in self.objective.index.unique("step")
        }
        return {"table": records(self.table), "responses": responses}
