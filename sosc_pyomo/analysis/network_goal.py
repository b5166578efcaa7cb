"""What a sensor network is judged by, and its result recomputed from the network's own data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sosc_pyomo._clock import to_the_end
from sosc_pyomo.analysis import estimation
from sosc_pyomo.analysis.estimation import Sensors
from sosc_pyomo.analysis.thinning import thinned
from sosc_pyomo.analysis.verify import checked_bound
from sosc_pyomo.errors import SolverError, listing
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.network import SensorNetwork
from sosc_pyomo.plants.rules import Rule
from sosc_pyomo.results.base import prove
from sosc_pyomo.results.sensors import SensorResult


@dataclass(frozen=True, eq=False)
class NetworkGoal:
    """The objective and the failures to survive. `price` is by variable, and zero for installed sensors."""

    network: SensorNetwork
    objective: str
    failures: int
    worst_case: bool
    price: Array | None

    @property
    def criteria(self) -> tuple[str, ...]:
        return ("loss", "error") if self.objective == "lexicographic" else (self.objective,)

    def lost(self, criterion: str) -> int:
        """After how many failures this criterion is taken. A tie-breaking one is taken after none."""
        return self.failures if self.worst_case and criterion == self.criteria[0] else 0

    @to_the_end()
    def value(self, sensors: Sensors, criterion: str) -> float:
        if not estimation.survives(self.network, sensors, self.failures):
            return np.inf
        K = estimation.weight_factor(self.network, criterion)
        return estimation.worst_after(self.network, sensors, K, self.lost(criterion))[0]

    @to_the_end()
    def result(
        self, sensors: Sensors, *, bound: float | None, gap: float, method: str, solver: str, seconds: float
    ) -> SensorResult:
        """Verify that these sensors survive the failures, and recompute everything that is said of them."""
        network, first = self.network, self.criteria[0]
        names = [network.variables[row] for row in sensors]
        if not estimation.survives(network, sensors, self.failures):
            raise SolverError(
                f"{solver} chose {listing(names) or 'nothing'}, which leaves a variable unobservable."
            )
        has_weight = network.R is not None and (network.C.T @ network.R).any()
        reported = ("loss", "error") if has_weight else ("error",)
        factors = {name: estimation.weight_factor(network, name) for name in reported}
        nominal = {name: estimation.after_each_failure(network, sensors, K) for name, K in factors.items()}
        values = {name: value for name, (value, _) in nominal.items()}
        worst: tuple[int, ...] = (sensors[int(np.argmax(nominal[first][1]))],)
        if self.worst_case:
            values[first], worst = estimation.worst_after(network, sensors, factors[first], self.failures)
        bound, notes = checked_bound(values[first], bound)
        return SensorResult(
            **prove(values[first], bound, gap=gap),
            selected=tuple(names),
            loss=values.get("loss"),
            error=values["error"],
            nominal_loss=nominal["loss"][0] if has_weight else None,
            cost=None if self.price is None else float(self.price[list(sensors)].sum()),
            worst_failure=tuple(network.variables[row] for row in worst),
            after_failure=pd.Series(nominal[first][1], names),
            std=pd.Series(
                np.linalg.norm(network.C @ estimation.estimator(network, sensors), axis=1),
                list(network.variables),
            ),
            objective=self.objective,
            failures=self.failures,
            worst_case=self.worst_case,
            method=method,
            solver=solver,
            seconds=seconds,
            notes=notes,
        )

    def greedy(self, n: int | None, rules: Sequence[Rule]) -> list[int] | None:
        """From all sensors, drop the least useful for its price until the rules hold; None if stuck."""
        K = estimation.weight_factor(self.network, self.criteria[0])
        found = thinned(self.network, K, self.failures, n, rules)
        # Under a tight budget, only the prices can count.
        return found or (thinned(self.network, None, self.failures, n, rules) if rules else None)
