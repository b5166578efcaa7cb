"""The two approximations of Yelchuru and Skogestad (Klemets 2019, section 5.1).

Each relaxes H Gy = Juu^(1/2) so that a structured H can meet it. Their `loss` is then only a
stand-in for the loss, and depends on the inputs' units; `result()` gives the true one.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.scaling import hessian_root
from sosc_pyomo.errors import require_amount
from sosc_pyomo.formulations._combination_rows import row_of
from sosc_pyomo.formulations.structured._block import ChosenSet, GivenSet, structured_block
from sosc_pyomo.modeling import dot
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.rules import Group
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.plants.structure import Structure

_NEGLIGIBLE = 1e-9


def approximation_1(
    plant: SteadyStatePlant,
    n: int | None = None,
    *,
    measurements: Iterable[str] | None = None,
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    structure: Structure,
    b: float = 100.0,
) -> GivenSet | ChosenSet:
    """The MIQP (5.3)-(5.7), in which binaries pick the entries of H Gy that match Juu^(1/2).

    Each row matches as many entries as there are rows that the structure lets be added to it, itself
    included. The source allows fewer, but then the rows can come out parallel. The other
    entries stay within `b` times the length of their column of Juu^(1/2).
    """
    b = require_amount("b", b, positive=True)
    block = structured_block(plant, n, measurements, budget, required, excluded, groups, structure)
    _fix_zeros(block, "approximation_1")
    root, inputs, mask = hessian_root(plant), range(plant.nu), block.mask
    miss = _misses(block, root, root)
    block.match = pyo.Var(inputs, inputs, domain=pyo.Binary)
    block.matched = pyo.Constraint(
        inputs,
        inputs,
        (1, -1),
        rule=lambda m, i, k, sign: sign * miss[i, k] <= b * m.gain_level * (1 - m.match[i, k]),
    )
    freedom = np.asarray((mask[:, None] >= mask[None]).all(axis=2)).sum(axis=1).tolist()
    block.match_count = pyo.Constraint(inputs, rule=lambda m, i: sum(m.match[i, :]) == freedom[i])
    # Matching only zeros would give a row of zeros.
    is_entry = np.abs(root) > _NEGLIGIBLE * root.diagonal()
    block.nonzero = pyo.Constraint(
        inputs, rule=lambda m, i: sum(m.match[i, k] for k in inputs if is_entry[i, k]) >= 1
    )
    return block


def approximation_2(
    plant: SteadyStatePlant,
    n: int | None = None,
    *,
    measurements: Iterable[str] | None = None,
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    structure: Structure,
) -> GivenSet | ChosenSet:
    """The QP (5.8)-(5.10): minimize `loss` subject to H Gy <= Juu^(1/2), entry by entry.

    A row of Juu^(1/2) with no negative entry would allow a row of zeros. The inputs are then
    transformed as in (5.11).
    """
    block = structured_block(plant, n, measurements, budget, required, excluded, groups, structure)
    _fix_zeros(block, "approximation_2")
    miss = _misses(block, *_with_negative_entries(hessian_root(plant)))
    block.gain = pyo.Constraint(list(miss), rule=lambda _, i, k: miss[i, k] <= 0)
    return block


def _fix_zeros(block: GivenSet | ChosenSet, method: str) -> None:
    """An approximation gives h itself the structure."""
    block.method, block.is_relaxation, block.restrict = method, False, _as_solved
    for i, j in np.argwhere(~block.mask).tolist():
        block.h[i, block.scaled.names[j]].fix(0)


def _as_solved(_: Any, h: Array) -> Array:
    return h


def _misses(block: Any, transformed: Array, target: Array) -> dict[tuple[int, int], Any]:
    """H Gy Qu - target, where Juu^(1/2) Qu is `transformed`, with each column scaled to a unit target."""
    size = np.linalg.norm(target, axis=0)
    gain, inputs = block.scaled.G @ transformed / size, range(len(target))
    return {
        (i, k): dot(gain[:, k], row_of(block, i)) - float(target[i, k] / size[k]) * block.gain_level
        for i in inputs
        for k in inputs
    }


def _with_negative_entries(root: Array) -> tuple[Array, Array]:
    """Juu^(1/2) Qu, and a root of Qu' Juu Qu that has a negative entry in each row."""
    nu = len(root)
    for signs in (np.ones(nu), *(1 - 2 * np.eye(nu))):
        target = root * np.outer(signs, signs)
        if (target < -_NEGLIGIBLE * target.diagonal()).any(axis=1).all():
            return root * signs, target
    # No reversal of one input will do, so the inputs are mixed to give a root that is known to.
    target = np.eye(nu) - (1 - np.eye(nu)) / nu if nu > 1 else -np.eye(1)
    return target, target
