"""The cheapest network that keeps every variable observable, as a MILP."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.formulations.sensors._block import SensorBlock
from sosc_pyomo.modeling import dot
from sosc_pyomo.plants.network import SensorNetwork
from sosc_pyomo.plants.rules import Group


def cheapest(
    network: SensorNetwork,
    n: int | None = None,
    *,
    failures: int = 0,
    installed: Iterable[str] = (),
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
) -> SensorBlock:
    """The MILP for the cheapest network that keeps every variable observable.

    Minimize the block's `cost`, or the count if there are no prices, subject to `observable`.

    Parameters
    ----------
    network
        The balances, and the sensors that could be bought.
    n, failures, installed, required, excluded, groups
        As for `design_sensors`.

    Returns
    -------
    SensorBlock
        With `use[name]`, `cost` and `result()`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> network = sp.SensorNetwork(A=[[1, -1, -1]], variables=["in", "out", "purge"], sigma=[1, 2, 0.5], W=1)
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.sensors.cheapest(network)
    >>> m.objective = pyo.Objective(expr=m.block.cost)
    >>> round(sp.solve(m).objective, 3)
    2.0
    """
    return _Cheapest(
        network,
        n,
        objective="error",
        failures=failures,
        installed=installed,
        required=required,
        excluded=excluded,
        groups=groups,
    )


class _Cheapest(SensorBlock):
    method = "cheapest"

    def add_rows(self) -> None:
        price = np.ones(len(self.rows)) if self.goal.price is None else self.goal.price[self.rows]
        self.add_observability()
        self.cost = pyo.Expression(expr=dot(price, self.decisions()))

    def refine(self) -> bool:
        record = self.last_solve
        return record is not None and not record.infeasible and self.cut_off_unobservable()
