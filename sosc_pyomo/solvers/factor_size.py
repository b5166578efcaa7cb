"""How large the matrix is that an interior-point solver has to factor for a model's LMIs."""

import os

import numpy as np

from sosc_pyomo.modeling.conic import ConicForm, triangle

# An LMI with fewer entries costs a step no more than a moment.
_SMALL = 1000


def dense_entries(form: ConicForm, *, is_decomposed: bool) -> float:
    """Each LMI with e entries adds a full triangle of e^2 / 2. A sparse one may be split into cliques."""
    total, is_used = 0.0, None
    for cone, rows in form.cone_rows():
        if cone.kind != "semidefinite" or cone.size < _SMALL:
            continue
        orders = [cone.order]
        if is_decomposed:
            if is_used is None:
                is_used = (np.bincount(form.A.indices, minlength=len(form.b)) > 0) | (form.b != 0)
            pattern = np.eye(cone.order, dtype=bool)
            pattern[triangle(cone.order)[:2]] |= is_used[rows]
            orders = _clique_orders(pattern | pattern.T)
        total += sum((order * (order + 1) / 2) ** 2 / 2 for order in orders)
    return total


def _clique_orders(pattern: np.ndarray) -> list[int]:
    """The cliques of an elimination by least degree, without those that continue the one before."""
    degree, orders, last = pattern.sum(axis=1), [], 0
    for left in range(len(pattern), 0, -1):
        clique = np.flatnonzero(pattern[vertex := degree.argmin()])
        if len(clique) != last - 1:
            orders.append(len(clique))
        if (last := len(clique)) == left:
            break
        pattern[np.ix_(clique, clique)] = True
        pattern[clique, vertex] = False
        degree[clique] = pattern[clique].sum(axis=1)
        degree[vertex] = len(pattern) + 1
    return orders


def memory() -> float:
    """The computer's memory in bytes, or infinity where the system does not tell."""
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):
        return np.inf
