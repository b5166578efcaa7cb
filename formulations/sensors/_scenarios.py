"""Blocks that state the objective once for each failure scenario, and add scenarios as they are needed."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis import estimation
from sosc_pyomo.formulations.sensors._block import SensorBlock
from sosc_pyomo.modeling import dot
from sosc_pyomo.modeling.own_parts import rows_with
from sosc_pyomo.plants.labelled import Array

# A solution's objective may fall short of its true one by this share before a row is added to correct it.
_SHORTFALL = 3e-7
# The share by which a solver's criterion may fall short of the recomputed one.
_CRITERION_ERROR = 1e-6
# The share by which a row may be broken.
_ROW_ERROR = 1e-5


class ScenarioBlock(SensorBlock):
    """`level[name]` is the criterion in units of `unit[name]`, and is at least that of every `scenario`."""

    _only_relaxes = True

    def add_scenario_rows(self, scenario: Any, name: str, rows: Array, K: Array, use: list[Any]) -> Any:
        """State trace(K' (sum_j use_j a_j a_j')^-1 K) on a block.

        Parameters
        ----------
        scenario
            The block that gets the rows.
        name
            The criterion's name.
        rows, K, use
            The a_j, the weight and the binaries.

        Returns
        -------
        Pyomo expression
            It is at least that trace.
        """

    def add_rows(self) -> None:
        goal = self.goal
        self.start = goal.greedy(self.count, self.requirements)
        self.unit = {name: goal.value(self.start or self.allowed, name) for name in goal.criteria}
        self.add_observability()
        self.level = pyo.Var(goal.criteria, domain=pyo.NonNegativeReals)
        self.scenario = pyo.Block(pyo.Any)
        self.tangent = pyo.ConstraintList()
        self._corrected: set[tuple[Any, ...]] = set()
        for name in goal.criteria:
            self.add_component(name, pyo.Expression(expr=self.unit[name] * self.level[name]))
            self._add_scenario(name, self._worst(self.start or self.allowed, name)[1])

    def refine(self) -> bool:
        record = self.last_solve
        if record is None or record.infeasible:
            return False
        if self.cut_off_unobservable():
            return True
        corrections = [self._correct(name) for name in self.goal.criteria]
        return any(corrections)

    def is_exact(self) -> bool:
        sensors = self.sensors()
        return all(
            self.goal.value(sensors, name) <= pyo.value(self.component(name)) * (1 + _CRITERION_ERROR)
            for name in self.goal.criteria
        )

    def _flaw(self) -> str | None:
        """Where scenarios are still missing, the criteria take their true values, which may break a row."""
        if (flaw := super()._flaw()) is not None or self.is_exact():
            return flaw
        for name in self.goal.criteria:
            true = self.goal.value(self.sensors(), name) / self.unit[name]
            self.level[name].set_value(max(true, self.level[name].value or 0.0), skip_validation=True)
        own = [*self.tangent.values(), *(scenario.counts for scenario in self.scenario.values())]
        for row in rows_with(set(map(id, self.level.values())), self.model(), own):
            if row.ctype is pyo.Constraint and _is_broken(row):
                return f"The true loss or error of its last network breaks {row.name}."
        return None

    def _worst(self, sensors: list[int], name: str) -> tuple[float, tuple[int, ...]]:
        return estimation.worst_after(self.goal.network, sensors, self._factor(name), self.goal.lost(name))

    def _factor(self, name: str) -> Array:
        return np.asarray(estimation.weight_factor(self.goal.network, name) / np.sqrt(self.unit[name]))

    def _key(self, name: str, lost: tuple[int, ...]) -> str:
        return f"{name} without {' '.join(self.goal.network.variables[row] for row in lost) or 'failures'}"

    def _add_scenario(self, name: str, lost: tuple[int, ...]) -> None:
        network, scenario = self.goal.network, self.scenario[self._key(name, lost)]
        working = [k for k, row in enumerate(self.rows) if row not in lost]
        rows = (network.C / network.sigma[:, None])[np.array(self.rows)[working]]
        use = [self.decisions()[k] for k in working]
        value = self.add_scenario_rows(scenario, name, rows, self._factor(name), use)
        scenario.counts = pyo.Constraint(expr=value <= self.level[name])

    def _correct(self, name: str) -> bool:
        """Add the scenario that the solution overlooks, or a tangent where tolerances have let it cheat."""
        network, sensors = self.goal.network, self.sensors()
        value, lost = self._worst(sensors, name)
        if self.level[name].value >= value * (1 - _SHORTFALL):
            return False
        if self._key(name, lost) not in self.scenario:
            self._add_scenario(name, lost)
            return True
        if (name, *sensors) in self._corrected:
            return False
        self._corrected.add((name, *sensors))
        gain = estimation.estimator(network, [row for row in sensors if row not in lost])
        responses = (network.C / network.sigma[:, None])[self.rows] @ gain @ (gain.T @ self._factor(name))
        # The criterion is never negative, so a slope above 2 value can be cut down to that.
        slopes = np.minimum(np.square(responses).sum(axis=1), 2 * value) * ~np.isin(self.rows, lost)
        self.tangent.add(self.level[name] >= 2 * value - dot(slopes, self.decisions()))
        return True


def _is_broken(row: Any) -> bool:
    return bool(
        row.slack() < -_ROW_ERROR * max(abs(value or 0.0) for value in (row.lb, row.ub, pyo.value(row.body)))
    )
