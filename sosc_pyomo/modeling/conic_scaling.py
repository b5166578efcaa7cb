"""The same conic form in other units, and the way back to its own.

An LMI F is scaled as D F D with a diagonal D, which a solver's own equilibration does not do.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sosc_pyomo.modeling.conic import MOST_DENSE, Array, ConicForm, triangle


@dataclass(frozen=True)
class ConicUnits:
    """A solver gets x / `x`, each row divided by its entry of `rows`, and the objective over `cost`."""

    x: Array
    rows: Array
    cost: float = 1.0

    def of(self, form: ConicForm) -> ConicForm:
        column = np.repeat(np.arange(len(form.q)), np.diff(form.A.indptr))
        A, P = form.A.copy(), form.P.copy()
        A.data = A.data * self.x[column] / self.rows[A.indices]
        P.data = P.data * self.x[P.indices] * np.repeat(self.x, np.diff(P.indptr))
        lower, upper, q = form.lower / self.x, form.upper / self.x, form.q * self.x
        scaled = replace(form, P=P, q=q, A=A, b=form.b / self.rows, lower=lower, upper=upper, dependence=None)
        return scaled.with_objective_over(self.cost)


def objective_unit(*coefficients: Array) -> float:
    """What to divide an objective with these coefficients by, since solvers' tolerances are absolute.

    Small costs are scaled up. None is scaled down below 1: beside a large penalty, it would be lost.
    """
    sizes = np.abs(np.concatenate(coefficients))
    if not (largest := float(sizes.max(initial=0.0))):
        return 1.0
    smallest = float(sizes[sizes > 0].min())
    unit = min(largest, max(100 * smallest, 1e-6 * largest))
    return unit if unit <= 1 else max(smallest, 1.0)


def row_groups(form: ConicForm) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """A row's unit must be sqrt(u[first] u[second]) for some u, if the cones are to stay as they are."""
    first, second = np.arange(len(form.b)), np.arange(len(form.b))
    for cone, rows in form.cone_rows():
        if cone.kind == "second_order":
            first[rows] = second[rows] = rows.start
        elif cone.kind == "semidefinite":
            i, j, _ = triangle(cone.order)
            first[rows], second[rows] = rows.start + i * (i + 3) // 2, rows.start + j * (j + 3) // 2
    return first, second


def natural_units(form: ConicForm) -> ConicUnits:
    """The units in which the logarithms of A, b and the bounds are nearest to 0 (Curtis and Reid 1972)."""
    (m, n), (first, second), A = form.A.shape, row_groups(form), form.A
    column = np.repeat(np.arange(n), np.diff(A.indptr))
    value, row = np.append(A.data, form.b), np.append(A.indices, np.arange(m))
    # b is the column of a variable that is 1, and so is that of an integer.
    column = np.append(np.where(form.integer[column], n, column), np.full(m, n))
    row, column, logs = row[value != 0], column[value != 0], np.log(np.abs(value[value != 0]))
    # The unknowns are the variables' logarithms, and then those of the rows that lead a group.
    leaders = np.unique(first)
    first, second = (n + 1 + np.searchsorted(leaders, rows) for rows in (first, second))
    places, size = np.array([first[row], second[row], column]), n + 1 + len(leaders)
    entries = np.array([np.full(len(logs), 0.5), np.full(len(logs), 0.5), np.where(column < n, -1.0, 0.0)])

    # A bound is often far from the values, so it only settles what the rows leave open.
    limits = np.abs([form.lower, form.upper])
    limit = np.where(np.isfinite(limits), limits, 0.0).max(axis=0) * ~form.integer
    pull, wanted = np.full(size, 1e-6), np.zeros(size)
    pull[:n][limit > 0], wanted[:n][limit > 0] = 1e-2, np.log(limit[limit > 0])
    pairs = np.repeat(places, 3, axis=0).ravel(), np.tile(places, (3, 1)).ravel()
    weight = np.ones(len(logs))
    for _ in range(12):
        products = ((entries * weight)[:, None] * entries).ravel()
        right = np.bincount(places.ravel(), (entries * weight * logs).ravel(), size) + pull * wanted
        found = _solve_assembled(pairs, products, pull, right)
        # Entries that are tiny even in these units are rounding, or do not matter.
        misfit = logs - (entries * found[places]).sum(axis=0)
        weight, before = np.where(misfit < np.log(1e-3), 1e-6, 1.0), weight
        if (weight == before).all():
            break
    return ConicUnits(np.exp(found[:n]), np.exp((found[first] + found[second]) / 2))


def _solve_assembled(places: tuple[Any, Any], entries: Array, diagonal: Array, right: Array) -> Array:
    """Solve with the matrix that is the sum of the `entries` at their `places`, and the `diagonal`."""
    size = len(right)
    if size <= MOST_DENSE:
        matrix = np.bincount(places[0] * size + places[1], entries, size * size).reshape(size, size)
        return np.asarray(np.linalg.solve(matrix + np.diag(diagonal), right))
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    rows, columns = (np.append(index, np.arange(size)) for index in places)
    return np.asarray(spsolve(sparse.csc_array((np.append(entries, diagonal), (rows, columns))), right))
