"""Data reconciliation on a sensor network, in closed form."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.analysis import estimation
from sosc_pyomo.errors import InputError
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Array, Axis
from sosc_pyomo.plants.network import SensorNetwork
from sosc_pyomo.results.base import prove
from sosc_pyomo.results.sensors import ReconciliationResult


def reconcile(network: SensorNetwork, measured: Mapping[str, float] | Any) -> ReconciliationResult:
    """The values nearest to the `measured` ones, in units of sigma, that obey the model (Nabil 2014, 2.3).

    `measured` maps variables to readings, as a dict or a Series; a NaN reading counts as missing.
    """
    started = perf_counter()
    sensors, readings = read_measurements(network, measured)
    names, sigma = list(network.variables), network.sigma[sensors]
    nominal = np.zeros(len(names)) if network.nominal is None else network.nominal
    gain = network.C @ estimation.estimator(network, sensors)
    is_observable = estimation.observable(network, sensors)
    gain[~is_observable] = np.nan
    estimate = nominal + gain @ ((readings - nominal[sensors]) / sigma)
    chi_square = float(np.square((estimate[sensors] - readings) / sigma).sum())
    sensor_names = [names[row] for row in sensors]
    is_critical = estimation.critical(network, sensors)
    return ReconciliationResult(
        **prove(chi_square, chi_square),
        measured=pd.Series(readings, sensor_names),
        estimate=pd.Series(estimate, names),
        covariance=pd.DataFrame(gain @ gain.T, names, names),
        observable=tuple(name for name, seen in zip(names, is_observable, strict=True) if seen),
        redundant=tuple(name for name, alone in zip(sensor_names, is_critical, strict=True) if not alone),
        chi_square=chi_square,
        redundancy=len(sensors) - estimation.split_space(network, sensors)[0].shape[1],
        solver="closed form",
        seconds=perf_counter() - started,
    )


def read_measurements(network: SensorNetwork, measured: Any) -> tuple[list[int], Array]:
    """The rows that have a reading, and the readings."""
    require_kind(network, SensorNetwork)
    names = labelled.labels_of(measured, 0) or network.variables
    values = labelled.numbers("measured", measured)
    if values.ndim == 2:
        raise InputError("measured must be one set of readings. Pass a table's rows one at a time.")
    if values.shape != (len(names),) or np.isnan(values).all():
        raise InputError("measured must give a reading for at least one variable, such as {'F1': 101.2}.")
    present = [name for name, value in zip(names, values, strict=True) if not np.isnan(value)]
    readings = labelled.vector("measured", values[~np.isnan(values)], Axis("variable", tuple(present)))
    return network.sensor_positions(present, "measured"), readings
