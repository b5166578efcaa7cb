"""The record of a simulated inferential control loop."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from sosc_pyomo.results.base import Result, Section


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class InferentialSimulation(Result):
    """A run of an inferential controller. Each table has a row for each time.

    Attributes
    ----------
    outputs, estimates
        The true outputs, and the filter's estimates of them.
    setpoints
        What was asked of the outputs.
    inputs
        What the controller commanded.
    """

    outputs: pd.DataFrame
    estimates: pd.DataFrame
    setpoints: pd.DataFrame
    inputs: pd.DataFrame

    @property
    def rms(self) -> "pd.Series[float]":
        """The root mean square of each output's error."""
        return ((self.outputs - self.setpoints) ** 2).mean() ** 0.5

    @property
    def offset(self) -> "pd.Series[float]":
        """Each output's error at the last step."""
        return (self.outputs - self.setpoints).iloc[-1].rename("offset")

    def _sections(self) -> list[Section]:
        peak = (self.outputs - self.setpoints).abs().max()
        return [pd.DataFrame({"rms": self.rms, "peak": peak, "offset": self.offset}).rename_axis("output")]

    def _fields(self) -> dict[str, Any]:
        names = ("outputs", "estimates", "setpoints", "inputs")
        series = {name: getattr(self, name).to_dict(orient="list") for name in names}
        return {"rms": self.rms, "offset": self.offset, "time": self.outputs.index.to_numpy()} | series

    def _verdict(self) -> str:
        run = f"{len(self.outputs)} steps of {self.solver}, {self.seconds:.3g} s"
        return "\n".join([run, *(f"Note: {note}" for note in self.notes)])
