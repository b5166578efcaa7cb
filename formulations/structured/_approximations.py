"""The two approximations of Yelchuru and Skogestad (Klemets 2019, section 5.1).

Each relaxes H Gy = Juu^(1/2) so that a structured H can meet it. Their `loss` is then only a
stand-in for the loss, and depends on the inputs' units; `result()` gives the true one.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.scaling import hessian_root, normalized_gain
from sosc_pyomo.errors import require_amount
from sosc_pyomo.formulations._scaling import Squares, error_sources
from sosc_pyomo.formulations.structured._block import ChosenSet, GivenSet, structured_block
from sosc_pyomo.modeling import MatrixExpression, as_matrix
from sosc_pyomo.modeling.components import constraints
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
    """The first convex approximation to a structured H.

    The MIQP (5.3)-(5.7), in which binaries pick the entries of H Gy that match Juu^(1/2):

        minimize     |H Y|_F^2 / 2                                                 loss
        subject to   |H Gy - Juu^(1/2)|[i, k] <= b length[k] (1 - match[i, k])     matched
                     sum_k match[i, k] = freedom[i]                                match_count
                     some match[i, k] = 1 where Juu^(1/2)[i, k] is not zero        nonzero

    H has the structure, Y = [F Wd, Wn], and length[k] is that of column k of Juu^(1/2). freedom[i] counts the
    rows that the structure lets be added to row i, itself included. The source allows fewer matches, but then
    the rows can come out parallel.

    Parameters
    ----------
    plant
        The local model.
    n, budget, required, excluded, groups
        As for `select`. With `n` or a budget, the block also chooses the measurements.
    measurements
        The names to combine; by default all.
    structure
        Which measurements each controlled variable may use, as for `combine`.
    b
        The big-M constant of `matched`.

    Returns
    -------
    Formulation
        With `H[i, name]`, `loss` and `result()`; with a choice also `use[name]`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant = sp.casestudies.load("column-a")
    >>> structure = [["T10", "T12"], ["T28", "T30"]]
    >>> m = pyo.ConcreteModel()
    >>> m.cv = sp.formulations.structured.approximation_1(plant, structure=structure)
    >>> m.objective = pyo.Objective(expr=m.cv.loss)
    >>> _ = sp.solve(m)
    >>> round(m.cv.result().loss, 2)
    0.37
    """
    b = require_amount("b", b, positive=True)
    m = structured_block(plant, n, measurements, budget, required, excluded, groups, structure)
    m.method, H, inputs = "approximation_1", _with_structure(m), range(plant.nu)
    root = hessian_root(plant)
    miss = _misses(H @ normalized_gain(plant)[m.rows], root, root)
    freedom = np.asarray((m.mask[:, None] >= m.mask[None]).all(axis=2)).sum(axis=1).tolist()
    is_entry = np.abs(root) > _NEGLIGIBLE * root.diagonal()

    m.errors = Squares(H @ error_sources(plant, m.rows), m.scaling)
    m.loss = pyo.Expression(expr=m.errors.total() / 2)
    m.match = match = pyo.Var(inputs, inputs, domain=pyo.Binary)
    m.matched = constraints(
        {(i, k, sign): sign * miss[i, k] <= b * (1 - match[i, k]) for i, k in match for sign in (1, -1)}
    )
    m.match_count = constraints({i: sum(match[i, k] for k in inputs) == freedom[i] for i in inputs})
    m.nonzero = constraints({i: sum(match[i, k] for k in inputs if is_entry[i, k]) >= 1 for i in inputs})
    m._seal()
    return m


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
    """The second convex approximation to a structured H.

    The QP (5.8)-(5.10), for an H with the structure and Y = [F Wd, Wn]:

        minimize     |H Y|_F^2 / 2                           loss
        subject to   H Gy <= Juu^(1/2), entry by entry       gain

    A row of Juu^(1/2) with no negative entry would allow a row of zeros. The inputs are then
    transformed as in (5.11).

    Parameters
    ----------
    plant
        The local model.
    n, budget, required, excluded, groups
        As for `select`. With `n` or a budget, the block also chooses the measurements.
    measurements
        The names to combine; by default all.
    structure
        Which measurements each controlled variable may use, as for `combine`.

    Returns
    -------
    Formulation
        With `H[i, name]`, `loss` and `result()`; with a choice also `use[name]`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant = sp.casestudies.load("column-a")
    >>> structure = [["T10", "T12"], ["T28", "T30"]]
    >>> m = pyo.ConcreteModel()
    >>> m.cv = sp.formulations.structured.approximation_2(plant, structure=structure)
    >>> m.objective = pyo.Objective(expr=m.cv.loss)
    >>> _ = sp.solve(m)
    >>> round(m.cv.result().loss, 2)
    0.37
    """
    m = structured_block(plant, n, measurements, budget, required, excluded, groups, structure)
    m.method, H = "approximation_2", _with_structure(m)
    miss = _misses(H @ normalized_gain(plant)[m.rows], *_with_negative_entries(hessian_root(plant)))

    m.errors = Squares(H @ error_sources(plant, m.rows), m.scaling)
    m.loss = pyo.Expression(expr=m.errors.total() / 2)
    m.gain = constraints({key: entry <= 0 for key, entry in np.ndenumerate(miss)})
    m._seal()
    return m


def _with_structure(block: GivenSet | ChosenSet) -> MatrixExpression:
    """H, with the entries that the structure forbids fixed at zero."""
    for i, j in np.argwhere(~block.mask).tolist():
        block.h[i, block.scaling.scaled.names[j]].fix(0)
    return as_matrix(block.H)


def _misses(normalized: MatrixExpression, transformed: Array, target: Array) -> Any:
    """H Gy Qu - target, from H Gy Juu^(-1/2) and Juu^(1/2) Qu, with each column scaled to a unit target."""
    length = np.linalg.norm(target, axis=0)
    return (normalized @ (transformed / length) - target / length).scalars()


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
