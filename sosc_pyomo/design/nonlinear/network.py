"""The sensor network of a nonlinear plant (Nabil 2014, section 3.1.4)."""

from __future__ import annotations

import numpy as np

from sosc_pyomo.design.nonlinear.linearize import free_inputs, local_model, with_warnings
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.network import SensorNetwork
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.solvers.choice import SolverChoice


def linearize_network(
    plant: NonlinearPlant, *, solver: SolverChoice = "auto", time_limit: float | None = None
) -> SensorNetwork:
    """The linear model at the optimum, as `design_sensors` needs it.

    Its variables are the measurements, with Wn as their standard deviations, and then any inputs and
    disturbances that are not among those. All follow from (u, d), and Juu and Jud give the economic weight.

    Parameters
    ----------
    plant
        The nonlinear model.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds after which the best verified answer so far is returned.

    Returns
    -------
    SensorNetwork
        With the economic weight.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("evaporator", sp.NonlinearPlant)
    >>> sp.linearize_network(plant).degrees_of_freedom
    5
    """
    if require_kind(plant, NonlinearPlant).Wn.ndim == 2 or not plant.Wn.all():
        raise InputError(
            "A sensor network needs independent errors. Give Wn as one value above zero a sensor."
        )
    nominal = with_warnings(Nominal(plant, solver, time_limit))
    local = local_model(nominal)
    assert local.Gyd is not None
    rows = dict(zip(local.measurements, np.hstack([local.Gy, local.Gyd]), strict=True))
    values = nominal.y.tolist()
    free_values = [*nominal.optimum.x[list(free_inputs(nominal).values())], *nominal.d]
    free: list[str] = []
    for name, row in zip([*local.inputs, *local.disturbances], np.eye(len(free_values)), strict=True):
        # A measurement may bear the name of an input, and yet be in other units.
        while name in rows and not np.array_equal(rows[name], row):
            name += "'"
        if name not in rows:
            rows[name] = row
            values.append(free_values[len(free)])
        free.append(name)
    return SensorNetwork(
        C=np.array(list(rows.values())),
        variables=list(rows),
        sigma=dict(zip(local.measurements, plant.Wn.tolist(), strict=True)),
        cost=None if plant.cost is None else dict(zip(local.measurements, plant.cost.tolist(), strict=True)),
        Juu=local.Juu,
        Jud=local.Jud if local.nd else None,
        inputs=free[: local.nu],
        disturbances=free[local.nu :],
        nominal=values,
    )
