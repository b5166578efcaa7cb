"""The structured problem as a nonconvex quadratic model, for a global solver."""

from __future__ import annotations

from collections.abc import Iterable
from math import inf
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from sosc_pyomo.analysis.loss import subset_loss
from sosc_pyomo.analysis.scaling import normalized_gain
from sosc_pyomo.formulations._scaling import Squares, error_sources
from sosc_pyomo.formulations.structured._block import ChosenSet, GivenSet, structured_block
from sosc_pyomo.formulations.structured._mixing import Mixing, alike_rows
from sosc_pyomo.modeling import as_matrix, entrywise
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.modeling.cutoff import Cutoff
from sosc_pyomo.modeling.values import set_values
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.rules import Group
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure


def nonconvex(
    plant: SteadyStatePlant,
    n: int | None = None,
    *,
    measurements: Iterable[str] | None = None,
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    structure: Structure,
    start: pd.DataFrame | None = None,
) -> GivenSet | ChosenSet:
    """The exact, nonconvex model of a structured H.

    Keep a full combination E, and find the mixtures H = w E of its rows that have the structure:

        minimize     |E Y|_F^2 / 2                                      loss
        subject to   E Gy Juu^(-1/2) = I                                gain
                     (w E)[i, j] = 0 where row i may not use j          pattern
                     sum_k pivot[i, k] = 1                              one_pivot
                     w[i, k] >= 2 pivot[i, k] - 1,  |w[i, k]| <= 1      unit_entry
                     |w[i, k]| <= 1 - pivot[m, k] for rows i, m alike   echelon

    Here Y = [F Wd, Wn]. So the largest entry in each row of H Gy Juu^(-1/2) is 1, which is the scale of `H[i,
    name]`. The least `loss` is a lower bound, and is the optimum where the rows come out independent. The
    solver "sosc_local" searches the model locally.

    Parameters
    ----------
    plant
        The local model.
    n, budget, required, excluded, groups
        As for `select`. With `n` or a budget, the block also chooses the measurements.
    measurements
        The names to combine; by default all.
    structure
        Which measurements each controlled variable may use, as for `combine`.
    start
        A structured H, such as a result's. It becomes the variables' values, and its loss bounds E, which
        global solvers need.

    Returns
    -------
    Formulation
        With `H[i, name]`, `loss` and `result()`; with a choice also `use[name]`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant = sp.casestudies.load("column-a")
    >>> structure = [["T10", "T12"], ["T28", "T30"]]
    >>> m = pyo.ConcreteModel()
    >>> m.cv = sp.formulations.structured.nonconvex(plant, structure=structure)
    >>> m.objective = pyo.Objective(expr=m.cv.loss)
    >>> round(sp.solve(m, solver="sosc_local").objective, 2)
    0.37
    """
    first = [] if start is None else plant.positions(start.columns)
    known_loss = None if start is None else 1.001 * subset_loss(plant, first, start.to_numpy())
    b = structured_block(
        plant, n, measurements, budget, required, excluded, groups, structure, name="E", known_loss=known_loss
    )
    b.method, inputs, names = "global", range(plant.nu), b.scaling.scaled.names
    is_allowed = {(i, j): bool(b.mask[i, column]) for i in inputs for column, j in enumerate(names)}
    twins = [(i, m) for rows in alike_rows(b.mask) for i in rows for m in rows if i != m]

    b.w = w = pyo.Var(inputs, inputs, bounds=(-1, 1))
    b.pivot = pivot = pyo.Var(inputs, inputs, domain=pyo.Binary)
    E, forbidden = as_matrix(b.E), [key for key, allowed in is_allowed.items() if not allowed]
    H = {(i, j): sum(w[i, k] * b.E[k, j] for k in inputs) if is_allowed[i, j] else 0.0 for i, j in is_allowed}
    b.H = pyo.Expression(inputs, names, rule=H)

    b.errors = Squares(E @ error_sources(plant, b.rows), b.scaling)
    b.loss = pyo.Expression(expr=b.errors.total() / 2)
    b.gain = entrywise(E @ normalized_gain(plant)[b.rows], equals=np.eye(plant.nu))
    b.pattern = constraints({(i, j): sum(w[i, k] * b.h[k, j] for k in inputs) == 0 for i, j in forbidden})
    b.one_pivot = constraints({i: sum(pivot[i, k] for k in inputs) == 1 for i in inputs})
    b.unit_entry = constraints({(i, k): w[i, k] >= 2 * pivot[i, k] - 1 for i, k in w})
    b.echelon = constraints(
        {
            (i, m, k, sign): sign * w[i, k] <= 1 - pivot[m, k]
            for i, m in twins
            for k in inputs
            for sign in (1, -1)
        }
    )

    b.mixing = Mixing(b.mask)
    b.mixing.leave_out_free_rows()
    if start is not None:
        set_values(values_at(b, first, start.to_numpy()))
        if isinstance(b, GivenSet):
            b.proof = _BoundsFromStart()
            b.proof.narrow()
    b._seal()
    b._searched_by = "sosc_local"
    return b


def values_at(block: Any, rows: list[int], H: Array) -> list[tuple[Any, float]]:
    """The block's variables, for a structured H on the plant's measurements `rows`."""
    scaled, column = block.scaling.scaled, {row: number for number, row in enumerate(block.rows)}
    wide = np.zeros((len(H), len(column)))
    wide[:, [column[row] for row in rows if row in column]] = H[:, [row in column for row in rows]]
    values = [*block.scaling.values_at(wide).items(), *block.mixing.values_at(wide * scaled.size @ scaled.G)]
    if isinstance(block, ChosenSet):
        values += [(use, float(row in rows)) for row, use in enumerate(block.decisions())]
        values += block.proof.values_at(rows)
    return values


class _BoundsFromStart(Cutoff):
    """The loss is a sum of squares in units of the start's, so no term of a better E exceeds 1."""

    def narrow(self) -> None:
        self._set_bounds(1.0)

    def widen(self, ceiling: float, *, has_solution: bool) -> bool:
        self._set_bounds((1.001 * ceiling / self.parent_block().scaling.U) ** 0.5)
        return True

    def _set_bounds(self, limit: float) -> None:
        block = self.parent_block()
        scaled, self.reach = block.scaling.scaled, limit**2 * block.scaling.U
        noise = dict(zip(scaled.names, scaled.noise.tolist(), strict=True))
        limits = [(e, limit) for e in block.errors.e.values()]
        limits += [(h, limit / noise[name] if noise[name] else inf) for (_, name), h in block.h.items()]
        with block._amended():
            for variable, most in limits:
                variable.bounds = (-most, most)
