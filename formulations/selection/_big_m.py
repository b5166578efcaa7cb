"""Selection as a big-M MIQP (Yelchuru and Skogestad 2012; Klemets 2019, (4.8)-(4.11))."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.scaling import normalized_gain
from sosc_pyomo.errors import require_amount
from sosc_pyomo.formulations._scaling import Scaling, Squares, error_sources
from sosc_pyomo.formulations.selection._block import SelectionBlock
from sosc_pyomo.formulations.selection._proof_of_m import ProofOfM, first_reach
from sosc_pyomo.formulations.selection._response_cuts import ResponseCuts
from sosc_pyomo.modeling import as_matrix, entrywise
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.plants.rules import Group
from sosc_pyomo.plants.steady_state import SteadyStatePlant


def big_m(
    plant: SteadyStatePlant,
    n: int | None = None,
    *,
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    M: float | None = None,
) -> SelectionBlock:
    """The MIQP for the subset of least average loss. With Y = [F Wd, Wn], it is

        minimize     |H Y|_F^2 / 2                   loss
        subject to   H Gy Juu^(-1/2) = I             gain
                     |H[i, j]| <= M[j] use[j]        switch
                     the sum of use[j] = n           size

    Parameters
    ----------
    plant
        The local model. Its noise may be correlated.
    n, budget, required, excluded, groups
        As for `select`. Without `n` the count is free.
    M
        In the plant's units. By default it is one that provably keeps the optimum. With a given one, the
        result says when it cut off the optimum or may have.

    Returns
    -------
    SelectionBlock
        With `use[name]`, `H[i, name]` and `loss` in the plant's units, and `result()`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> m = pyo.ConcreteModel()
    >>> m.cv = sp.formulations.selection.big_m(sp.casestudies.load("evaporator"), n=3)
    >>> m.objective = pyo.Objective(expr=m.cv.loss)
    >>> round(sp.solve(m).objective, 2)
    11.7
    """
    given_M = None if M is None else require_amount("M", M, positive=True)
    b = SelectionBlock(plant, n, budget=budget, required=required, excluded=excluded, groups=groups)
    b.method, rows = "big_m", range(plant.ny)

    # The solver's variables h[i, j] are H[i, j] / unit(j), in units that bring the loss near 1.
    b.h = pyo.Var(range(plant.nu), plant.measurements)
    b.scaling = Scaling(b.h, plant, rows, first_reach(b))
    b.H = b.scaling.in_plant_units(b.h)
    b.proof = ProofOfM(plant, b.scaling, given_M)
    H, Y, limit = as_matrix(b.H), error_sources(plant, rows), b.proof.M

    b.errors = Squares(H @ Y, b.scaling)
    b.loss = pyo.Expression(expr=b.errors.total() / 2)
    b.gain = entrywise(H @ normalized_gain(plant), equals=np.eye(plant.nu))
    b.switch = constraints(
        {
            (i, j, sign): sign * b.h[i, j] <= limit[j] / b.scaling.unit(j) * b.use[j]
            for i in range(plant.nu)
            for j in limit
            for sign in (1, -1)
        }
    )

    # For a column with next to no noise, and for a subset that tolerances let through.
    b.proof.cover_the_rest()
    b.cuts = ResponseCuts()
    b._declare()
    return b
