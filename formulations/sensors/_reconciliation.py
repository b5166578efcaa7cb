"""Data reconciliation as a QP."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from sosc_pyomo.analysis.reconciliation import read_measurements
from sosc_pyomo.modeling import dot
from sosc_pyomo.modeling.formulation import Formulation
from sosc_pyomo.plants.network import SensorNetwork


def reconciliation(network: SensorNetwork, measured: Mapping[str, float] | pd.Series[float]) -> Formulation:
    """The model behind `sp.reconcile`, to which bounds on `z[name]` can be added. Minimize `chi_square`:

    sum_j ((z_j - measured_j) / sigma_j)^2   subject to   z = nominal + C x.

    Parameters
    ----------
    network
        The balances, and the sensors' accuracies.
    measured
        As for `reconcile`.

    Returns
    -------
    Formulation
        With `z[name]` and `chi_square`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> network = sp.SensorNetwork(A=[[1, -1, -1]], variables=["in", "out", "purge"], sigma=[1, 2, 0.5], W=1)
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.sensors.reconciliation(network, {"in": 10, "out": 8, "purge": 1})
    >>> m.objective = pyo.Objective(expr=m.block.chi_square)
    >>> round(sp.solve(m).objective, 3)
    0.19
    """
    sensors, readings = read_measurements(network, measured)
    nominal = np.zeros(len(network.C)) if network.nominal is None else network.nominal
    names = [network.variables[row] for row in sensors]
    # A unit step in x moves the measurements by about one sigma.
    C = network.C / np.linalg.norm(network.C[sensors] / network.sigma[sensors, None], 2)
    block = Formulation()
    block.x = pyo.Var(range(network.degrees_of_freedom))
    block.z = pyo.Expression(network.variables)
    for name, row, offset in zip(network.variables, C, nominal.tolist(), strict=True):
        block.z[name] = offset + dot(row, list(block.x.values()))
    block.adjustment = pyo.Var(names)
    block.reading = pyo.Constraint(names)
    for name, reading, sigma in zip(names, readings.tolist(), network.sigma[sensors].tolist(), strict=True):
        block.reading[name] = block.adjustment[name] == (block.z[name] - reading) / sigma
    block.chi_square = pyo.Expression(expr=sum(adjustment**2 for adjustment in block.adjustment.values()))
    return block
