"""The two subproblems of ADMM for a structured H, as QPs (Klemets 2019, (5.53) and (5.54))."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.structure import structure_mask
from sosc_pyomo.errors import InputError
from sosc_pyomo.formulations.combination import CombinationBlock, exact_local
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure


def admm_step(
    plant: SteadyStatePlant,
    *,
    measurements: Iterable[str] | None = None,
    structure: Structure,
    rho: float,
    multiplier: Array,
    Q: Array | None = None,
    H_hat: Array | None = None,
) -> CombinationBlock:
    """The QP of one step of ADMM.

    With one of `Q` and `H_hat` given, find h and the other. Minimize the block's `lagrangian`:

        (|h Y|^2 + rho |h - Q H_hat + multiplier|^2) / 2   subject to   h G = I,   H_hat has the structure.

    All are in the scaled units of the block's `h`, where the least unstructured |h Y| is 1.

    Parameters
    ----------
    plant
        The local model.
    measurements
        The names to combine; by default all.
    structure
        Which measurements each controlled variable may use, as for `combine`.
    rho
        The penalty.
    multiplier
        The scaled multiplier of h = Q H_hat.
    Q, H_hat
        The factor that stays fixed in this step. Give one.

    Returns
    -------
    CombinationBlock
        With `h`, `lagrangian`, and whichever of `Q` and `H_hat` was not given.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> import numpy as np
    >>> plant = sp.casestudies.load("column-a")
    >>> structure = [["T10", "T12"], ["T28", "T30"]]
    >>> step = dict(rho=1.0, multiplier=np.zeros((2, 41)), Q=np.eye(2))
    >>> m = pyo.ConcreteModel()
    >>> m.cv = sp.formulations.structured.admm_step(plant, structure=structure, **step)
    >>> m.objective = pyo.Objective(expr=m.cv.lagrangian)
    >>> sp.solve(m).status
    'optimal'
    """
    if (Q is None) == (H_hat is None):
        raise InputError("Give exactly one of Q and H_hat; the step finds the other.")
    block = exact_local(plant, measurements=measurements)
    mask, inputs, names = structure_mask(plant, structure, block.rows), range(plant.nu), block.scaled.names
    wide, square = (plant.nu, len(names)), (plant.nu, plant.nu)
    for name, matrix, shape in (("multiplier", multiplier, wide), ("Q", Q, square), ("H_hat", H_hat, wide)):
        if matrix is not None and np.shape(matrix) != shape:
            raise InputError(f"{name} must have the shape {shape}, not {np.shape(matrix)}.")
    block.Q = pyo.Var(inputs, inputs)
    block.H_hat = pyo.Var(inputs, range(len(names)))
    given, values = (block.Q, Q) if Q is not None else (block.H_hat, np.asarray(H_hat))
    for index, entry in given.items():
        entry.fix(float(values[index]))
    for i, j in np.argwhere(~mask).tolist():
        block.H_hat[i, j].fix(0)

    block.miss = pyo.Var(inputs, range(len(names)))
    h, Q_H_hat = (
        block.h,
        {(i, j): sum(block.Q[i, k] * block.H_hat[k, j] for k in inputs) for i, j in block.miss},
    )
    block.consensus = constraints(
        {
            (i, j): block.miss[i, j] == h[i, names[j]] - Q_H_hat[i, j] + float(multiplier[i, j])
            for i, j in block.miss
        }
    )
    penalty = rho * sum(miss**2 for miss in block.miss.values())
    block.lagrangian = pyo.Expression(expr=(block.loss / block.scaled.unit + penalty) / 2)
    block._seal()
    return block
