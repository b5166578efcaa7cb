"""Sensor network design as LMIs with binaries (Nabil 2014, (3.19), (4.6) and (4.8))."""

from typing import Any

from sosc_pyomo.formulations._information_lmi import add_criterion_lmi
from sosc_pyomo.formulations.sensors._scenarios import ScenarioBlock
from sosc_pyomo.plants.labelled import Array


class LmiBlock(ScenarioBlock):
    """trace(Y) subject to [[Y, K'], [K, C' Q C]] >= 0, with Q = diag(use / sigma^2), for each scenario.

    No solver can hold the source's strict inequalities C' Q_j C > 0, so the rows of `observable`,
    which say the same of binaries, take their place. The arguments are those of `sp.design_sensors`.
    """

    method = "lmi"

    def add_scenario_rows(self, scenario: Any, name: str, rows: Array, K: Array, use: list[Any]) -> Any:
        return add_criterion_lmi(scenario, rows, rows[:0], K, use, "trace")
