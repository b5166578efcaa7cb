"""Linear matrix inequalities, as ordinary Pyomo constraints on a smallest eigenvalue."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import Constraint
from pyomo.core.expr.relational_expr import InequalityExpression

from sosc_pyomo._immutable import Immutable
from sosc_pyomo.errors import InputError, require_amount
from sosc_pyomo.modeling.entries import Entries, Indices, Numbers, summed
from sosc_pyomo.modeling.structured_expression import StructuredExpression

_ASYMMETRY = 1e-9


def LMI(inequality: InequalityExpression, *, margin: float = 0.0) -> Constraint:
    """The `Constraint` that X >> Y or X << Y holds: the larger side less the smaller is at least margin * I.

    Parameters
    ----------
    inequality
        X >> Y or X << Y, of symmetric matrices.
    margin
        No solver can state a strict inequality, so this says how strict it is.

    Returns
    -------
    pyomo.environ.Constraint
        With an import suffix `model.dual`, its dual is a matrix.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.X = sp.MatrixVar(2, symmetric=True)
    >>> m.above = sp.LMI(m.X >> [[2, 1], [1, 2]])
    >>> m.size = pyo.Objective(expr=sp.trace(m.X))
    >>> round(sp.solve(m).objective, 4)
    4.0
    """
    body = inequality.args[-1] if hasattr(inequality, "args") else None
    if not isinstance(body, SmallestEigenvalue):
        raise InputError("LMI takes a matrix inequality, such as LMI(P >> 0) or LMI(A.T @ P + P @ A << -Q).")
    return pyo.Constraint(expr=body >= require_amount("margin", margin))


@dataclass(frozen=True, eq=False)
class Pencil(Immutable):
    """A real symmetric F0 + sum_k s_k F_k, with the `entries` of the lower triangles of the F_k.

    If it is `embedded`, it is [[Re, -Im], [Im, Re]] of a Hermitian matrix, and has the same eigenvalues.
    """

    constant: Numbers
    entries: Entries
    embedded: bool


class SmallestEigenvalue(StructuredExpression):
    """The smallest eigenvalue of the pencil `data`, whose scalars are the arguments."""

    __slots__ = ()
    data: Pencil
    problem_class = "SDP"

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return "smallest_eigenvalue"

    def _apply_operation(self, result: Sequence[float]) -> float:
        lower = self.data.entries.added_to(self.data.constant, result)
        return float(np.linalg.eigvalsh(lower, "L")[0])

    def _to_string(self, values: Sequence[str], verbose: bool, smap: Any) -> str:
        order, shown = len(self.data.constant), [*values[:3], *(["..."] if len(values) > 3 else [])]
        return f"{self.getname()}({order}-by-{order} matrix in {', '.join(shown) or 'no variable'})"


def semidefinite(F0: Numbers, terms: Sequence[Any], given: Entries) -> Any:
    """The Pyomo relation that a symmetric or Hermitian F0 + sum_k terms[k] F_k is positive semidefinite."""
    order = F0.shape[0]
    if order != F0.shape[1] or not order:
        raise InputError(f"An LMI needs a square matrix with at least one row, not the shape {F0.shape}.")
    embedded = bool(F0.imag.any() or (np.iscomplexobj(given.value) and given.value.imag.any()))
    constant, (row, column, term, value) = _real_form(F0, given, embedded)
    size = len(constant)

    triangle = np.maximum(row, column) * size + np.minimum(row, column)
    keys, group = _grouped(term * size**2 + triangle, len(terms) * size**2)
    side = np.sign(row - column)
    mean = summed(group, np.where(side, value / 2, value), len(keys))
    skew = summed(group, side * value, len(keys))
    largest = np.zeros(len(terms))
    np.maximum.at(largest, term, abs(value))
    term, triangle = np.divmod(keys, size**2)
    entries = Entries(*np.divmod(triangle, size), term, mean)

    rounding = 1e-14 * largest.max(initial=0)
    if (wrong := np.flatnonzero(abs(skew) > _ASYMMETRY * largest[term] + rounding)).size:
        first = entries.where(wrong[0])
        raise _asymmetry(first.row % order, first.column % order, f"in {terms[int(first.term)]}")
    if (pairs := np.argwhere(abs(constant - constant.T) > _ASYMMETRY * abs(constant).max() + rounding)).size:
        raise _asymmetry(pairs[0, 0] % order, pairs[0, 1] % order, "in their constant part")

    entries = entries.where(mean != 0)
    used = np.bincount(entries.term, minlength=len(terms)) > 0
    entries = entries._replace(term=(np.cumsum(used) - 1)[entries.term])
    pencil = Pencil((constant + constant.T) / 2, entries, embedded)
    return SmallestEigenvalue([terms[number] for number in np.flatnonzero(used).tolist()], pencil) >= 0


def _grouped(keys: Indices, limit: int) -> tuple[Indices, Indices]:
    """The distinct keys, which are below `limit`, and each key's place among them."""
    if limit > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    # In a dense LMI, such as that of A' P A, sorting would be most of the time that it takes to build.
    distinct = np.flatnonzero(np.bincount(keys, minlength=limit))
    place = np.empty(limit, np.intp)
    place[distinct] = np.arange(len(distinct))
    return distinct, place[keys]


def _real_form(F0: Numbers, given: Entries, embedded: bool) -> tuple[Numbers, Entries]:
    row, column, term, value = given
    if not embedded:
        return F0.real, Entries(row, column, term, value.real)
    n, real, imaginary = F0.shape[0], F0.real, F0.imag
    entries = Entries(
        np.concatenate([row, row + n, row + n, row]),
        np.concatenate([column, column + n, column, column + n]),
        np.tile(term, 4),
        np.concatenate([value.real, value.real, value.imag, -value.imag]),
    )
    return np.block([[real, -imaginary], [imaginary, real]]), entries


def _asymmetry(row: Any, column: Any, where: str) -> InputError:
    return InputError(
        f"An LMI must be symmetric (Hermitian, if complex), but the entries ({row}, {column}) and "
        f"({column}, {row}) disagree {where}. Add the missing transpose, or make the variable symmetric."
    )
