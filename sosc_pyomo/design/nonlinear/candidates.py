"""The best set of each size as a candidate for the nonlinear plant, with its selectors."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sosc_pyomo.analysis.loss import subset_loss
from sosc_pyomo.design.nonlinear.control_structure import BACK_OFF, structure_for
from sosc_pyomo.design.nonlinear.designs import HeldCombination
from sosc_pyomo.design.nonlinear.gain_changes import gain_changes, with_gain_changes
from sosc_pyomo.design.nonlinear.limit_sensors import Limits
from sosc_pyomo.design.nonlinear.linearize import local_model
from sosc_pyomo.design.nonlinear.validate import Validator
from sosc_pyomo.design.recommendation import Candidate, Validate
from sosc_pyomo.design.selection.select import select
from sosc_pyomo.errors import SoscError
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.results.controlled_variables import SelectionResult

# The local design is proved and familiar, so it stays unless the change of the gains costs it this factor.
_WORTH_CHANGING = 1.05


class Candidates:
    """For a study whose `search` holds the arguments of `select`. `failure` is why a set got no selectors."""

    def __init__(
        self, validator: Validator, search: dict[str, Any], validate: Validate, limits: Limits | None
    ) -> None:
        self._validator, self._search, self._validate, self._given = validator, search, validate, limits
        self._local = validator.local or local_model(validator.nominal)
        self.failure: str | None = None

    def of(self, design: SelectionResult) -> Candidate:
        if self._search["structure"] is not None:
            return Candidate(design, None)
        try:
            # Of another local model only H is passed on, to be held at this model's own nominal value.
            given = design if design.plant is self._local else design.H
            plain = Candidate(design, structure_for(self._limits, self._local, given, BACK_OFF))
            if (safer := self._safer(design)) is None:
                return plain
            structure = structure_for(self._limits, self._local, safer, BACK_OFF, has_gain_changes=True)
        except SoscError as error:
            self.failure = str(error)
            return Candidate(design, None)
        both = self._validate({"plain": plain.structure, "safer": structure})
        losses, trouble = both.table["loss"], both.trouble
        # Single measurements cancel nothing, so only trouble is a reason to give up the best of them.
        is_mixed = len(design.selected) > design.plant.nu
        is_borne_out = is_mixed and losses["safer"] <= _WORTH_CHANGING * losses["plain"]
        if trouble["safer"] > trouble["plain"] or (trouble["safer"] == trouble["plain"] and not is_borne_out):
            return plain
        rows, bound = design.plant.positions(safer.selected), design.bound
        loss = subset_loss(design.plant, rows, safer.H.to_numpy())
        gap = None if bound is None else (loss - bound) / loss
        local = replace(
            safer, plant=design.plant, loss=loss, status="feasible", bound=bound, gap=gap, _runners_up=()
        )
        return Candidate(local, structure)

    def doing_nothing(self) -> HeldCombination:
        nu = self._local.nu
        return HeldCombination([], np.zeros((nu, 0)), np.zeros(nu), holds_inputs=True)

    def _safer(self, design: SelectionResult) -> SelectionResult | None:
        search: dict[str, Any] = {**self._search, "best": 1}
        if search["formulation"] != "auto" or search["loss"] != "average" or not self._changes.size:
            return None
        local, names = self._local, design.plant.measurements
        if design.plant.nu != local.nu or not set(names) <= set(local.measurements):
            return None
        rows = local.positions(names)
        held_at = design.plant.replace(nominal=np.asarray(local.nominal)[rows])
        plant = with_gain_changes(held_at, self._changes[rows], design.loss)
        safer = select(plant, len(design.selected), **search)
        own = subset_loss(plant, plant.positions(design.selected), design.H.to_numpy())
        return safer if own > _WORTH_CHANGING * safer.loss else None

    @cached_property
    def _limits(self) -> Limits:
        return self._given or Limits(self._validator.nominal, None)

    @cached_property
    def _changes(self) -> Array:
        return gain_changes(self._validator.nominal, self._local, self._validator.optima)
