"""Ratios of flows as candidate measurements."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations

import numpy as np

from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Axis, as_names
from sosc_pyomo.plants.nonlinear import NonlinearPlant

# A measurement below this share of its size cannot be divided by.
_ZERO = 1e-7


def with_ratios(plant: NonlinearPlant, flows: Iterable[str]) -> NonlinearPlant:
    """Add the ratio of each pair of `flows` to a plant's candidates, with the error of its two meters.

    A ratio r = a / b has the error r (n_a / a - n_b / b), at the nominal optimum. It shares that error with
    its flows and with their other ratios, so Wn becomes a matrix, and no combination can average it away.

    Parameters
    ----------
    plant
        The nonlinear model.
    flows
        Names of its candidates. Of each pair, the first is divided by the second.

    Returns
    -------
    NonlinearPlant
        With further candidates such as "L/F". Each costs as much as its two meters.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.with_ratios(sp.casestudies.load("evaporator", sp.NonlinearPlant), ["F200", "F1"])
    >>> list(plant.measurements)[-1]
    'F200/F1'
    """
    names = tuple(require_kind(plant, NonlinearPlant).measurements)
    rows = Axis("measurement", names).positions(as_names(flows, "flows"), "flows")
    if len(rows) < 2:
        raise InputError("A ratio needs two flows. Name at least two of the plant's measurements.")
    nominal = Nominal(plant, "auto")
    y, pairs = nominal.y, list(combinations(rows, 2))
    if zero := [names[row] for row in rows[1:] if abs(y[row]) <= _ZERO * nominal.measurement_size[row]]:
        raise InputError(f"{listing(zero)} is zero at the optimum, so nothing can be divided by it.")
    ratios = {
        f"{names[a]}/{names[b]}": plant.measurements[names[a]] / plant.measurements[names[b]]
        for a, b in pairs
    }
    if taken := [name for name in ratios if name in names]:
        raise InputError(f"The plant already has the candidate {listing(taken)}.")
    Wn = plant.Wn if plant.Wn.ndim == 2 else np.diag(plant.Wn)
    derived = np.array([(Wn[a] - y[a] / y[b] * Wn[b]) / y[b] for a, b in pairs])
    whole = np.pad(np.vstack([Wn, derived]), ((0, 0), (0, len(pairs))))
    is_exact = plant.Wn.ndim == 1 and not derived.any()
    return plant.replace(
        measurements={**plant.measurements, **ratios},
        Wn=whole.diagonal() if is_exact else whole,
        cost=None
        if plant.cost is None
        else np.append(plant.cost, [plant.cost[[a, b]].sum() for a, b in pairs]),
        outputs=plant.outputs or dict(plant.measurements),
    )
