"""Selection as one constraint on the information matrix."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

import pyomo.environ as pyo

from sosc_pyomo.analysis.loss import DESIGN_LOSSES
from sosc_pyomo.errors import require_choice
from sosc_pyomo.formulations.selection._block import SelectionBlock, loss_criterion
from sosc_pyomo.plants.rules import Group
from sosc_pyomo.plants.steady_state import SteadyStatePlant


def information(
    plant: SteadyStatePlant,
    n: int | None = None,
    *,
    loss: Literal["average", "worst_case"] = "average",
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
) -> SelectionBlock:
    """The compact model, for the solver "sosc_bnb". Minimize the block's `loss`, which is at least

        trace(R) / 2  (average)   or   lambda_max(R) / 2  (worst_case).

    R is the inputs' block of the inverse of diag(0, I) + sum_j use_j a_j a_j', where a_j is row j of
    Wn^-1 [Gy Juu^(-1/2), F Wd]. What correlated noises share counts as further disturbances.

    Parameters
    ----------
    plant
        The local model.
    n, budget, required, excluded, groups
        As for `select`. Without `n` the count is free.
    loss
        "average" or "worst_case".

    Returns
    -------
    SelectionBlock
        With `use[name]`, `loss` and `result()`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant = sp.casestudies.load("evaporator")
    >>> m = pyo.ConcreteModel()
    >>> m.cv = sp.formulations.selection.information(plant, n=3)
    >>> m.objective = pyo.Objective(expr=m.cv.loss)
    >>> round(sp.solve(m).objective, 2)
    11.7
    """
    require_choice("loss", loss, DESIGN_LOSSES)
    block = SelectionBlock(plant, n, budget=budget, required=required, excluded=excluded, groups=groups)
    block.kind, block.method = loss, "information"
    block.loss = pyo.Var(domain=pyo.NonNegativeReals)
    block.criterion = pyo.Constraint(expr=loss_criterion(plant, loss).at_most(block.loss, block.decisions()))
    return block
