"""What a tuning may do to H: the subspace in which each of its rows lies."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from sosc_pyomo.analysis.combination import exact_local, measurement_rows
from sosc_pyomo.analysis.matrices import weight_matrix
from sosc_pyomo.errors import InputError, require_choice
from sosc_pyomo.plants.combination import combination_on
from sosc_pyomo.plants.labelled import Array, Mask, as_names
from sosc_pyomo.plants.sensed import LoopPlant
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import as_mask
from sosc_pyomo.results.controlled_variables import CombinationResult

# A direction of F Wd this much smaller than the largest is the error of its derivatives.
_RANK = 1e-9


@dataclass(frozen=True)
class Freedom:
    """H is over `measurements`, zero outside `mask`, and keeps the "loss", the "null_space", "H" or None."""

    measurements: tuple[str, ...]
    mask: Mask
    keep: str | None
    H: Array
    steady: SteadyStatePlant | None

    def on(self, columns: Iterable[int]) -> "Freedom":
        """The same freedom on some of the measurements."""
        kept = sorted(columns)
        names = tuple(self.measurements[column] for column in kept)
        return replace(self, measurements=names, mask=self.mask[:, kept], H=self.H[:, kept])

    def bases(self, units: Array, *, structured: bool = True) -> list[Array]:
        """For each row of H, orthonormal rows that span it, for measurements in these units."""
        bases = []
        for number, allowed in enumerate(self.mask | (not structured)):
            if self.keep == "null_space":
                assert self.steady is not None
                across = (self.steady.FWd[self.steady.positions(self.measurements)] / units[:, None]).T
            elif self.keep is None:
                across = np.zeros((0, len(units)))
            else:
                rows = (self.H if self.keep == "loss" else self.H[[number]]) * units
                across = scipy.linalg.null_space(rows / np.linalg.norm(rows, axis=1)[:, None]).T
            _, values, directions = np.linalg.svd(across[:, allowed])
            rank = (values > _RANK * np.linalg.norm(across)).sum()
            bases.append(directions[rank:] @ np.eye(len(units))[allowed])
        return bases

    def loss_data(self, units: Array) -> tuple[Array, Array]:
        """G and Y of the average loss |(H G)^-1 H Y|^2 / 2, for measurements in these units."""
        assert self.steady is not None
        rows = self.steady.positions(self.measurements)
        noise = weight_matrix(self.steady.Wn)[rows]
        G = np.linalg.solve(np.linalg.cholesky(self.steady.Juu), self.steady.Gy[rows].T).T
        Y = np.hstack([self.steady.FWd[rows], noise[:, noise.any(axis=0)], np.zeros((len(rows), 1))])
        return G / units[:, None], Y / units[:, None]


def read_freedom(
    plant: LoopPlant,
    cv: Any,
    measurements: Any,
    structure: Any,
    keep: str,
    *,
    trading: bool,
    selecting: bool,
) -> Freedom:
    """The freedom that the arguments of `tune` ask for."""
    require_choice("keep", keep, ("auto", "loss", "null_space", "H"))
    nu = len(plant.inputs)
    steady = (
        cv if isinstance(cv, SteadyStatePlant) else cv.plant if isinstance(cv, CombinationResult) else None
    )
    if steady is not None and steady.nu != nu:
        raise InputError(f"The steady-state plant has {steady.nu} inputs, but the dynamic one has {nu}.")
    if cv is None or cv is steady:
        offered = [name for name in plant.measurements if steady is None or name in steady.measurements]
        names = tuple(offered) if measurements is None else as_names(measurements, "measurements")
        H = (
            np.zeros((nu, len(names)))
            if steady is None
            else exact_local(steady, measurement_rows(steady, names))
        )
        if cv is None and keep == "H" and len(names) == nu:
            H = np.eye(nu)
    elif measurements is not None:
        raise InputError("measurements cannot be given beside an H, which names its own.")
    else:
        names, H = combination_on(plant, cv)

    kept: str | None = keep
    if keep == "auto":
        wants_null_space = getattr(cv, "method", None) == "null_space"
        kept = None if trading or cv is None else "null_space" if wants_null_space else "loss"
    if steady is None and (trading or kept == "null_space" or (selecting and kept)):
        raise InputError("The loss and the null space need a SteadyStatePlant, or a result of select, as cv.")
    if kept in ("loss", "H"):
        if trading:
            raise InputError(f'keep="{kept}" leaves nothing for loss_weight to trade. Leave one of them out.')
        if selecting and structure is not None:
            raise InputError("To choose n measurements for a structure, pass the result of select as cv.")
        if np.linalg.matrix_rank(H / np.where(H.any(axis=1), abs(H).max(axis=1), 1.0)[:, None]) < nu:
            raise InputError(f'keep="{kept}" needs, as cv, an H with {nu} independent rows.')
    mask = np.ones(H.shape, bool) if structure is None else as_mask(structure, names, nu)
    freedom = Freedom(names, mask, kept, H, steady)
    if kept in ("loss", "H") and H[:, ~mask.any(axis=0)].any():
        raise InputError(
            "structure leaves out a measurement that H uses. To let H change, give a loss_weight."
        )
    return freedom.on(np.flatnonzero(mask.any(axis=0)).tolist())
