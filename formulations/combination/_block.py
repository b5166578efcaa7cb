"""What the blocks over a given set of measurements share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.combination import least_loss, measurement_rows, pivoted
from sosc_pyomo.analysis.verify import verified
from sosc_pyomo.formulations._scaling import Scaling
from sosc_pyomo.formulations._verdict import judged_with_model
from sosc_pyomo.modeling.formulation import EXTERNAL_SOLVE, Formulation, SolveRecord
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.controlled_variables import CombinationResult


class CombinationBlock(Formulation):
    """The base of the blocks that combine given measurements.

    Parameters
    ----------
    plant
        The local model.
    measurements
        The names to combine; by default all.
    known_loss
        The loss of some design, which sets the solver's units.

    Attributes
    ----------
    H
        `H[i, name]` is the combination, in the plant's units.
    loss
        Its average loss.
    h
        The solver's variables, which are H scaled.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("evaporator")
    >>> block = sp.formulations.combination.exact_local(plant)
    >>> isinstance(block, sp.formulations.combination.CombinationBlock)
    True
    """

    method: str

    def __init__(
        self, plant: SteadyStatePlant, measurements: Iterable[str] | None, known_loss: float | None = None
    ) -> None:
        super().__init__()
        self.plant, self.rows = plant, measurement_rows(plant, measurements)
        self.least_loss = least_loss(plant, self.rows)
        self.h = pyo.Var(range(plant.nu), [plant.measurements[row] for row in self.rows])
        self.scaling = Scaling(
            self.h, plant, self.rows, self.least_loss if known_loss is None else known_loss
        )
        self.scaled = self.scaling.scaled

    def decisions(self) -> list[Any]:
        return list(self.h.values())

    def combination(self) -> Array:
        """The solved H: as it is if the model constrains it, and else with a coefficient of 1 in each row."""
        H = self.raw_combination()
        is_constrained = self._own is not None and self._own.restricts(self.h.values())
        return H if is_constrained else pivoted(self.plant, self.rows, H)

    def proved_bound(self, record: SolveRecord) -> float:
        """A lower bound on the loss of every H that the model allows.

        Parameters
        ----------
        record
            How the last solve ended.

        Returns
        -------
        float or None
            None where the solve proves none.
        """
        stated = self.component("loss")
        return max(self.least_loss, (None if self._own is None else record.lower_bound_on(stated)) or 0.0)

    def raw_combination(self) -> Array:
        """The solved H, as the model scales it.

        Returns
        -------
        numpy.ndarray
            With a column for each of the block's measurements.
        """
        return np.asarray(self.scaling.solved())

    def result(self) -> CombinationResult:
        """The solved H with its loss recomputed. No H on these measurements is below its bound."""
        record = self.last_solve or EXTERNAL_SOLVE
        bound = None if record is EXTERNAL_SOLVE else self.proved_bound(record)
        fields = verified(self.plant, self.rows, self.combination(), bound=bound, gap=record.gap)
        result = CombinationResult(**fields, method=self.method, solver=record.solver, seconds=record.seconds)
        if self._own is None:
            return result
        return judged_with_model(result, result.loss, self.loss, self.last_solve, self.proved_bound)
