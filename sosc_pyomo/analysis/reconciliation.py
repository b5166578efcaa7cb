"""Data reconciliation on a sensor network, and the search for a faulty meter, in closed form."""

from __future__ import annotations

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo._tolerances import ASYMMETRY, TIE
from sosc_pyomo.analysis import estimation
from sosc_pyomo.errors import InputError, require_amount
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.plants.network import SensorNetwork
from sosc_pyomo.results.base import prove
from sosc_pyomo.results.sensors import ReconciliationResult


def reconcile(
    network: SensorNetwork,
    measured: Mapping[str, float] | pd.Series[float],
    *,
    covariance: Data | None = None,
    confidence: float = 0.95,
) -> ReconciliationResult:
    """Adjust readings so that the balances hold (Nabil 2014, 2.3), and say whether a meter is at fault.

    Parameters
    ----------
    network
        The balances, and each meter's standard deviation.
    measured
        {variable: reading}, or a Series. A NaN counts as missing.
    covariance
        The covariance of the meters' errors, if some share an error. A DataFrame may cover only those meters,
        and replaces their sigma. An array has the order of the readings.
    confidence
        How often sound meters pass the tests.

    Returns
    -------
    ReconciliationResult
        The estimate, the global test, the suspect meters, and the estimate without the worst.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> pipe = sp.SensorNetwork(A=[[1, -1, 0], [0, 1, -1]], variables=["a", "b", "c"], sigma=1)
    >>> result = sp.reconcile(pipe, {"a": 100.0, "b": 112.0, "c": 100.4})
    >>> result.passed, result.suspects[0], float(result.without_worst["b"].round(1))
    (False, 'b', 100.2)
    """
    started = perf_counter()
    sensors, readings = read_measurements(network, measured)
    if not require_amount("confidence", confidence, positive=True) < 1:
        raise InputError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}.")
    names, sensor_names = list(network.variables), [network.variables[row] for row in sensors]
    V = _covariance(network, sensors, covariance, labelled.labels_of(measured, 0) or network.variables)
    estimate, gain, root = _reconciled(network, sensors, readings, V)
    from scipy.special import chdtri, ndtri

    residual = estimation.whitened(root, readings - estimate[sensors])
    chi_square, redundancy = (
        float(residual @ residual),
        len(sensors) - estimation.split_space(network, sensors)[0].shape[1],
    )
    limit = float(chdtri(redundancy, 1 - confidence)) if redundancy else np.inf

    # The test of greatest power (Tamhane 1982): the residual's share along what a bias in each meter would
    # leave.
    checked = np.flatnonzero(~estimation.critical(network, sensors))
    bias = estimation.whitened(root, np.eye(len(sensors))[:, checked])
    bias -= estimation.whitened(root, gain[sensors]) @ bias
    sizes = np.linalg.norm(bias, axis=0)
    scores = residual @ bias / sizes
    order = np.argsort(-abs(scores).round(9), kind="stable")
    columns = {"residual": scores[order], "bias": (scores / sizes)[order]}
    ranking = pd.DataFrame(columns, pd.Index([sensor_names[k] for k in checked[order]], name="meter"))
    # Sidak's limit, which all sound meters pass together with the given confidence.
    count = int((abs(scores) > ndtri((1 + confidence ** (1 / max(len(checked), 1))) / 2)).sum())
    suspects, alike, without = tuple(ranking.index[: max(count, chi_square > limit)]), (), None
    if suspects:
        worst, others = order[0], [k for k in range(len(sensors)) if k != checked[order[0]]]
        is_alike = abs(bias[:, worst] @ bias) > (1 - TIE) * sizes * sizes[worst]
        alike = tuple(sensor_names[k] for k in checked[is_alike] if k != checked[worst])
        without = _reconciled(
            network, [sensors[k] for k in others], readings[others], V[np.ix_(others, others)]
        )[0]
    return ReconciliationResult(
        **prove(chi_square, chi_square),
        measured=pd.Series(readings, sensor_names),
        estimate=pd.Series(estimate, names),
        covariance=pd.DataFrame(gain @ gain.T, names, names),
        observable=tuple(name for name, value in zip(names, estimate, strict=True) if not np.isnan(value)),
        redundant=tuple(sensor_names[k] for k in checked),
        chi_square=chi_square,
        redundancy=redundancy,
        limit=limit,
        confidence=confidence,
        ranking=ranking,
        suspects=suspects,
        indistinguishable=alike,
        without_worst=None if without is None else pd.Series(without, names),
        solver="closed form",
        seconds=perf_counter() - started,
    )


def _reconciled(
    network: SensorNetwork, sensors: list[int], readings: Array, V: Array
) -> tuple[Array, Array, Array]:
    """The estimate, its gain from errors of unit variance, and the root of V that gives those."""
    try:
        root: Any = np.linalg.cholesky(V)
    except np.linalg.LinAlgError:
        raise InputError(
            "covariance is not positive definite. No two errors can be correlated by 1 or more."
        ) from None
    nominal = np.zeros(len(network.variables)) if network.nominal is None else network.nominal
    gain = network.C @ estimation.estimator(network, sensors, root)
    gain[~estimation.observable(network, sensors)] = np.nan
    return nominal + gain @ estimation.whitened(root, readings - nominal[sensors]), gain, root


def _covariance(network: SensorNetwork, sensors: list[int], given: Any, offered: tuple[str, ...]) -> Array:
    V = np.diag(network.sigma[sensors] ** 2)
    if given is None:
        return V
    meters = Axis("meter", labelled.labels_of(given, 0) or labelled.labels_of(given, 1) or offered)
    part, rows = (
        labelled.matrix("covariance", given, meters, meters),
        network.positions(meters.names, "covariance"),
    )
    if not np.allclose(part, part.T, rtol=ASYMMETRY, atol=0):
        raise InputError("covariance is not symmetric.")
    used = [k for k, row in enumerate(rows) if row in sensors]
    places = [sensors.index(rows[k]) for k in used]
    V[np.ix_(places, places)] = part[np.ix_(used, used)]
    return V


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
