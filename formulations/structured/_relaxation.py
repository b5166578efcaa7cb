"""The SDP whose optimum is a lower bound on the loss of every structured H."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis import structured_bound
from sosc_pyomo.analysis.combination import least_loss, measurement_rows
from sosc_pyomo.analysis.loss import DESIGN_LOSSES
from sosc_pyomo.analysis.scaling import scale
from sosc_pyomo.analysis.structure import structure_mask
from sosc_pyomo.errors import InputError, require_choice
from sosc_pyomo.modeling import LMI, Formulation, MatrixExpression
from sosc_pyomo.modeling.entries import Entries
from sosc_pyomo.modeling.formulation import NO_SOLUTION_YET
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure


def relaxation(
    plant: SteadyStatePlant,
    *,
    loss: Literal["average", "worst_case"] = "average",
    measurements: Iterable[str] | None = None,
    structure: Structure,
) -> Formulation:
    """The bound that proves a structured H the best. Every such H is a point x = (1, y) with the loss
    U x' C x, that meets some quadratic equations x' A_m x = 0. So no H has a loss below the optimum of

        maximize     U g                                              bound
        subject to   C + sum_m multiplier[m] A_m - g e0 e0' >= 0      certificate

    Parameters
    ----------
    plant
        The local model. No measurement may be without noise.
    loss, measurements, structure
        As for `combine`.

    Returns
    -------
    Formulation
        Maximize its `bound`. After a solve, `certified_bound()` is what the multipliers prove by a Cholesky
        factorization, whatever the solver's tolerances were.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant, units = sp.casestudies.load("column-a"), [["T10", "T12"], ["T29", "T31"]]
    >>> m = pyo.ConcreteModel()
    >>> names = units[0] + units[1]
    >>> m.sdp = sp.formulations.structured.relaxation(plant, structure=units, measurements=names)
    >>> m.objective = pyo.Objective(expr=m.sdp.bound, sense=pyo.maximize)
    >>> solved = sp.solve(m)
    >>> best = sp.combine(plant, structure=units, measurements=units[0] + units[1])
    >>> round(m.sdp.certified_bound() / best.loss, 4)
    1.0
    """
    require_choice("loss", loss, DESIGN_LOSSES)
    rows = measurement_rows(plant, measurements)
    scaled = scale(plant, rows, least_loss(plant, rows, loss))
    if not structured_bound.can_be_bounded(scaled):
        raise InputError(
            "The relaxation divides by the noise, which is zero or next to it for some measurement."
        )
    data = structured_bound.relaxation(scaled, structure_mask(plant, structure, rows), loss, projectors=True)
    return _Relaxation(data)


class _Relaxation(Formulation):
    def __init__(self, data: structured_bound.StructuredRelaxation) -> None:
        super().__init__()
        self._sdp, e0 = data, np.eye(len(data.C))[0]
        self.multiplier, self.g = pyo.Var(range(len(data.A))), pyo.Var()
        self.bound = pyo.Expression(expr=data.unit * self.g)
        forms, scalars = np.array([*data.A, -np.outer(e0, e0)]), [*self.multiplier.values(), self.g]
        term, row, column = forms.nonzero()
        entries = Entries(row, column, term, forms[term, row, column])
        self.certificate = LMI(MatrixExpression(data.C, scalars, entries) >> 0)

    def certified_bound(self) -> float:
        if self.g.value is None:
            raise InputError(NO_SOLUTION_YET)
        found = np.array([multiplier.value or 0.0 for multiplier in self.multiplier.values()])
        # A solver's point may lie just outside the cone. Zero lies well inside, so a step toward it helps.
        return max(self._sdp.certified((1 - step) * found) for step in (0.0, *10.0 ** -np.arange(10)))
