"""Sensor network design as an exact MISOCP (compare Sagnol and Harman 2015)."""

from __future__ import annotations

from math import inf
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.formulations.sensors._scenarios import ScenarioBlock
from sosc_pyomo.modeling import dot
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.modeling.cutoff import Cutoff
from sosc_pyomo.plants.labelled import Array

_MARGIN, _LARGEST_M = 1.002, 30.0


class ConeBlock(ScenarioBlock):
    """The MISOCP for the best sensor network.

    By the Gauss-Markov theorem, trace(K' (C' Q C)^-1 K) is the least

        sum_j t_j   subject to   sum_j a_j h_j' = K,   |h_j|^2 <= t_j use_j,

    where a_j is row j of C over sigma_j. A network of value U has no |h_jk| above sqrt(U), which gives the
    big-M rows `switch`. The arguments are those of `sp.design_sensors`.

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
    >>> m.block = sp.formulations.sensors.cone(network, 2)
    >>> m.objective = pyo.Objective(expr=m.block.loss)
    >>> round(sp.solve(m).objective, 3)
    1.25
    """

    method = "cone"

    def add_scenario_rows(self, scenario: Any, name: str, rows: Array, K: Array, use: list[Any]) -> Any:
        # With orthonormal columns of `rows`, the equations are well scaled.
        rows, T = np.linalg.qr(rows)
        K = np.linalg.solve(T.T, K)
        sensors, columns = range(len(rows)), range(K.shape[1])
        scenario.h = h = pyo.Var(sensors, columns)
        scenario.t = t = pyo.Var(sensors, domain=pyo.NonNegativeReals)
        scenario.unbiased = constraints(
            {
                (i, k): dot(rows[:, i], [h[j, k] for j in sensors]) == float(K[i, k])
                for i, k in np.ndindex(K.shape)
            }
        )
        scenario.cone = constraints({j: sum(h[j, k] ** 2 for k in columns) <= t[j] * use[j] for j in sensors})
        if self.start is not None and name == self.goal.criteria[0]:
            if self.component("proof") is None:
                self.proof = _ProofOfM()
            M = self.proof.M
            scenario.switch = constraints(
                {(j, k, sign): sign * h[j, k] <= M * use[j] for j, k in h for sign in (1, -1)}
            )
            if self.proof.reach == inf:
                scenario.switch.deactivate()
        return sum(t.values())


class _ProofOfM(Cutoff):
    """M is the root of the reach, which starts at the greedy network's level. The cones need no M."""

    def __init__(self) -> None:
        super().__init__()
        self.reach = _MARGIN
        self.M = pyo.Param(initialize=_MARGIN**0.5, mutable=True)

    @property
    def quantity(self) -> Any:
        block = self.parent_block()
        return block.level[block.goal.criteria[0]]

    def widen(self, ceiling: float, *, has_solution: bool) -> bool:
        self.reach = _MARGIN * ceiling if ceiling < _LARGEST_M**2 else inf
        if self.reach < inf:
            self.M.set_value(self.reach**0.5)
        else:
            for scenario in self.parent_block().scenario.values():
                if scenario.component("switch") is not None:
                    scenario.switch.deactivate()
        return True
