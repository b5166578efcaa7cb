"""The same conic form in other units, and the way back to its own.

An LMI F is scaled as D F D with a diagonal D, which a solver's own equilibration does not do.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sosc_pyomo.modeling.conic import Array, ConicForm, triangle


@dataclass(frozen=True)
class Units:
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


def natural_units(form: ConicForm) -> Units:
    """The units in which the logarithms of A, b and the bounds are nearest to 0 (Curtis and Reid 1972)."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    (m, n), (first, second), A = form.A.shape, row_groups(form), form.A.tocoo()
    value, row = np.append(A.data, form.b), np.append(A.row, np.arange(m))
    # b is the column of a variable that is 1, and so is that of an integer.
    column = np.append(np.where(form.integer[A.col], n, A.col), np.full(m, n))
    row, column, logs = row[value != 0], column[value != 0], np.log(np.abs(value[value != 0]))
    places = np.tile(np.arange(len(logs)), 3), np.concatenate([first[row], second[row], m + column])
    entries = np.concatenate([np.full(2 * len(logs), 0.5), np.where(column < n, -1.0, 0.0)])
    fit = sparse.csr_array((entries, places), (len(logs), m + n + 1))

    # A bound is often far from the values, so it only settles what the rows leave open.
    limits = np.abs([form.lower, form.upper])
    limit = np.where(np.isfinite(limits), limits, 0.0).max(axis=0) * ~form.integer
    pull, wanted = np.full(m + n + 1, 1e-6), np.zeros(m + n + 1)
    pull[m:-1][limit > 0], wanted[m:-1][limit > 0] = 1e-2, np.log(limit[limit > 0])
    weight = np.ones(len(logs))
    for _ in range(12):
        weighted = fit.T @ sparse.diags_array(weight)
        found = spsolve((weighted @ fit + sparse.diags_array(pull)).tocsc(), weighted @ logs + pull * wanted)
        # Entries that are tiny even in these units are rounding, or do not matter.
        weight, before = np.where(logs - fit @ found < np.log(1e-3), 1e-6, 1.0), weight
        if (weight == before).all():
            break
    return Units(np.exp(found[m:-1]), np.exp((found[first] + found[second]) / 2))
