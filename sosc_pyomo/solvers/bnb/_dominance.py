"""Rows that keep the tree from trying a weaker copy of a candidate in place of the stronger one."""

from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from sosc_pyomo.modeling.information import InformationCriterion
from sosc_pyomo.solvers.bnb.kernels.state import Rows

# Unit rows that differ by less than this differ by rounding. More pairs than so many cost more than they
# save.
_SAME, _MOST_PAIRS = 1e-14, 400
_chains: WeakKeyDictionary[InformationCriterion, list[list[int]]] = WeakKeyDictionary()


def with_dominance(rows: Rows, criterion: InformationCriterion) -> Rows:
    """Add z_k <= z_j where a_k = c a_j with |c| <= 1, and j uses no more of any row than k does.

    Exchanging k for j then keeps a subset feasible, and loses nothing. So the best value stays, though
    runners-up are lost. k is not simply dropped, since a second sensor averages out noise.
    """
    if criterion not in _chains:
        _chains[criterion] = _collinear(criterion)
    if not _chains[criterion]:
        return rows
    n_prior = len(criterion.prior)
    uses = np.zeros((n_prior + len(criterion.rows), len(rows.limit)))
    uses[rows.column, np.repeat(np.arange(len(rows.limit)), np.diff(rows.start))] = rows.value
    pairs = [
        (j + n_prior, k + n_prior)
        for chain in _chains[criterion]
        for j, k in pairwise(chain)
        if (uses[j + n_prior] <= uses[k + n_prior]).all()
    ][:_MOST_PAIRS]
    return rows._replace(
        start=np.append(rows.start, rows.start[-1] + 2 * np.arange(1, len(pairs) + 1)),
        column=np.append(rows.column, np.array(pairs, dtype=np.int64)),
        value=np.append(rows.value, [-1.0, 1.0] * len(pairs)),
        limit=np.append(rows.limit, np.zeros(len(pairs))),
    )


def _collinear(criterion: InformationCriterion) -> list[list[int]]:
    """The groups of candidates that have one direction, each by falling length."""
    A = criterion.whitened_rows()
    length = np.linalg.norm(A, axis=1)
    units = A / np.where(length > 0, length, 1.0)[:, None]
    shadow = units @ np.random.default_rng(0).standard_normal(A.shape[1])
    order = np.argsort(np.abs(shadow), kind="stable")
    units = (units * np.sign(shadow)[:, None])[order]
    is_new = np.abs(np.diff(units, axis=0)).max(axis=1) > _SAME
    groups = [] if is_new.all() else np.split(order, np.flatnonzero(is_new) + 1)
    return [sorted(group.tolist(), key=lambda j: (-length[j], j)) for group in groups if len(group) > 1]
