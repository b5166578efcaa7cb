"""Setpoints that follow measured disturbances, such as prices (Jaschke 2011, section 3.4)."""

from __future__ import annotations

from collections.abc import Iterable
from time import perf_counter
from typing import Literal

import numpy as np
import scipy.linalg

from sosc_pyomo.analysis.combination import least_loss, measurement_rows
from sosc_pyomo.design.combine import combine
from sosc_pyomo.errors import InputError, either, listing
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.setpoint_law import SetpointLaw
from sosc_pyomo.solvers.choice import SolverChoice


def setpoint_law(
    plant: SteadyStatePlant,
    *,
    measured: Iterable[str],
    Wn: Data | None = None,
    noise: Data | None = None,
    loss: Literal["average", "worst_case"] = "average",
    measurements: Iterable[str] | None = None,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
) -> SetpointLaw:
    """The controlled variables c = H y and the setpoints Hs p of least loss.

    Parameters
    ----------
    plant
        The local model, from `linearize`, `read_plant` or matrices.
    measured
        The disturbances p that are known. They join the measurements, and the exact local method gives [H,
        -Hs].
    noise, Wn
        The error with which each of them is known. The two names mean the same.
    loss, measurements, solver
        As for `combine`.
    time_limit
        The seconds after which the best verified answer so far is returned.

    Returns
    -------
    SetpointLaw
        With its `loss`, and the `constant_loss` of setpoints that do not move.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> law = sp.setpoint_law(sp.casestudies.load("column-with-prices"), measured=["p"])
    >>> law.loss < law.constant_loss
    True
    """
    started = perf_counter()
    rows, error = measurement_rows(plant, measurements), either(Wn=Wn, noise=noise)
    columns = Axis("disturbance", plant.disturbances).positions(measured, "measured")
    if not columns:
        raise InputError("measured is empty. Name the disturbances that the setpoints may follow.")
    y, p = [plant.measurements[row] for row in rows], [plant.disturbances[column] for column in columns]
    if twice := [name for name in p if name in y]:
        raise InputError(f"{listing(twice)} is a measurement already. Leave it out of measurements.")
    augmented = SteadyStatePlant(
        Gy=np.vstack([plant.Gy[rows], np.zeros((len(p), plant.nu))]),
        F=np.vstack([plant.F[rows], np.eye(plant.nd)[columns]]),
        Juu=plant.Juu,
        Wd=plant.Wd,
        Wn=_joint_noise(
            plant,
            rows,
            labelled.magnitudes("noise", 0.0 if error is None else error, Axis("disturbance", tuple(p))),
        ),
        measurements=[*y, *p],
        inputs=plant.inputs,
    )
    best = combine(augmented, loss=loss, solver=solver, time_limit=time_limit)
    return SetpointLaw(
        H=best.H[y],
        Hs=-best.H[p],
        loss=best.loss,
        constant_loss=least_loss(plant, rows, loss),
        kind=loss,
        status=best.status,
        bound=best.bound,
        gap=best.gap,
        solver=best.solver,
        seconds=perf_counter() - started,
        notes=best.notes,
    )


def _joint_noise(plant: SteadyStatePlant, rows: list[int], noise: Array) -> Array:
    if not plant.has_correlated_noise:
        return np.concatenate([plant.Wn[rows], noise])
    triangle = np.linalg.qr(plant.Wn[rows].T).R
    square_root = triangle.T * np.where(triangle.diagonal() < 0, -1, 1)
    return np.asarray(scipy.linalg.block_diag(square_root, np.diag(noise)), dtype=float)
