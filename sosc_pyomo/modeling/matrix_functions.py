"""Block matrices, and the ways from a matrix expression to ordinary Pyomo scalars and constraints."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from types import EllipsisType

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.constraint import Constraint
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.numvalue import NumericValue

from sosc_pyomo.errors import InputError
from sosc_pyomo.modeling.entries import Numbers
from sosc_pyomo.modeling.matrix import MatrixExpression, MatrixLike, as_matrix, assemble
from sosc_pyomo.modeling.matrix_variable import spread


def block_matrix(blocks: Sequence[Sequence[MatrixLike | EllipsisType]]) -> MatrixExpression:
    """The matrix of these rows of blocks.

    Parameters
    ----------
    blocks
        The rows of blocks. 0 is a block of zeros that takes its size from its neighbours, and `...` is the
        conjugate transpose of the block across the diagonal.

    Returns
    -------
    MatrixExpression
        All of them together.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.X = sp.MatrixVar(2, symmetric=True)
    >>> sp.block_matrix([[m.X, [[1], [0]]], [..., 3]]).shape
    (3, 3)
    """
    if not blocks or not all(isinstance(row, list | tuple) and len(row) == len(blocks[0]) for row in blocks):
        raise InputError("block_matrix takes a list of rows, each a list of the same number of blocks.")
    given = {
        (i, j): block if block is ... else as_matrix(block)
        for i, row in enumerate(blocks)
        for j, block in enumerate(row)
        if not (isinstance(block, int | float) and block == 0)
    }
    placed: dict[tuple[int, int], MatrixExpression] = {}
    for (i, j), block in given.items():
        if isinstance(block, MatrixExpression):
            placed[i, j] = block
        elif isinstance(opposite := given.get((j, i)), MatrixExpression):
            placed[i, j] = opposite.H
        elif opposite is ... or j >= len(blocks) or i >= len(blocks[0]):
            raise InputError(f"Block ({i}, {j}) is ..., so block ({j}, {i}) must be given.")
    tops, lefts = _offsets(placed, 0, len(blocks)), _offsets(placed, 1, len(blocks[0]))
    return assemble((tops[-1], lefts[-1]), [(block, tops[i], lefts[j]) for (i, j), block in placed.items()])


def block_diag(*blocks: MatrixLike) -> MatrixExpression:
    """The matrix with these blocks along its diagonal.

    Parameters
    ----------
    blocks
        Matrices, of numbers or of expressions.

    Returns
    -------
    MatrixExpression
        With zeros elsewhere.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.X = sp.MatrixVar(2, symmetric=True)
    >>> sp.block_diag(m.X, 1).shape
    (3, 3)
    """
    pieces, top, left = [], 0, 0
    for block in map(as_matrix, blocks):
        pieces.append((block, top, left))
        top, left = top + block.shape[0], left + block.shape[1]
    return assemble((top, left), pieces)


def dot(coefficients: Numbers, terms: Iterable[NumericValue | float]) -> NumericValue:
    """The scalar product of numbers and Pyomo terms.

    Parameters
    ----------
    coefficients
        A vector of numbers.
    terms
        As many Pyomo variables, expressions or numbers.

    Returns
    -------
    Pyomo expression
        The sum of the products.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var([0, 1], bounds=(0, 4))
    >>> import numpy as np
    >>> print(sp.modeling.dot(np.array([2.0, 3.0]), m.x.values()))
    2.0*x[0] + 3.0*x[1]
    """
    pairs = [pair for pair in zip(coefficients.tolist(), terms, strict=True) if pair[0] != 0]
    if all(isinstance(term, VarData) for _, term in pairs):
        return LinearExpression([MonomialTermExpression(pair) for pair in pairs])
    return sum(coefficient * term for coefficient, term in pairs)


def trace(matrix: MatrixLike) -> NumericValue:
    """The trace, as a linear Pyomo expression.

    Parameters
    ----------
    matrix
        A matrix expression, or anything that `as_matrix` takes.

    Returns
    -------
    Pyomo expression
        The sum of the diagonal.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.X = sp.MatrixVar(2, symmetric=True)
    >>> print(sp.trace(m.X))
    X[0,0] + X[1,1]
    """
    X = as_matrix(matrix)
    if X.shape[0] != X.shape[1]:
        raise InputError(f"The trace needs a square matrix, not one of the shape {X.shape}.")
    diagonal = X.entries.where(X.entries.row == X.entries.column)
    first = np.zeros_like(diagonal.row)
    entries = diagonal._replace(row=first, column=first)
    return MatrixExpression(np.array([[X.constant.trace()]]), X.terms, entries).scalars()[0, 0]


def sum_squares(matrix: MatrixLike) -> NumericValue:
    """The squared Frobenius norm, as a convex quadratic Pyomo expression.

    Parameters
    ----------
    matrix
        A matrix expression, or anything that `as_matrix` takes.

    Returns
    -------
    Pyomo expression
        The sum of the squares of all entries.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.X = sp.MatrixVar(2, symmetric=True)
    >>> pyo.value(sp.sum_squares(m.X - [[1, 0], [0, 2]]))
    5.0
    """
    return sum(entry**2 for entry in as_matrix(matrix).scalars().flat)


def entrywise(
    matrix: MatrixLike,
    *,
    equals: MatrixLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
) -> Constraint:
    """A linear `Constraint`, indexed by (row, column): matrix = equals, or lower <= matrix <= upper.

    Parameters
    ----------
    matrix
        A matrix expression, or anything that `as_matrix` takes.
    equals
        A number or a matrix, which may also hold variables.
    lower, upper
        Numbers or matrices, in place of `equals`.

    Returns
    -------
    pyomo.environ.Constraint
        With a row for each entry.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.X = sp.MatrixVar(2, symmetric=True)
    >>> m.above = sp.entrywise(m.X, lower=1)
    >>> m.size = pyo.Objective(expr=sp.trace(m.X))
    >>> round(sp.solve(m).objective, 4)
    2.0
    """
    if (equals is None) == (lower is None and upper is None):
        raise InputError("entrywise takes either equals, or one or both of lower and upper.")
    X = as_matrix(matrix)
    if isinstance(equals, int | float):
        lower = upper = equals
    elif equals is not None:
        X, lower, upper = X - equals, 0.0, 0.0
    least = spread(-np.inf if lower is None else lower, X.shape)
    most = spread(np.inf if upper is None else upper, X.shape)
    rows = {}
    for index, entry in np.ndenumerate(X.scalars()):
        low, high = float(least[index]), float(most[index])
        if isinstance(entry, float):
            if not low - 1e-12 <= entry <= high + 1e-12:
                rows[index] = pyo.Constraint.Infeasible
        elif (low, high) != (-np.inf, np.inf):
            rows[index] = (entry, low) if low == high else (low, entry, high)
    return pyo.Constraint(list(rows), rule=rows)


def _offsets(placed: dict[tuple[int, int], MatrixExpression], axis: int, count: int) -> list[int]:
    offsets = [0]
    for number in range(count):
        sizes = {block.shape[axis] for place, block in placed.items() if place[axis] == number}
        if len(sizes) != 1:
            line, size = (("row", "height"), ("column", "width"))[axis]
            found = f"they have {sorted(sizes)}" if sizes else "all are 0; give one as np.zeros"
            raise InputError(f"The blocks in {line} {number} must have one {size}, but {found}.")
        offsets.append(offsets[-1] + sizes.pop())
    return offsets
