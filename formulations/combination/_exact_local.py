"""The exact local method as a QP."""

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
    """
    b = CombinationBlock(plant, measurements)
    b.method, b.H = "exact_local", b.scaling.in_plant_units(b.h)
    H = as_matrix(b.H)

    b.errors = Squares(H @ error_sources(plant, b.rows), b.scaling)
    b.loss = pyo.Expression(expr=b.errors.total() / 2)
    b.gain = entrywise(H @ normalized_gain(plant)[b.rows], equals=np.eye(plant.nu))
    b._seal()
    return b
