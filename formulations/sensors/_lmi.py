"""Sensor network design as LMIs with binaries (Nabil 2014, (3.19), (4.6) and (4.8))."""

from __future__ import annotations

from typing import Any

from sosc_pyomo.formulations._information_lmi import add_criterion_lmi
from sosc_pyomo.formulations.sensors._scenarios import ScenarioBlock
from sosc_pyomo.plants.labelled import Array


class LmiBlock(ScenarioBlock):
    """The mixed-integer SDP for the best sensor network.

    trace(Y) subject to [[Y, K'], [K, C' Q C]] >= 0, with Q = diag(use / sigma^2), for each scenario.

    No solver can hold the source's strict inequalities C' Q_j C > 0, so the rows of `observable`,
    which say the same of binaries, take their place. The arguments are those of `sp.design_sensors`.

    Parameters
    ----------
    network
        The balances, and the sensors that could be bought.
    n, budget, objective, failures, worst_case, installed, required, excluded, groups
        As for `design_sensors`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> network = sp.SensorNetwork(A=[[1, -1, -1]], variables=["in", "out", "purge"], sigma=[1, 2, 0.5], W=1)
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.sensors.lmi(network, 2)
    >>> m.objective = pyo.Objective(expr=m.block.loss)
    >>> round(sp.solve(m).objective, 3)
    1.25
    """

    method = "lmi"

    def add_scenario_rows(self, scenario: Any, name: str, rows: Array, K: Array, use: list[Any]) -> Any:
        return add_criterion_lmi(scenario, rows, rows[:0], K, use, "trace")
