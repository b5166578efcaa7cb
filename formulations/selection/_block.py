"""What all selection blocks share: the binaries, the practical constraints, and the verified result."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.loss import typical_loss
from sosc_pyomo.analysis.verify import verified
from sosc_pyomo.errors import InputError, SolverError, require_count
from sosc_pyomo.formulations._scaling import dot
from sosc_pyomo.modeling.formulation import Formulation, SolveRecord
from sosc_pyomo.modeling.information import InformationCriterion
from sosc_pyomo.plants.labelled import Array, Axis
from sosc_pyomo.plants.rules import Group, selection_rules
from sosc_pyomo.plants.steady_state import SteadyStatePlant, require_plant
from sosc_pyomo.results.base import DEFAULT_GAP
from sosc_pyomo.results.controlled_variables import SelectionResult


class SelectionBlock(Formulation):
    """`use[name]` is 1 for a chosen measurement, and `loss` is in the cost's unit.

    `size` requires exactly `n` measurements, and `rules` holds the budget, the required and excluded
    measurements, and the groups. A subclass adds `loss` and the rows that tie it to `use`.
    """

    kind = "average"
    method: str

    def __init__(
        self,
        plant: SteadyStatePlant,
        n: int | None = None,
        *,
        budget: float | None = None,
        required: Iterable[str] = (),
        excluded: Iterable[str] = (),
        groups: Iterable[Group] = (),
    ) -> None:
        super().__init__()
        self.plant = require_plant(plant)
        candidates = Axis("measurement", plant.measurements)
        self.requirements = selection_rules(
            candidates, plant.cost, budget=budget, required=required, excluded=excluded, groups=groups
        )
        self.use = pyo.Var(plant.measurements, domain=pyo.Binary)
        use = self.decisions()
        if n is not None:
            self.n = pyo.Param(initialize=require_size(plant, n), mutable=True)
            self.size = pyo.Constraint(expr=pyo.quicksum(use) == self.n)
        self.rules = pyo.Constraint(pyo.Any)
        for rule in self.requirements:
            if rule.coefficients.any():
                self.rules[rule.text] = (rule.lower, dot(rule.coefficients, use), rule.upper)

    def decisions(self) -> list[Any]:
        return list(self.use.values())

    def chosen(self) -> list[int]:
        """The rows of the plant that the solution uses."""
        values = [use.value for use in self.decisions()]
        if values.count(None) == len(values):
            raise InputError("The block has no solution yet. Solve its model first, as with sp.solve(model).")
        if any(value and abs(value - round(value)) > 1e-4 for value in values):
            raise SolverError("The solution has fractional `use`. Use a solver that takes integer variables.")
        return [row for row, value in enumerate(values) if value and value > 0.5]

    def broken_row(self) -> str | None:
        """The name of an active `size` or `rules` row that the solution breaks."""
        for row in [*self.rules.values(), *([self.size] if hasattr(self, "size") else [])]:
            lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
            total = pyo.value(body, exception=False) if row.active else None
            if total is not None and not (
                (lower is None or total >= lower - 1e-6) and (upper is None or total <= upper + 1e-6)
            ):
                return str(row.name)
        return None

    def proved_bound(self, record: SolveRecord) -> float | None:
        """A lower bound on the loss of every subset that the model's constraints allow."""
        return record.lower_bound_on(self.loss)

    def combination(self) -> Array | None:
        """The solved H on the chosen measurements, or None where it is simply the best one."""
        return None

    def remarks(self) -> tuple[str, ...]:
        return ()

    def infeasibility(self) -> str:
        return "No subset that meets the constraints responds to every input, as an invertible H Gy needs."

    def result(self) -> SelectionResult:
        """The chosen measurements with their best H, and the loss recomputed from the plant.

        It is "optimal" only after `sp.solve` has minimized this block's `loss`, and proved it.
        """
        rows, record = self.chosen(), self.last_solve
        if (name := self.broken_row()) is not None:
            raise SolverError(f"The values in `use` break the constraint {name}. Solve the model again.")
        fields = verified(
            self.plant,
            rows,
            self.combination(),
            kind=self.kind,
            bound=self.proved_bound(record) if record else None,
            gap=record.gap if record else DEFAULT_GAP,
            notes=self.remarks(),
        )
        solver, seconds = (record.solver, record.seconds) if record else ("external", 0.0)
        return SelectionResult(**fields, method=self.method, solver=solver, seconds=seconds)


def require_size(plant: SteadyStatePlant, n: object) -> int:
    size = require_count("n", n)
    if size < plant.nu:
        raise InputError(
            f"n = {size} is too few: {plant.nu} inputs need at least {plant.nu} measurements, "
            "one for each controlled variable."
        )
    if size > plant.ny:
        raise InputError(f"n = {size} is too many: the plant has {plant.ny} measurements.")
    return size


def require_independent_noise(plant: SteadyStatePlant, formulation: str) -> None:
    if plant.has_correlated_noise:
        raise InputError(
            f"The {formulation} formulation needs a diagonal Wn. "
            "With correlated noise, use the big_m formulation and the average loss."
        )


def loss_criterion(plant: SteadyStatePlant, kind: str) -> InformationCriterion:
    """The least loss of a subset, as the error of estimating the inputs with unknown disturbances."""
    unit = np.sqrt(typical_loss(plant))
    size = np.sqrt(plant.Juu.diagonal())
    G = np.linalg.solve(np.linalg.cholesky(plant.Juu / size / size[:, None]), (plant.Gy / size).T).T
    identity = np.eye(plant.nd + plant.nu)
    return InformationCriterion(
        rows=np.hstack([plant.FWd, unit * G]),
        noise=plant.Wn,
        prior=identity[: plant.nd],
        K=identity[:, plant.nd :] * unit / np.sqrt(2),
        kind="trace" if kind == "average" else "max_eigenvalue",
    )
