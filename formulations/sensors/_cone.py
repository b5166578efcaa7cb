"""Sensor network design as an exact MISOCP (compare Sagnol and Harman 2015)."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.formulations.sensors._scenarios import ScenarioBlock
from sosc_pyomo.modeling import dot
from sosc_pyomo.modeling.formulation import SolveRecord
from sosc_pyomo.plants.labelled import Array

_MARGIN = 1.002


class ConeBlock(ScenarioBlock):
    """By the Gauss-Markov theorem, trace(K' (C' Q C)^-1 K) is the least

        sum_j t_j   subject to   sum_j a_j h_j' = K,   |h_j|^2 <= t_j use_j,

    where a_j is row j of C over sigma_j. A network of value U has no |h_jk| above sqrt(U), which gives
    big-M rows for as long as a greedy network vouches for U. The arguments are those of `sp.design_sensors`.
    """

    method = "cone"
    _is_bounded = True

    def add_scenario_rows(self, scenario: Any, name: str, rows: Array, K: Array, use: list[Any]) -> Any:
        # With orthonormal columns of `rows`, the equations are well scaled.
        rows, T = np.linalg.qr(rows)
        K = np.linalg.solve(T.T, K)
        sensors, columns = range(len(rows)), range(K.shape[1])
        scenario.h = h = pyo.Var(sensors, columns)
        scenario.t = t = pyo.Var(sensors, domain=pyo.NonNegativeReals)
        scenario.unbiased = pyo.Constraint(
            range(len(K)),
            columns,
            rule=lambda _, i, k: dot(rows[:, i], [h[j, k] for j in sensors]) == float(K[i, k]),
        )
        scenario.cone = pyo.Constraint(
            sensors, rule=lambda _, j: sum(h[j, k] ** 2 for k in columns) <= t[j] * use[j]
        )
        if self._has_M(name):
            scenario.switch = pyo.Constraint(
                sensors, columns, (1, -1), rule=lambda _, j, k, sign: sign * h[j, k] <= _MARGIN**0.5 * use[j]
            )
        return sum(t.values())

    def refine(self) -> bool:
        record, first = self.last_solve, self.goal.criteria[0]
        if record is not None and self._has_M(first):
            if not record.infeasible and super().refine():
                return True
            if not record.infeasible and self.level[first].value <= _MARGIN:
                return False
            # The user's constraints rule out the greedy network, so nothing vouches for M.
            self._is_bounded = False
            for scenario in self.scenario.values():
                scenario.del_component("switch")
            return True
        return super().refine()

    def proved_bound(self, record: SolveRecord, criterion: str) -> float | None:
        bound = super().proved_bound(record, criterion)
        return min(bound, _MARGIN * self.unit[criterion]) if bound and self._has_M(criterion) else bound

    def is_exact(self) -> bool:
        record, first = self.last_solve, self.goal.criteria[0]
        is_minimized = record is not None and record.lower_bound_on(self.component(first)) is not None
        keeps_optimum = not self._has_M(first) or (is_minimized and self.level[first].value <= _MARGIN)
        return keeps_optimum and super().is_exact()

    def _has_M(self, name: str) -> bool:
        return self._is_bounded and self.start is not None and name == self.goal.criteria[0]
