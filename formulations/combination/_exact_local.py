"""The exact local method as a QP."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.scaling import normalized_gain
from sosc_pyomo.formulations._scaling import Squares, error_sources
from sosc_pyomo.formulations.combination._block import CombinationBlock
from sosc_pyomo.modeling import as_matrix, entrywise
from sosc_pyomo.plants.steady_state import SteadyStatePlant


def exact_local(plant: SteadyStatePlant, *, measurements: Iterable[str] | None = None) -> CombinationBlock:
    """The combination of least loss (Klemets 2019, Theorem 3.2). With Y = [F Wd, Wn], it is

    minimize     |H Y|_F^2 / 2              loss
    subject to   H Gy Juu^(-1/2) = I        gain

    Parameters
    ----------
    plant
        The local model.
    measurements
        The names to combine; by default all.

    Returns
    -------
    CombinationBlock
        With `H[i, name]` and `loss` in the plant's units, and `result()`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant = sp.casestudies.load("evaporator")
    >>> m = pyo.ConcreteModel()
    >>> m.cv = sp.formulations.combination.exact_local(plant)
    >>> m.objective = pyo.Objective(expr=m.cv.loss)
    >>> round(sp.solve(m).objective, 3)
    7.55
    """
    b = CombinationBlock(plant, measurements)
    b.method, b.H = "exact_local", b.scaling.in_plant_units(b.h)
    H = as_matrix(b.H)

    b.errors = Squares(H @ error_sources(plant, b.rows), b.scaling)
    b.loss = pyo.Expression(expr=b.errors.total() / 2)
    b.gain = entrywise(H @ normalized_gain(plant)[b.rows], equals=np.eye(plant.nu))
    b._seal()
    return b
