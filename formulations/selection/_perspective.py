"""Selection as a perspective MISOCP."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.noise_split import independent_sources
from sosc_pyomo.analysis.scaling import normalized_gain
from sosc_pyomo.formulations._scaling import Scaling, Squares
from sosc_pyomo.formulations.selection._block import SelectionBlock
from sosc_pyomo.formulations.selection._proof_of_m import ProofOfM, first_reach
from sosc_pyomo.formulations.selection._response_cuts import ResponseCuts
from sosc_pyomo.modeling import as_matrix, entrywise
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.plants.rules import Group
from sosc_pyomo.plants.steady_state import SteadyStatePlant


def perspective(
    plant: SteadyStatePlant,
    n: int | None = None,
    *,
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
) -> SelectionBlock:
    """The MISOCP for the subset of least average loss. With H_j for column j of H, it is

        minimize     |H F Wd|_F^2 / 2 + U sum_j t[j]            loss
        subject to   H Gy Juu^(-1/2) = I                        gain
                     |Wn_j H_j|^2 / (2 U) <= t[j] use[j]        cone
                     the sum of use[j] = n                      size

    where U is the unit of loss. Its relaxation is far tighter than that of `big_m`, whose arguments and
    components it has. What correlated noises share is moved from Wn to F Wd, which changes no loss.

    Parameters
    ----------
    plant
        The local model.
    n, budget, required, excluded, groups
        As for `select`. Without `n` the count is free.

    Returns
    -------
    SelectionBlock
        With `use[name]`, `H[i, name]` and `loss` in the plant's units, and `result()`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant = sp.casestudies.load("evaporator")
    >>> m = pyo.ConcreteModel()
    >>> m.cv = sp.formulations.selection.perspective(plant, n=3)
    >>> m.objective = pyo.Objective(expr=m.cv.loss)
    >>> round(sp.solve(m).objective, 2)
    11.7
    """
    b = _Perspective(plant, n, budget=budget, required=required, excluded=excluded, groups=groups)
    D, Wn = independent_sources(plant)

    b.h = pyo.Var(range(plant.nu), plant.measurements)
    b.scaling = Scaling(b.h, plant, range(plant.ny), first_reach(b))
    b.H = b.scaling.in_plant_units(b.h)
    H, U = as_matrix(b.H), b.scaling.root**2 / 2

    b.disturbances, b.noise = Squares(H @ D, b.scaling), Squares(H @ np.diag(Wn), b.scaling)
    noise = {plant.measurements[column]: squares for column, squares in b.noise.by_column()}
    b.t = b.scaling.loss_shares(list(noise))
    b.loss = pyo.Expression(expr=b.disturbances.total() / 2 + U * sum(b.t.values()))
    b.gain = entrywise(H @ normalized_gain(plant), equals=np.eye(plant.nu))
    b.cone = constraints({j: noise[j] <= b.t[j] * b.use[j] for j in noise})

    # A cone alone lets the root of the solver's tolerance through an unused column, so the big-M rows stay.
    b.proof = ProofOfM(plant, b.scaling)
    b.switch = b.proof.switches(b.h, b.use, b.scaling)
    b.proof.cover_the_rest()
    b.cuts = ResponseCuts()
    b._declare()
    return b


class _Perspective(SelectionBlock):
    method = "perspective"

    def _completion(self, rows: list[int]) -> Any:
        values, plant = super()._completion(rows), self.plant
        noise = np.square(independent_sources(plant).noise / self.scaling.scaled.size)
        for name, weight in zip(plant.measurements, noise.tolist(), strict=True):
            if name in self.t:
                values[self.t[name]] = weight * sum(values[self.h[i, name]] ** 2 for i in range(plant.nu))
        return values
