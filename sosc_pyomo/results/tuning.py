"""Results that are PI loops on controlled variables."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.labelled import Array, cv_names
from sosc_pyomo.plants.pi_controller import PIController
from sosc_pyomo.plants.state_space import StateSpace
from sosc_pyomo.results.base import Result, Section, records
from sosc_pyomo.results.controlled_variables import linear_form
from sosc_pyomo.results.feedback import NORM_TITLES, LoopResult

_LAWS = {"parallel": "u = kp e + ki integral(e)", "ideal": "u = kp (e + integral(e) / integral_time)"}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TuningResult(LoopResult):
    """PI loops, each of which moves one input to hold one row of c = H y.

    `plant` is the model that `norm` is for: with the selected measurements, any sensor lag, and sampled
    if the loops are. `closed_loop` is the weighted system of that norm. `loss` is the average
    steady-state loss of H, and `setpoints` H times the nominal measurements, where those are known.
    """

    plant: DynamicPlant
    controller: PIController
    closed_loop: StateSpace
    form: str
    effort: Array
    integral_effort: Array
    loss: float | None
    setpoints: "pd.Series[float] | None"
    sensor_lag: float
    _digits: int

    @property
    def selected(self) -> tuple[str, ...]:
        return self.controller.measurements

    @property
    def H(self) -> pd.DataFrame:
        """A row for each controlled variable, and a column for each measurement."""
        names = cv_names(self.plant.nu)
        return pd.DataFrame(self.controller.H.copy(), names, list(self.selected))

    @property
    def loops(self) -> pd.DataFrame:
        """The settings of each loop. A reverse-acting controller lowers its input when c rises."""
        loops = self.controller
        settings = {
            "input": list(loops.inputs),
            "kp": loops.kp,
            "ki": loops.ki,
            "integral_time": loops.integral_time,
            "action": ["reverse" if gain > 0 else "direct" for gain in loops.kp + loops.ki],
        }
        table = pd.DataFrame(settings, self.H.index.rename("holds"))
        return table if self.setpoints is None else table.assign(setpoint=self.setpoints)

    @property
    def equations(self) -> tuple[str, ...]:
        rows = enumerate(self.controller.H, 1)
        return tuple(f"c{number} = {linear_form(row, self.selected, self._digits)}" for number, row in rows)

    @property
    def law(self) -> str:
        """The control law in words, with its sign."""
        sampled = (
            f"; sampled every {self.plant.dt:g}, integral(e) = dt * sum of earlier e" if self.plant.dt else ""
        )
        return f"{_LAWS[self.form]}, with e = setpoint - c{sampled}"

    def to_control(self) -> Any:
        """The loops as a python-control system from y to u, for positive feedback."""
        return self.controller.state_space().to_control()

    def _sections(self) -> list[Section]:
        table = self.loops.drop(columns="ki") if self.form == "ideal" else self.loops
        if self.setpoints is not None:
            table = table.assign(setpoint=[f"{value:.{self._digits + 2}g}" for value in self.setpoints])
        loss = "" if self.loss is None else f"\nAverage loss: {self.loss:.6g}"
        return ["\n".join(self.equations), self.law, table, self._summary() + loss]

    def _fields(self) -> dict[str, Any]:
        names = (
            "selected",
            "H",
            "equations",
            "form",
            "law",
            "loss",
            "effort",
            "integral_effort",
            "sensor_lag",
        )
        fields = {name: getattr(self, name) for name in names}
        return fields | {"loops": records(self.loops), "dt": self.plant.dt} | super()._fields()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FrontResult(Result):
    """Designs that trade steady-state loss for a lower norm, by rising loss. None beats another in both.

    `loss_weights` holds the weight that gave each of the `results`; it is infinite for the least loss.
    """

    results: tuple[TuningResult, ...]
    loss_weights: tuple[float, ...]

    @property
    def table(self) -> pd.DataFrame:
        rows = [(weight, r.loss, r.norm) for weight, r in zip(self.loss_weights, self.results, strict=True)]
        return pd.DataFrame(rows, columns=["loss_weight", "loss", "norm"]).rename_axis("design")

    def _sections(self) -> list[Section]:
        return [f"{NORM_TITLES[self.results[0].kind]} against the average loss", self.table]

    def _fields(self) -> dict[str, Any]:
        return {"table": records(self.table), "results": [result.to_dict() for result in self.results]}
