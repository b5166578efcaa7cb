"""Whether a structure allows an invertible H Gy."""

import numpy as np

from sosc_pyomo.analysis.loss import Rows
from sosc_pyomo.analysis.normalize import unit_rows
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.plants.labelled import Array, Mask
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure, as_mask, row_name

NO_INVERTIBLE_SUBSET = "No subset that meets the constraints allows an invertible H Gy with this structure."
# A row that adds less to the others' span depends on them.
_RANK = 1e-11
# The least singular value of a scaled H Gy that can be used.
_INVERTIBLE = 1e-9


def structure_mask(plant: SteadyStatePlant, structure: Structure, rows: Rows) -> Mask:
    """The structure's columns for the measurements `rows`, on which it must allow an invertible H Gy.

    An unlabelled mask may have a column for each of those measurements, or for each of the plant's.
    """
    names = [plant.measurements[row] for row in rows]
    try:
        mask = as_mask(structure, plant.measurements, plant.nu)[:, list(rows)]
    except InputError:
        if len(names) == plant.ny or np.asarray(structure, dtype=object).shape != (plant.nu, len(names)):
            raise
        mask = as_mask(structure, names, plant.nu)
    if (row := dependent_row(plant, rows, mask)) is not None:
        allowed = listing(name for name, kept in zip(names, mask[row], strict=True) if kept)
        raise InputError(
            f"{row_name(row)} cannot give an invertible H Gy: its measurements ({allowed or 'none in use'}) "
            "show no move of the inputs that the rows before it leave unseen. Allow it other measurements."
        )
    return mask


def dependent_row(plant: SteadyStatePlant, rows: Rows, mask: Mask) -> int | None:
    """The first row that no H of this pattern makes independent of those before it, or None.

    If any H of the pattern has independent rows of H Gy, then almost every H does, so one is tried.
    """
    G = unit_rows(plant.Gy[np.asarray(rows)] / np.sqrt(plant.Juu.diagonal()))
    gain = unit_rows((mask * np.random.default_rng(0).uniform(1, 2, mask.shape)) @ G)
    independent = np.abs(np.linalg.qr(gain.T).R.diagonal()) > _RANK
    return None if independent.all() else int(np.argmin(independent))


def is_invertible(plant: SteadyStatePlant, rows: Rows, H: Array) -> bool:
    """Whether H Gy is further from singular than a solver's tolerance could account for."""
    G = plant.Gy[np.asarray(rows)] / np.sqrt(plant.Juu.diagonal())
    size = np.abs(H) @ np.linalg.norm(G, axis=1)
    return bool(size.all() and np.linalg.svd(H @ G / size[:, None], compute_uv=False)[-1] > _INVERTIBLE)
