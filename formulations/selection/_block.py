"""What all selection blocks share: the binaries, the practical constraints, and the verified result."""

from collections.abc import Iterable

import numpy as np

from sosc_pyomo.analysis.combination import require_size
from sosc_pyomo.analysis.loss import typical_loss
from sosc_pyomo.analysis.verify import verified
from sosc_pyomo.errors import InputError
from sosc_pyomo.formulations._choice import ChoiceBlock
from sosc_pyomo.modeling.formulation import EXTERNAL_SOLVE, SolveRecord
from sosc_pyomo.modeling.information import InformationCriterion
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Array, Axis
from sosc_pyomo.plants.rules import Group, selection_rules
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.controlled_variables import SelectionResult


class SelectionBlock(ChoiceBlock):
    """A choice of measurements: `plant`, the binaries `use[name]`, their constraints, and `result()`.

    A formulation is a subclass that names itself in `method`, and after `super().__init__` adds `loss`:
    a Var or an Expression in the cost's unit, with rows that tie it to `use`. `kind` says which loss
    that is, "average" or "worst_case". The solver's bound on `loss` is taken as a proof, so the rows must
    let it go as low as the true loss of every subset; otherwise override `proved_bound`. They may
    let it go lower, if `refine` then adds what is missing. `decisions()` lists the binaries in the
    order of the plant's measurements, and `chosen()` the positions of those that are 1.
    """

    kind = "average"
    # Whether some noise is so faint that a solver's tolerances may mislead it.
    is_stiff = False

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
        candidates = Axis("measurement", require_kind(plant, SteadyStatePlant).measurements)
        rules = selection_rules(
            candidates, plant.cost, budget=budget, required=required, excluded=excluded, groups=groups
        )
        super().__init__(plant.measurements, None if n is None else require_size(plant, n), rules)
        self.plant = plant

    def proved_bound(self, record: SolveRecord) -> float | None:
        """A lower bound on the loss of every subset that the model's constraints allow."""
        return record.lower_bound_on(self.loss)

    def proved_up_to(self) -> float:
        """The loss up to which the block's rows cut off no subset."""
        return np.inf

    def combination(self) -> Array | None:
        """The solved H on the chosen measurements, or None where it is simply the best one."""
        return None

    def remarks(self) -> tuple[str, ...]:
        """The `notes` of the result."""
        return ()

    def infeasibility(self) -> str:
        return "No subset that meets the constraints responds to every input, as an invertible H Gy needs."

    def result(self) -> SelectionResult:
        """The chosen measurements with their best H, and the loss recomputed from the plant.

        It is "optimal" only after `sp.solve` has minimized this block's `loss`, and proved it.
        """
        rows, record = self.chosen(), self.last_solve or EXTERNAL_SOLVE
        self.require_rules_hold()
        fields = verified(
            self.plant,
            rows,
            self.combination(),
            kind=self.kind,
            bound=self.proved_bound(record),
            gap=record.gap,
            notes=self.remarks(),
        )
        return SelectionResult(**fields, method=self.method, solver=record.solver, seconds=record.seconds)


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
