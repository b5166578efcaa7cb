"""Selection as an LMI with binaries."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.combination import least_loss
from sosc_pyomo.analysis.greedy import greedy_subset
from sosc_pyomo.analysis.loss import DESIGN_LOSSES
from sosc_pyomo.analysis.scaling import loss_unit
from sosc_pyomo.errors import InputError, listing, require_choice
from sosc_pyomo.formulations._information_lmi import add_criterion_lmi
from sosc_pyomo.formulations.selection._block import SelectionBlock, loss_criterion
from sosc_pyomo.formulations.selection._response_cuts import ResponseCuts
from sosc_pyomo.plants.rules import Group
from sosc_pyomo.plants.steady_state import SteadyStatePlant


def lmi(
    plant: SteadyStatePlant,
    n: int | None = None,
    *,
    loss: Literal["average", "worst_case"] = "average",
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
) -> SelectionBlock:
    """The mixed-integer SDP for either loss. With M(use) as in `information`, minimize the block's `loss`:

        trace(Y) / 2 (average), or y / 2 with Y = y I (worst_case),   subject to   [[Y, K'], [K, M]] >= 0,

    where K picks the inputs. Unlike `information`, it can share a model with any convex parts.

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
    >>> m.cv = sp.formulations.selection.lmi(plant, n=3)
    >>> m.objective = pyo.Objective(expr=m.cv.loss)
    >>> round(sp.solve(m).objective, 2)
    11.7
    """
    require_choice("loss", loss, DESIGN_LOSSES)
    block = SelectionBlock(plant, n, budget=budget, required=required, excluded=excluded, groups=groups)
    criterion = loss_criterion(plant, loss)
    if (exact := np.flatnonzero((criterion.noise == 0) & criterion.rows.any(axis=1))).size:
        names = listing(plant.measurements[row] for row in exact)
        raise InputError(
            f"The lmi formulation divides by each sensor's own noise, which is zero for {names}. Use another."
        )
    block.kind, block.method = loss, "lmi"
    unit = loss_unit(plant, least_loss(plant, greedy_subset(plant, block.count, block.requirements), loss))
    K = criterion.K / np.sqrt(unit)
    value = add_criterion_lmi(
        block, criterion.whitened_rows(), criterion.prior, K, block.decisions(), criterion.kind
    )
    block.loss = pyo.Expression(expr=unit * value)
    # A singular M keeps the LMI to within any tolerance, if Y may be large.
    block.cuts = ResponseCuts()
    return block
