"""The structured problem as a nonconvex quadratic model, for a global solver."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import scipy.linalg

from sosc_pyomo.analysis.loss import subset_loss
from sosc_pyomo.formulations._combination_rows import add_unit_gain, noise_terms
from sosc_pyomo.formulations.structured._block import ChosenSet, GivenSet, structured_block
from sosc_pyomo.modeling.values import set_values
from sosc_pyomo.plants.labelled import Array, Mask
from sosc_pyomo.plants.rules import Group
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure


def nonconvex(
    plant: SteadyStatePlant,
    n: int | None = None,
    *,
    measurements: Iterable[str] | None = None,
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    structure: Structure,
    start: pd.DataFrame | None = None,
) -> GivenSet | ChosenSet:
    """Keep a full H with H Gy = Juu^(1/2), and find the mixtures w_i' H of its rows that have the structure:

        w_i' h_j = 0 for every measurement j that row i may not use.

    Binaries pick an entry of each w_i that is 1, and the rest lie in [-1, 1]. The least `loss` is a
    lower bound, and is the optimum where the w_i come out independent. `start` is a structured H,
    such as a result's: it becomes the variables' values, and its loss bounds H, which solvers need.
    """
    rows = [] if start is None else plant.positions(start.columns)
    known_loss = None if start is None else 1.001 * subset_loss(plant, rows, start.to_numpy())
    block = structured_block(
        plant, n, measurements, budget, required, excluded, groups, structure, known_loss
    )
    block.method, block.is_relaxation, block.restrict = "global", True, _mixed
    add_unit_gain(block, block.gain_level)

    inputs, mask, names = range(plant.nu), block.mask, block.scaled.names
    restricted = [i for i in inputs if not mask[i].all()]
    block.w = pyo.Var(restricted, inputs, bounds=(-1, 1))
    block.pivot = pyo.Var(restricted, inputs, domain=pyo.Binary)
    block.one_pivot = pyo.Constraint(restricted, rule=lambda b, i: sum(b.pivot[i, :]) == 1)
    block.unit_entry = pyo.Constraint(
        restricted, inputs, rule=lambda b, i, k: b.w[i, k] >= 2 * b.pivot[i, k] - 1
    )
    forbidden = [(i, names[j]) for i, j in np.argwhere(~mask).tolist()]
    block.pattern = pyo.Constraint(
        forbidden, rule=lambda b, i, j: sum(b.w[i, k] * b.h[k, j] for k in inputs) == 0
    )
    # Rows with the same measurements can be mixed freely, so each is zero at the others' pivots.
    twins = [(i, other) for rows in _alike(mask, restricted) for i in rows for other in rows if i != other]
    block.echelon = pyo.Constraint(
        twins, inputs, (1, -1), rule=lambda b, i, other, k, sign: sign * b.w[i, k] <= 1 - b.pivot[other, k]
    )
    if start is not None:
        _start_from(block, rows, start)
    return block


def _alike(mask: Mask, rows: list[int]) -> list[list[int]]:
    return [[i for i in rows if (mask[i] == pattern).all()] for pattern in np.unique(mask[rows], axis=0)]


def _start_from(block: GivenSet | ChosenSet, rows: list[int], start: pd.DataFrame) -> None:
    plant, scaled = block.plant, block.scaled
    H = start.reindex(columns=list(scaled.names), fill_value=0.0).to_numpy()
    if isinstance(block, ChosenSet):
        values = block.values_at(rows, start.to_numpy())
        values += [(use, float(row in rows)) for row, use in enumerate(block.decisions())]
    else:
        values = block.values_at(block.rows, H)
        # The loss is a sum of squares in units of the start's, so no term of a better H exceeds 1.
        block.bounded_up_to = scaled.unit
        for terms in noise_terms(block).values():
            for term in terms:
                term.bounds = (-1, 1)
        for (_, name), h in block.h.items():
            if noise := scaled.noise[scaled.names.index(name)]:
                h.bounds = (-1 / noise, 1 / noise)
    gain = H * scaled.size @ scaled.G
    for alike in _alike(block.mask, sorted({i for i, _ in block.w})):
        pivots = scipy.linalg.qr(gain[alike], pivoting=True)[2][: len(alike)]
        w = np.clip(np.linalg.solve(gain[alike][:, pivots], gain[alike]), -1, 1)
        for i, pivot, row in zip(alike, pivots, w.tolist(), strict=True):
            values += [(block.w[i, k], row[k]) for k in range(plant.nu)]
            values += [(block.pivot[i, k], float(k == pivot)) for k in range(plant.nu)]
    set_values(values)


def _mixed(block: Any, h: Array) -> Array:
    """w_i' H for the restricted rows, and for the others whatever completes those to a basis."""
    nu, restricted = len(h), sorted({i for i, _ in block.w})
    W = np.zeros((nu, nu))
    for (i, k), w in block.w.items():
        W[i, k] = w.value
    free = [i for i in range(nu) if i not in restricted]
    W[free] = np.linalg.svd(W)[2][len(restricted) :]
    return W @ h
