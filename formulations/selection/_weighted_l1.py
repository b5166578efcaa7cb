"""One step of the reweighted l1 method, as a QP (Klemets 2019, section 4.3)."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.combination import least_loss, measurement_rows
from sosc_pyomo.analysis.scaling import normalized_gain
from sosc_pyomo.formulations._scaling import Scaling, Squares, error_sources
from sosc_pyomo.modeling import Formulation, as_matrix, entrywise
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant


class WeightedL1Block(Formulation):
    """`weight[name]` is lambda W_j, in the cost's unit for each unit of the scaled `h`."""

    def column_sizes(self) -> Array:
        """sum_i |h_ij| for each measurement j of the solution."""
        sizes = dict.fromkeys(self.scaled.names, 0.0)
        for (_, name), entry in self.h.items():
            sizes[name] += abs(entry.value or 0.0)
        return np.array(list(sizes.values()))


def weighted_l1(plant: SteadyStatePlant, *, measurements: Iterable[str] | None = None) -> WeightedL1Block:
    """The QP that trades loss against sparse columns. With Y = [F Wd, Wn], it is

        minimize     |H Y|_F^2 / 2 + sum_ij weight[j] magnitude[i, j]        loss + penalty
        subject to   H Gy Juu^(-1/2) = I                                     gain
                     |h[i, j]| <= magnitude[i, j]                            absolute

    where h is H scaled, and turned so that the penalty does not depend on the inputs' units.

    Parameters
    ----------
    plant
        The local model.
    measurements
        The names to combine; by default all.

    Returns
    -------
    CombinationBlock
        With `H[i, name]`, `loss`, `penalty` and the mutable Param `weight[name]`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant = sp.casestudies.load("evaporator")
    >>> m = pyo.ConcreteModel()
    >>> m.cv = sp.formulations.selection.weighted_l1(plant)
    >>> m.objective = pyo.Objective(expr=m.cv.loss + m.cv.penalty)
    >>> sp.solve(m).status
    'optimal'
    """
    rows = measurement_rows(plant, measurements)
    b, names = WeightedL1Block(), [plant.measurements[row] for row in rows]
    G, turned_G = normalized_gain(plant)[rows], normalized_gain(plant, input_units=False)[rows]

    b.h = pyo.Var(range(plant.nu), names)
    b.scaling = Scaling(b.h, plant, rows, least_loss(plant, rows), input_units=False)
    b.scaled, b.turned_H = b.scaling.scaled, b.scaling.in_plant_units(b.h)
    turned = as_matrix(b.turned_H)
    size = b.scaled.size[:, None]
    entries = (np.linalg.lstsq(G / size, turned_G / size)[0] @ turned).scalars()
    b.H = pyo.Expression(range(plant.nu), names, rule=dict(zip(b.h, entries.flat, strict=True)))

    b.errors = Squares(turned @ error_sources(plant, rows), b.scaling)
    b.loss = pyo.Expression(expr=b.errors.total() / 2)
    b.weight = pyo.Param(names, initialize=0.0, mutable=True)
    b.magnitude = pyo.Var(range(plant.nu), names, domain=pyo.NonNegativeReals)
    b.penalty = pyo.Expression(expr=sum(b.weight[j] * b.magnitude[i, j] for i, j in b.h))
    b.gain = entrywise(turned @ turned_G, equals=np.eye(plant.nu))
    b.absolute = constraints(
        {(i, j, sign): sign * b.h[i, j] <= b.magnitude[i, j] for i, j in b.h for sign in (1, -1)}
    )
    return b
