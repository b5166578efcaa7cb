"""What all sensor network blocks share: the binaries, the observability cuts, and the verified result."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from itertools import islice
from typing import Literal

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._clock import checkpoint
from sosc_pyomo.analysis import estimation
from sosc_pyomo.analysis.network_goal import NetworkGoal
from sosc_pyomo.errors import InfeasibleError, InputError, listing, require_choice, require_count
from sosc_pyomo.formulations._choice import ChoiceBlock
from sosc_pyomo.formulations._verdict import judged_with_model
from sosc_pyomo.modeling.formulation import EXTERNAL_SOLVE, SolveRecord
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Axis, as_names
from sosc_pyomo.plants.network import SensorNetwork
from sosc_pyomo.plants.rules import Group, selection_rules
from sosc_pyomo.results.sensors import SensorResult

_MOST_CUTS_A_ROUND = 20
# A sensor sees a unit move of the flows if it changes by more than this.
_SEES = 1e-8


class SensorBlock(ChoiceBlock):
    """Chooses `n` sensors, or as many as the `budget` buys, that keep every variable observable.

    They must do so after any `failures` of them fail, and with `worst_case` the objective is taken
    after the worst such failure. `installed` sensors count toward n, but cost nothing.

    Parameters
    ----------
    network
        The balances, and the sensors that could be bought.
    n, budget, objective, failures, worst_case, installed, required, excluded, groups
        As for `design_sensors`.

    Attributes
    ----------
    use
        `use[name]` is 1 where the variable has a sensor.
    loss, error
        A formulation adds the one that `objective` names. Minimize it, and then call `result()`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> network = sp.SensorNetwork(A=[[1, -1, -1]], variables=["in", "out", "purge"], sigma=[1, 2, 0.5], W=1)
    >>> len(sp.formulations.sensors.SensorBlock(network, 2).use)
    3
    """

    method = "own"

    def __init__(
        self,
        network: SensorNetwork,
        n: int | None = None,
        *,
        budget: float | None = None,
        objective: Literal["loss", "error", "lexicographic"] = "loss",
        failures: int = 0,
        worst_case: bool = False,
        installed: Iterable[str] = (),
        required: Iterable[str] = (),
        excluded: Iterable[str] = (),
        groups: Iterable[Group] = (),
    ) -> None:
        require_kind(network, SensorNetwork)
        require_choice("objective", objective, ("loss", "error", "lexicographic"))
        failures = max(require_count("failures", failures), int(bool(worst_case)))
        present = network.sensor_positions(installed, "installed")
        required = [*(network.variables[row] for row in present), *as_names(required, "required")]
        barred = network.positions(dict.fromkeys(as_names(excluded, "excluded")), "excluded")
        is_installed = np.isin(np.arange(len(network.variables)), present)
        price = None if network.cost is None else np.where(is_installed, 0.0, network.cost)
        rows = network.positions(network.candidates)
        required_rows = network.sensor_positions(dict.fromkeys(required), "required")
        rules = selection_rules(
            Axis("sensor", network.candidates),
            None if price is None else price[rows],
            budget=budget,
            required=required,
            excluded=[network.variables[row] for row in barred if row in rows],
            groups=groups,
        )
        if n is not None and require_count("n", n) > len(rows):
            raise InputError(f"n = {n} is too many: {len(rows)} variables can be measured.")
        super().__init__(network.candidates, n, rules, None if price is None else price[rows])
        self.goal, self.rows = NetworkGoal(network, objective, failures, bool(worst_case), price), rows
        self.required, self.allowed = required_rows, [row for row in rows if row not in barred]
        self._require_possible()
        self.add_rows()

    def add_rows(self) -> None:
        """Add what ties the objective to `use`."""

    def sensors(self) -> list[int]:
        """The rows of the network that the solution measures."""
        return [self.rows[position] for position in self.chosen()]

    def proved_bound(self, record: SolveRecord, criterion: str) -> float | None:
        """A lower bound on the criterion of every network that the model allows.

        Parameters
        ----------
        record
            How the last solve ended.
        criterion
            The name of what was minimized.

        Returns
        -------
        float or None
            None where the solve proves none.
        """
        stated = self.component(criterion)
        return None if stated is None else record.lower_bound_on(stated)

    def infeasibility(self) -> str:
        after = f" after any {self.goal.failures} failure(s)" if self.goal.failures else ""
        return f"No network that meets the constraints keeps every variable observable{after}."

    def result(self) -> SensorResult:
        """The chosen sensors, checked to be observable, with their loss and error recomputed."""
        sensors, record = self.sensors(), self.last_solve or EXTERNAL_SOLVE
        self.require_rules_hold()
        first = self.goal.criteria[0]
        result = self.goal.result(
            sensors,
            bound=self.proved_bound(record, first),
            gap=record.gap,
            method=self.method,
            solver=record.solver,
            seconds=record.seconds,
        )
        if (stated := self.component(first)) is None:
            return result
        bound = partial(self.proved_bound, criterion=first)
        return judged_with_model(result, getattr(result, first), stated, self.last_solve, bound)

    def add_observability(self) -> None:
        """Begin `observable`: a move of the variables must be seen by one sensor more than may fail.

        There is a row for every such move, so only a few are stated, and the rest when they are broken.
        """
        network, p = self.goal.network, self.goal.network.degrees_of_freedom
        self.observable = pyo.ConstraintList()
        self._witnesses: set[tuple[int, ...]] = set()
        self.observable.add(sum(self.decisions()) >= p + self.goal.failures)
        basis = estimation.independent_first(network, self.allowed, p)
        for left_out in basis[:100]:
            checkpoint()
            self._add_cut([row for row in basis if row != left_out])

    def cut_off_unobservable(self) -> bool:
        """Add the rows of `observable` that the solution breaks, and say whether there were any."""
        sensors = self.sensors()
        failing = estimation.fatal_failures(self.goal.network, sensors, self.goal.failures)
        fatal = list(islice(failing, _MOST_CUTS_A_ROUND))
        for lost in fatal:
            self._add_cut([row for row in sensors if row not in lost])
        return bool(fatal)

    def _flaw(self) -> str | None:
        if self.component("observable") is None:
            return None
        failing = estimation.fatal_failures(self.goal.network, self.sensors(), self.goal.failures)
        return None if next(failing, None) is None else "Its last network leaves a variable unobservable."

    def _add_cut(self, blind: list[int]) -> None:
        """Grow a set of sensors that miss some move as far as it goes; one of the others is needed."""
        network = self.goal.network
        grown = estimation.independent_first(network, [*blind, *self.allowed], network.degrees_of_freedom - 1)
        move = estimation.split_space(network, grown)[1][:, 0]
        witnesses = tuple(
            np.flatnonzero(np.abs(estimation.directions(network, self.rows) @ move) > _SEES).tolist()
        )
        if witnesses not in self._witnesses:
            self._witnesses.add(witnesses)
            self.observable.add(sum(self.decisions()[k] for k in witnesses) >= 1 + self.goal.failures)

    def _require_possible(self) -> None:
        network, failures = self.goal.network, self.goal.failures
        lost = next(estimation.fatal_failures(network, self.allowed, failures), None)
        if lost is not None:
            seen = estimation.observable(network, [row for row in self.allowed if row not in lost])
            when = f" once {listing(network.variables[row] for row in lost)} fails" if lost else ""
            raise InfeasibleError(
                f"No budget would do: even with every allowed sensor, "
                f"{listing(np.array(network.variables)[~seen], 20)} cannot be seen{when}."
            )
        if self.count is not None and self.count < network.degrees_of_freedom + failures:
            raise InfeasibleError(
                f"n = {self.count} is too few: {network.degrees_of_freedom} degrees of freedom and "
                f"{failures} failure(s) need at least {network.degrees_of_freedom + failures} sensors."
            )
