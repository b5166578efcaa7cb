"""A nonlinear program in the form that its optimality conditions use, with exact sparse derivatives."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import casadi
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sosc_pyomo.modeling.casadi_bridge import Program
from sosc_pyomo.modeling.conic import Array

Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
_CHUNK = 25


class SmoothProgram:
    """Minimize f(x, p) subject to c(x, p) = 0 in the first `n_equations` rows, and c <= 0 in the rest.

    Those others are the limits: the inequalities of the `original` Program, and then its finite bounds,
    named like "P <= 400". `sources` has the original row of each row that is not a bound, and `floors`
    and `ceilings` the variable of each that is. `values` maps (x, p) to (f, c).

    No variable counts as smaller than its `least_size`. Of limits that say the same, the one that comes
    first in `rank` gives its name.
    """

    def __init__(self, program: Program, variables: Sequence[str], least_size: Array | float = 0.0) -> None:
        self.original, self.variables, self.least_size = program, tuple(variables), least_size
        is_equation = program.row_lower == program.row_upper
        equations, self.n_equations = np.flatnonzero(is_equation).tolist(), int(is_equation.sum())
        at_most, at_least, self.floors, self.ceilings = (
            np.flatnonzero(np.isfinite(limit) & counts).tolist()
            for limit, counts in (
                (program.row_upper, ~is_equation),
                (program.row_lower, ~is_equation),
                (program.lower, True),
                (program.upper, True),
            )
        )
        self.sources = [*equations, *at_most, *at_least]
        self.rows = (
            *(program.row_names[row] for row in self.sources),
            *(f"{variables[j]} >= {program.lower[j]:.10g}" for j in self.floors),
            *(f"{variables[j]} <= {program.upper[j]:.10g}" for j in self.ceilings),
        )
        self._slack = np.zeros(len(self.rows))
        self.rank = np.arange(len(self.rows) - self.n_equations)

        x, p = program.function.sx_in()
        f, g = program.function(x, p)
        c = casadi.vertcat(
            (g - casadi.DM(program.row_upper))[equations + at_most, 0],
            (casadi.DM(program.row_lower) - g)[at_least, 0],
            (casadi.DM(program.lower) - x)[self.floors, 0],
            (x - casadi.DM(program.upper))[self.ceilings, 0],
        )
        self.values = casadi.Function("values", [x, p], [f, c])

        both = casadi.vertcat(x, p)
        by_x, by_p = casadi.horzsplit(casadi.jacobian(c, both), [0, x.numel(), both.numel()])
        terms = casadi.mtimes(casadi.fabs(by_x), casadi.fabs(x))
        # A slope in a parameter may be infinite, as in sqrt(p) at 0, and yet do no harm.
        terms += casadi.fmax(casadi.mtimes(casadi.fabs(by_p), casadi.fabs(p)), 0)
        rows, columns = by_x.sparsity().get_triplet()
        self.pattern = Pattern(rows, columns, by_x.shape, self.n_equations)
        entries = casadi.vertcat(casadi.vec(by_x.nz[:]), 0)[self.pattern.source.tolist(), 0]
        parts = [f, c, terms, casadi.gradient(f, x), entries]
        self._parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *(part.numel() for part in parts)]))]
        self._first = RowWise("first", x, p, casadi.vertcat(*parts))
        self._by_p = casadi.Function("by_p", [x, p], [by_p])

    def first_order(self, x: Array, p: Array) -> list[Array]:
        """For each row of x and p: f, c, the terms |dc/dx| |x|, the gradient, and the `pattern`'s entries."""
        values = self._first(x, p)
        f, c, *slopes = (values[:, part] for part in self._parts)
        return [f, c - self._slack, *slopes]

    def eased(self, slack: Array) -> Self:
        """The program with c - slack in place of c, for `first_order`."""
        eased = copy(self)
        eased._slack, eased._second = slack, self._second
        return eased

    def by_parameters(self, x: Array, p: Array) -> Array:
        """dc/dp at one point."""
        return np.asarray(self._by_p(x, p).full())

    def curvature(self, x: Array, p: Array, multipliers: Array, directions: Array) -> Array:
        """For each row of x and p: the Hessian of f + multipliers' c in (x, p), times its `directions`."""
        count, length, width = directions.shape
        at = np.repeat(np.hstack([x, p, multipliers]), width, axis=0)
        bent = self._second(at, directions.transpose(0, 2, 1).reshape(-1, length))
        return bent.reshape(count, width, length).transpose(0, 2, 1)

    @cached_property
    def _second(self) -> "RowWise":
        x, p = self.values.sx_in()
        f, c = self.values(x, p)
        both = casadi.vertcat(x, p)
        multipliers, direction = casadi.SX.sym("m", c.numel()), casadi.SX.sym("v", both.numel())
        bent = casadi.jtimes(casadi.gradient(f + casadi.dot(multipliers, c), both), both, direction)
        return RowWise("second", casadi.vertcat(both, multipliers), direction, bent)


class Pattern:
    """Where the entries of dc/dx stand, row by row. The first `split` belong to the equations.

    An empty row gets an entry that is zero. `source` is each entry's place among those given, or -1.
    """

    def __init__(self, rows: list[int], columns: list[int], shape: tuple[int, int], n_equations: int) -> None:
        empty = np.setdiff1d(np.arange(shape[0]), rows)
        row = np.append(rows, empty).astype(np.intp)
        order = np.argsort(row, kind="stable")
        self.row, self.column = row[order], np.append(columns, 0 * empty).astype(np.intp)[order]
        self.source = np.where(order < len(rows), order, -1)
        self.starts = np.searchsorted(self.row, np.arange(shape[0] + 1))
        self.shape, self.n_equations, self.split = shape, n_equations, int(self.starts[n_equations])
        self.regular_bases: dict[bytes, bool] = {}
        of_limits = self.column[self.split :]
        self._to_columns = sparse.csr_array(
            (np.ones(len(of_limits)), (of_limits, np.arange(len(of_limits)))), (shape[1], len(of_limits))
        )

    def row_sums(self, entries: Array) -> Array:
        return _sums(entries, self.starts[:-1])

    def limits_times(self, entries: Array, moves: Array) -> Array:
        """A stack of the limits' Jacobians, given by their `entries`, times a stack of matrices."""
        products = entries[:, :, None] * moves[:, self.column[self.split :]]
        return _sums(products, self.starts[self.n_equations : -1] - self.split)

    def times_limits(self, weights: Array, entries: Array) -> Array:
        """A stack of row vectors, times a stack of the limits' Jacobians."""
        products = entries * weights[:, self.row[self.split :] - self.n_equations]
        return np.asarray((self._to_columns @ products.T).T)

    def matrix(self, entries: Array) -> Any:
        return sparse.csr_array((entries, self.column, self.starts), self.shape)


def as_sparse(matrix: Any) -> Any:
    """A CasADi result as a SciPy array in compressed rows."""
    pattern = matrix.sparsity()
    entries = (np.array(matrix.nonzeros(), dtype=float), pattern.row(), pattern.colind())
    return sparse.csc_array(entries, shape=matrix.shape).tocsr()


def _sums(entries: Array, starts: Indices) -> Array:
    return np.add.reduceat(entries, starts, axis=1) if len(starts) else entries


class RowWise:
    """A function of two dense vectors, at each pair of rows. Its buffer skips CasADi's slow conversions."""

    def __init__(self, name: str, first: Any, second: Any, value: Any) -> None:
        one: Any = casadi.Function(name, [first, second], [casadi.densify(value)])
        self._by_rows, self._width = {_CHUNK: one.map(_CHUNK), 1: one}, value.numel()

    def __call__(self, first: Array, second: Array) -> Array:
        first, second = np.ascontiguousarray(first, float), np.ascontiguousarray(second, float)
        results, done = np.empty((len(first), self._width)), 0
        for rows, function in self._by_rows.items():
            if done + rows <= len(first):
                buffer, run = function.buffer()
            while done + rows <= len(first):
                buffer.set_arg(0, first[done : done + rows].data)
                buffer.set_arg(1, second[done : done + rows].data)
                buffer.set_res(0, results[done : done + rows].data)
                run()
                done += rows
        return results
