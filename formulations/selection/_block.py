"""What all selection blocks share: the binaries, the practical constraints, and the verified result."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._tolerances import BOUND_TOLERANCE
from sosc_pyomo.analysis.combination import exact_local, least_loss, require_size
from sosc_pyomo.analysis.loss import subset_loss, typical_loss
from sosc_pyomo.analysis.noise_split import independent_sources
from sosc_pyomo.analysis.scaling import normalized_gain
from sosc_pyomo.analysis.verify import verified
from sosc_pyomo.formulations._choice import ChoiceBlock
from sosc_pyomo.formulations._verdict import judged_with_model
from sosc_pyomo.modeling.cutoff import Cutoff
from sosc_pyomo.modeling.declaration import Declaration
from sosc_pyomo.modeling.formulation import EXTERNAL_SOLVE, SolveRecord
from sosc_pyomo.modeling.information import InformationCriterion
from sosc_pyomo.modeling.own_parts import rows_with
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Array, Axis
from sosc_pyomo.plants.rules import Group, selection_rules
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.controlled_variables import SelectionResult

_Result = TypeVar("_Result", bound=SelectionResult)
# How far a solver's H Gy may be from the normalization.
_GAIN_ERROR = 1e-4


class SelectionBlock(ChoiceBlock):
    """A choice of measurements: `plant`, the binaries `use[name]`, their constraints, and `result()`.

    A formulation is a subclass that names itself in `method`, and after `super().__init__` adds `loss`:
    a Var or an Expression in the cost's unit, with rows that tie it to `use`. `kind` says which loss
    that is, "average" or "worst_case". The solver's bound on `loss` is taken as a proof, so the rows must
    let it go as low as the true loss of every subset; otherwise override `proved_bound`. They may
    let it go lower, if `refine` then adds what is missing. `decisions()` lists the binaries in the
    order of the plant's measurements, and `chosen()` the positions of those that are 1.

    A block may have `H[i, name]` in the plant's units, with H Gy = Juu^(1/2). If the model constrains it,
    the result has that H and its loss. Otherwise it has the best H on the chosen measurements.

    Parameters
    ----------
    plant
        The local model.
    n, budget, required, excluded, groups
        As for `select`. Without `n` the count is free.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("evaporator")
    >>> block = sp.formulations.selection.SelectionBlock(plant, 3)
    >>> len(block.use)
    10
    """

    method, kind = "own", "average"
    # Whether some noise is so faint that a solver's tolerances may mislead it.
    is_stiff = False
    declaration: Declaration | None = None
    _without_H = "selection.big_m, selection.perspective and the structured blocks have one."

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
        super().__init__(plant.measurements, None if n is None else require_size(plant, n), rules, plant.cost)
        self.plant = plant

    def proved_bound(self, record: SolveRecord) -> float | None:
        """A lower bound on the loss of every subset that the model's constraints allow.

        Parameters
        ----------
        record
            How the last solve ended.

        Returns
        -------
        float or None
            None where the solve proves none.
        """
        return record.lower_bound_on(self.loss)

    def proved_up_to(self) -> float:
        """The loss up to which the block's rows cut off no subset."""
        return min((piece.reach for piece in self._pieces() if isinstance(piece, Cutoff)), default=np.inf)

    def combination(self) -> Array | None:
        """The solved H on the chosen measurements, or None where it is simply the best one."""
        if self._own is None:
            return self._combination_of_subclass()
        return self.scaling.solved()[:, self.chosen()] if self._own.restricts(self.h.values()) else None

    def remarks(self) -> tuple[str, ...]:
        """The `notes` of the result."""
        return () if self._own is None else tuple(self.proof.remarks())

    def infeasibility(self) -> str:
        return "No subset that meets the constraints responds to every input, as an invertible H Gy needs."

    def result(self) -> SelectionResult:
        """The chosen measurements with their H, and the loss recomputed from the plant.

        It is "optimal" only after `sp.solve` has proved the model's optimum.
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
        result = SelectionResult(**fields, method=self.method, solver=record.solver, seconds=record.seconds)
        return self._judged_with_model(result)

    def _judged_with_model(self, result: _Result) -> _Result:
        return judged_with_model(result, result.loss, self.loss, self.last_solve, self.proved_bound)

    def _missing(self, name: str) -> str | None:
        return (
            f"The {self.method} block has no H. {self._without_H}" if name == "H" else super()._missing(name)
        )

    def _declare(self) -> None:
        """Say that the rows, as they are now, state the information criterion, which `sosc_bnb` can solve."""
        self._seal()
        assert self._own is not None
        plant, scaled = self.plant, self.scaling.scaled
        self.is_stiff = bool(scaled.noise.min() < 1 or np.linalg.cond(scaled.G) > 1e3)
        if not self.proof.is_given:
            self.declaration = Declaration(loss_criterion(plant, "average"), self.decisions(), self._own)

    def _completion(self, rows: list[int]) -> Any:
        """The optimal value of each continuous variable, for these measurements."""
        H = np.zeros((self.plant.nu, self.plant.ny))
        H[:, rows] = exact_local(self.plant, rows)
        values = self.scaling.values_at(H)
        values.update(self.proof.values_at(rows))
        return values

    def _combination_of_subclass(self) -> Array | None:
        """A user's own H, if it is what the class describes, and something keeps it from being the best."""
        plant, rows, entries = self.plant, self.chosen(), self.component("H")
        keys = [(i, plant.measurements[row]) for i in range(plant.nu) for row in rows]
        if entries is None or not all(key in entries for key in keys):
            return None
        H = np.reshape([pyo.value(entries[key], exception=False) or 0.0 for key in keys], (plant.nu, -1))
        if not np.allclose(H @ normalized_gain(plant)[rows], np.eye(plant.nu), rtol=0, atol=_GAIN_ERROR):
            return None
        own = self.component_data_objects((pyo.Constraint, pyo.SOSConstraint))
        outside = rows_with(set(map(id, entries.values())), self.model(), own, self.loss)
        is_worse = subset_loss(plant, rows, H, self.kind) > least_loss(plant, rows, self.kind) * (
            1 + BOUND_TOLERANCE
        )
        return H if is_worse or next(outside, None) is not None else None


def loss_criterion(plant: SteadyStatePlant, kind: str) -> InformationCriterion:
    """The least loss of a subset, as the error of estimating the inputs with unknown disturbances."""
    unit = np.sqrt(typical_loss(plant))
    size = np.sqrt(plant.Juu.diagonal())
    G = np.linalg.solve(np.linalg.cholesky(plant.Juu / size / size[:, None]), (plant.Gy / size).T).T
    D, noise = independent_sources(plant)
    identity = np.eye(len(D.T) + plant.nu)
    return InformationCriterion(
        rows=np.hstack([D, unit * G]),
        noise=noise,
        prior=identity[: len(D.T)],
        K=identity[:, len(D.T) :] * unit / np.sqrt(2),
        kind="trace" if kind == "average" else "max_eigenvalue",
    )
