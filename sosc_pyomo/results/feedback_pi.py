"""Results that are PI loops on controlled variables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from sosc_pyomo.plants.labelled import Array, cv_names
from sosc_pyomo.plants.pi_controller import PIController
from sosc_pyomo.plants.sensed import LoopPlant, SensedPlant
from sosc_pyomo.plants.state_space import StateSpace
from sosc_pyomo.results.base import Result, Section, records
from sosc_pyomo.results.control_structure import ControlStructure
from sosc_pyomo.results.controlled_variables import linear_form
from sosc_pyomo.results.feedback import NORM_TITLES, LoopResult

MARGINS = ("gain_margin", "phase_margin", "delay_margin")
_LAWS = {"parallel": "u = kp e + ki integral(e)", "ideal": "u = kp (e + integral(e) / integral_time)"}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TuningResult(LoopResult):
    """PI loops, each of which moves one input to hold one row of c = H y.

    Attributes
    ----------
    controller, form
        The settings with H, and the form in which they were tuned.
    setpoints, loss
        H times the nominal measurements, and the average steady-state loss of H, where those are known.
    objective
        "load", "norm", or None for given settings.
    Ms, Mt
        The peaks of the sensitivity and of its complement at the inputs, in the units that make them least.
    sensor_peak
        Errors of 1 / sensor_peak in the sensors can destabilize the loops.
    margins
        Each loop's, with the others closed, and the SIMC settings where that rule applies.
    iae, load_cost
        The integrated absolute error of each loop after a unit step in each input, and the J that "load"
        makes of them.
    plant, sensor_lag
        The plant on the selected measurements, and their lag. If the plant has no delay, it has that lag in
        it, and is sampled if the loops are.
    closed_loop, poles
        The weighted system whose `norm` is given, and its poles. These two hold Pade approximations of any
        delays. All other figures are for the exact ones.
    effort, integral_effort
        The weights in that system on the inputs and on their integral parts.
    norm, kind
        The closed loop's norm, recomputed on the full plant, and which norm it is.
    certificate
        An LMI's upper bound on the norm, where this very design came from an LMI on the full plant.
    method
        How the design was found.
    control_structure, overrides
        The control structure, if one was tuned, and the settings and margins of each selector's controller.
    """

    plant: LoopPlant
    controller: PIController
    closed_loop: StateSpace
    form: str
    effort: Array
    integral_effort: Array
    loss: float | None
    setpoints: pd.Series[float] | None
    sensor_lag: float
    Ms: float
    Mt: float
    sensor_peak: float
    margins: pd.DataFrame
    iae: pd.DataFrame
    load_cost: float
    objective: str | None = None
    control_structure: ControlStructure | None = None
    overrides: pd.DataFrame | None = None
    _digits: int
    _sensed: SensedPlant

    @property
    def selected(self) -> tuple[str, ...]:
        """The measurements that the loops use."""
        return self.controller.measurements

    @property
    def H(self) -> pd.DataFrame:
        """A row for each controlled variable, and a column for each measurement."""
        names = cv_names(len(self.controller.inputs))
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
        """Each controlled variable written out."""
        rows = enumerate(self.controller.H, 1)
        return tuple(f"c{number} = {linear_form(row, self.selected, self._digits)}" for number, row in rows)

    @property
    def law(self) -> str:
        """The control law in words, with its sign."""
        dt = self.controller.dt
        sampled = f"; sampled every {dt:g}, integral(e) = dt * sum of earlier e" if dt else ""
        return f"{_LAWS[self.form]}, with e = setpoint - c{sampled}"

    def to_control(self) -> Any:
        """The loops as a python-control system from y to u, for positive feedback."""
        return self.controller.state_space().to_control()

    def _sections(self) -> list[Section]:
        table = (
            self.loops.drop(columns="ki") if self.form == "ideal" and self.controller.kp.all() else self.loops
        )
        if self.setpoints is not None:
            table = table.assign(setpoint=[f"{value:.{self._digits + 2}g}" for value in self.setpoints])
        margins = self.margins.dropna(axis=1, how="all").map(lambda value: float(f"{value:.3g}"))
        lines = [self._robustness, f"Load cost J: {self.load_cost:.4g}"]
        if self.objective != "load" and self._sensed.is_rational:
            lines.append(self._summary())
        lines += [] if self.loss is None else [f"Average loss: {self.loss:.6g}"]
        overrides = [] if self.overrides is None or self.overrides.empty else [self._override_table]
        return ["\n".join(self.equations), self.law, table, margins, *overrides, "\n".join(lines)]

    @property
    def _robustness(self) -> str:
        exact = " with the exact delay" if self._sensed.has_delay else ""
        return f"Stable{exact}, with Ms = {self.Ms:.3g} and Mt = {self.Mt:.3g}"

    @property
    def _override_table(self) -> pd.DataFrame:
        assert self.overrides is not None
        rounded = {
            name: self.overrides[name].map(lambda value: float(f"{value:.3g}")) for name in ("Ms", *MARGINS)
        }
        return self.overrides.assign(**rounded).drop(columns=["Mt", "setpoint"])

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
        fields = {
            name: getattr(self, name)
            for name in (*names, "objective", "Ms", "Mt", "sensor_peak", "load_cost", "iae")
        }
        tables = {name: getattr(self, name) for name in ("loops", "margins", "overrides")}
        fields |= {name: records(table) for name, table in tables.items() if table is not None}
        return fields | {"dt": self.controller.dt} | super()._fields()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FrontResult(Result):
    """Designs that trade steady-state loss for a lower norm.

    Attributes
    ----------
    results
        The designs, by rising loss. None beats another in both loss and norm.
    loss_weights
        The weight that gave each design. It is infinite for the least loss.
    """

    results: tuple[TuningResult, ...]
    loss_weights: tuple[float, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each design."""
        rows = [(weight, r.loss, r.norm) for weight, r in zip(self.loss_weights, self.results, strict=True)]
        return pd.DataFrame(rows, columns=["loss_weight", "loss", "norm"]).rename_axis("design")

    def _sections(self) -> list[Section]:
        return [f"{NORM_TITLES[self.results[0].kind]} against the average loss", self.table]

    def _fields(self) -> dict[str, Any]:
        return {"table": records(self.table), "results": [result.to_dict() for result in self.results]}
