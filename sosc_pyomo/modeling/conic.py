"""The conic standard form that Clarabel, SCS and MOSEK are all given."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from math import isqrt
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sosc_pyomo.errors import InputError

if TYPE_CHECKING:
    from sosc_pyomo.modeling.conic_check import ConicCheck

Array = NDArray[np.float64]
Sparse = Any
ConeKind = Literal["zero", "nonnegative", "second_order", "semidefinite"]
# Up to this size, LAPACK is faster than the overhead of sparse matrices.
MOST_DENSE = 200


class Cone(NamedTuple):
    """A run of rows of a `ConicForm`, and the set that their values lie in.

    Parameters
    ----------
    kind
        With s for the rows' values: "zero" is s = 0, "nonnegative" is s >= 0, and "second_order" is s[0] >=
        |s[1:]|. For "semidefinite", s is the packed triangle of such a matrix.
    size
        The number of rows.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.modeling.Cone("second_order", 3).size
    3
    """

    kind: ConeKind
    size: int

    @property
    def order(self) -> int:
        """The order of a semidefinite cone's matrix."""
        return isqrt(2 * self.size)

    def by_columns(self) -> NDArray[np.intp]:
        """Its rows in the order of SCS and MOSEK, which list a packed lower triangle by columns."""
        if self.kind != "semidefinite":
            return np.arange(self.size)
        row, column, _ = triangle(self.order)
        return np.lexsort((row, column))


class RowOrigin(NamedTuple):
    """The rows that a Pyomo constraint became. `factor` turns their multipliers into its own."""

    constraint: Any
    kind: Literal["linear", "quadratic", "symmetric", "hermitian"]
    rows: slice
    factor: float


@dataclass(frozen=True, eq=False)
class Dependence:
    """How a form changes with d, the step of its parameters from `values`.

    b gains `b` d, q gains `q` d, and the offset gains `offset`' d + d' `curvature` d / 2.
    """

    values: Array
    b: Sparse
    q: Sparse
    offset: Array
    curvature: Sparse

    def step(self, values: ArrayLike) -> Array:
        given: Array = np.asarray(values, dtype=float)
        if given.shape != self.values.shape or not np.isfinite(given).all():
            raise InputError(f"Expected a vector of {len(self.values)} finite parameter values.")
        return given - self.values


@dataclass(frozen=True, eq=False)
class ConicForm:
    """A convex model as matrices.

    Minimize x' P x / 2 + q' x + offset, with b - A x in `cones`, lower <= x <= upper and `integer` flags.

    `conic_form` makes one from a model. A form never changes; `dataclasses.replace` gives one with other
    bounds.

    Parameters
    ----------
    P, q, offset
        The objective. P is a symmetric scipy CSC matrix.
    A, b, cones
        The rows. A is a scipy CSC matrix.
    lower, upper, integer
        Each variable's bounds, and whether it is an integer.
    variables
        The Pyomo variables that x holds.
    sense
        The model's objective is this times the form's.
    origins
        The Pyomo constraint behind each run of rows, for `duals`.
    dependence
        How the form follows its parameters, for `at`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var([0, 1], bounds=(0, 4))
    >>> m.enough = pyo.Constraint(expr=m.x[0] + m.x[1] >= 3)
    >>> m.objective = pyo.Objective(expr=m.x[0] + 2 * m.x[1])
    >>> sp.modeling.conic_form(m).q.tolist()
    [1.0, 2.0]
    """

    P: Sparse
    q: Array
    offset: float
    A: Sparse
    b: Array
    cones: tuple[Cone, ...]
    lower: Array
    upper: Array
    integer: NDArray[np.bool_]
    variables: Sequence[Any] = ()
    sense: int = 1
    origins: Sequence[RowOrigin] = ()
    dependence: Dependence | None = None
    # Forms that are made from one another share this, and with the same matrices they share a check.
    _checks: list[ConicCheck] = field(default_factory=list, repr=False)

    def cone_rows(self) -> Iterator[tuple[Cone, slice]]:
        """Each cone with its rows. An LMI is unpack(b[rows] - A[rows] @ x) >> 0."""
        start = 0
        for cone in self.cones:
            yield cone, slice(start, start + cone.size)
            start += cone.size

    def columns(self, variables: Any) -> NDArray[np.intp]:
        """Where these Pyomo variables, or the members of an indexed one, are in x.

        Parameters
        ----------
        variables
            Pyomo variables, scalar or indexed.

        Returns
        -------
        numpy.ndarray
            Their positions.
        """
        position = {id(variable): number for number, variable in enumerate(self.variables)}
        wanted = list(variables.values() if hasattr(variables, "values") else variables)
        for variable in wanted:
            if id(variable) not in position:
                raise InputError(f"{variable} is fixed, or occurs in no active constraint or objective.")
        return np.array([position[id(variable)] for variable in wanted], dtype=np.intp)

    def objective(self, x: Array) -> float:
        """The form's objective at a point.

        Parameters
        ----------
        x
            A value for each variable.

        Returns
        -------
        float
            With `offset`.
        """
        return float(x @ (self.P @ x) / 2 + self.q @ x + self.offset)

    def violation(self, x: Array) -> float:
        """The most by which x breaks a bound or a row, as a share of its size.

        Parameters
        ----------
        x
            A value for each variable.

        Returns
        -------
        float
            Zero for a feasible point.
        """
        return self._check.violation(self, x)

    @property
    def _check(self) -> ConicCheck:
        for check in self._checks:
            if check.A is self.A and check.P is self.P:
                return check
        from sosc_pyomo.modeling.conic_check import ConicCheck

        self._checks[:] = [check := ConicCheck(self), *self._checks[:2]]
        return check

    def at(self, values: ArrayLike) -> ConicForm:
        """The form at other values of the parameters that `conic_form` was given, in their order.

        Parameters
        ----------
        values
            A number for each parameter.

        Returns
        -------
        ConicForm
            A new form.
        """
        if (change := self.dependence) is None:
            raise InputError("This form has no parameters. Name them in conic_form(model, parameters=...).")
        d = change.step(values)
        bend = change.curvature @ d
        return replace(
            self,
            b=self.b + change.b @ d,
            q=self.q + change.q @ d,
            offset=self.offset + float((change.offset + bend / 2) @ d),
            dependence=replace(change, values=change.values + d, offset=change.offset + bend),
        )

    def relaxed(self) -> ConicForm:
        """The form with no integer flags."""
        return replace(self, integer=np.zeros_like(self.integer))

    def with_objective_over(self, scale: float) -> ConicForm:
        """The form with its objective divided by `scale`, and with no parameters.

        Parameters
        ----------
        scale
            A positive number.

        Returns
        -------
        ConicForm
            A new form.
        """
        P = self.P / scale if self.P.nnz and scale != 1 else self.P
        return replace(self, P=P, q=self.q / scale, offset=self.offset / scale, dependence=None)

    def with_rows(self, A: Any, b: ArrayLike, cones: Sequence[Cone]) -> ConicForm:
        """The form with further rows b - A x in `cones`, after its own.

        Parameters
        ----------
        A, b, cones
            The further rows.

        Returns
        -------
        ConicForm
            A new form.
        """
        from scipy import sparse

        return self._extended(sparse.vstack([self.A, sparse.csc_array(A)], format="csc"), b, cones)

    def _extended(self, whole: Sparse, b: ArrayLike, cones: Sequence[Cone]) -> ConicForm:
        from scipy import sparse

        if (dependence := self.dependence) is not None:
            unmoved = sparse.csr_array((whole.shape[0] - len(self.b), len(dependence.values)))
            dependence = replace(dependence, b=sparse.vstack([dependence.b, unmoved], format="csr"))
        return replace(
            self,
            A=whole,
            b=np.concatenate([self.b, np.asarray(b, dtype=float)]),
            cones=(*self.cones, *(cone for cone in cones if cone.size)),
            dependence=dependence,
        )

    def with_bounds_as_rows(self) -> ConicForm:
        """The same problem, for a solver that has no bounds on variables."""
        from scipy import sparse

        pinned = self.lower == self.upper
        limited = (pinned, np.isfinite(self.upper) & ~pinned, np.isfinite(self.lower) & ~pinned)
        equal, above, below = map(np.flatnonzero, limited)
        column = np.concatenate([equal, above, below])
        if not (count := len(column)):
            return self
        sign = np.repeat([1.0, -1.0], [count - len(below), len(below)])
        # The rows are added to A's own arrays, since SciPy's stacking takes longer than a small solve.
        (m, n), own = self.A.shape, self.A
        columns = np.append(np.repeat(np.arange(n), np.diff(own.indptr)), column)
        order, ends = np.argsort(columns, kind="stable"), np.bincount(columns, minlength=n).cumsum()
        entries, rows = np.append(own.data, sign), np.append(own.indices, m + np.arange(count))
        A = sparse.csc_array((entries[order], rows[order], np.append(0, ends)), shape=(m + count, n))
        b = np.concatenate([self.upper[equal], self.upper[above], -self.lower[below]])
        free = np.full(len(self.q), np.inf)
        cones = [Cone("zero", len(equal)), Cone("nonnegative", count - len(equal))]
        return replace(self._extended(A, b, cones), lower=-free, upper=free)

    def _multipliers(self, duals: Sequence[tuple[Any, float]]) -> Array:
        """The z of linear rows, from the duals of their Pyomo constraints. A missing one is zero."""
        given, z = {id(constraint): dual for constraint, dual in duals}, np.zeros(len(self.b))
        sides = Counter(id(origin[0]) for origin in self.origins)
        for constraint, _, rows, factor in self.origins:
            own = self.sense * factor * given.get(id(constraint), 0.0)
            # A range has a row for each side, and its one dual belongs to the side that it pushes against.
            z[rows] = own if sides[id(constraint)] == 1 else max(own, 0.0)
        return z

    def duals(self, x: Array, z: Array) -> list[tuple[Any, Any]]:
        """Each Pyomo constraint's dual: the objective's derivative by its right-hand side.

        Parameters
        ----------
        x, z
            A solution, and the multipliers of the rows.

        Returns
        -------
        list
            Pairs of a constraint and its dual.
        """
        slack = self.b - self.A @ x
        found: dict[Any, Any] = {}
        for constraint, kind, rows, factor in self.origins:
            dual: Any = float(z[rows.start])
            if kind == "quadratic":
                if slack[rows.start] <= 0:
                    continue  # At the tip of a cone, the quadratic row has no multiplier.
                dual /= 2 * float(slack[rows.start])
            elif kind != "linear":
                dual = unpack(z[rows])
            if kind == "hermitian":
                n = len(dual) // 2
                dual = dual[:n, :n] + dual[n:, n:] + 1j * (dual[n:, :n] - dual[:n, n:])
            found[constraint] = found.get(constraint, 0.0) + self.sense * factor * dual
        return list(found.items())


def pack(matrix: Array) -> Array:
    """A symmetric matrix's lower triangle by rows, scaled so that pack(X) @ pack(Y) = trace(X Y)."""
    row, column, weight = triangle(len(matrix))
    return np.asarray(matrix[row, column] * weight)


def unpack(vector: Array) -> Array:
    """The inverse of `pack`."""
    order = isqrt(2 * len(vector))
    row, column, weight = triangle(order)
    matrix = np.empty((order, order))
    matrix[row, column] = matrix[column, row] = vector / weight
    return matrix


@cache
def triangle(order: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
    """The row, column and weight of each entry of a packed matrix."""
    row, column = np.tril_indices(order)
    return row, column, np.where(row == column, 1.0, np.sqrt(2))


def square_root(Q: Array) -> Array:
    """F of full row rank, with orthogonal rows, such that F' F is the positive semidefinite Q."""
    diagonal = np.diag(Q)
    if np.count_nonzero(Q) == np.count_nonzero(diagonal):
        return np.asarray(np.diag(np.sqrt(abs(diagonal)))[diagonal > 0])
    values, vectors = np.linalg.eigh(Q)
    kept = values > len(Q) * np.finfo(float).eps * values[-1]
    return np.asarray((vectors[:, kept] * np.sqrt(values[kept])).T)
