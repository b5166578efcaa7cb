"""Matrices that are affine in Pyomo variables, kept as sparse coefficients."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, NoReturn, TypeAlias, cast

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike, NDArray
from pyomo.core.expr.numeric_expr import LinearExpression
from pyomo.core.expr.numvalue import NumericValue

from sosc_pyomo._clock import checkpoint, require_seconds
from sosc_pyomo.errors import InputError
from sosc_pyomo.modeling._monomials import identity, linear, monomials
from sosc_pyomo.modeling.entries import Entries, Indices, Numbers, summed
from sosc_pyomo.modeling.lmi import semidefinite

_NO_ENTRIES = Entries(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))
# Below so many multiply-adds a dense product takes no time. An entry that it makes takes this, up to the LMI.
_DENSE_IS_FAST, _SECONDS_AN_ENTRY = 10**8, 2e-7
# An imaginary part below this share of the matrix is rounding.
_REAL = 1e-12


class MatrixAlgebra:
    """The operators that matrix variables and matrix expressions share."""

    # This makes numpy hand `array @ matrix` and the like over to the reflected operators here.
    __array_ufunc__ = None

    @abstractmethod
    def _matrix(self) -> MatrixExpression: ...

    @property
    def T(self) -> MatrixExpression:
        """The transpose."""
        X = self._matrix()
        row, column, term, value = X.entries
        return MatrixExpression(X.constant.T, X.terms, Entries(column, row, term, value))

    @property
    def H(self) -> MatrixExpression:
        """The conjugate transpose."""
        X = self.T
        return MatrixExpression(X.constant.conj(), X.terms, X.entries._replace(value=X.entries.value.conj()))

    def __add__(self, other: Any) -> MatrixExpression:
        X = self._matrix()
        Y = as_matrix(other, X.shape)
        return assemble(X.shape, [(X, 0, 0), (Y, 0, 0)])

    __radd__ = __add__

    def __sub__(self, other: Any) -> MatrixExpression:
        return self + -as_matrix(other, self._matrix().shape)

    def __rsub__(self, other: Any) -> MatrixExpression:
        return as_matrix(other, self._matrix().shape) + -self

    def __neg__(self) -> MatrixExpression:
        return self * -1.0

    def __mul__(self, factor: Any) -> MatrixExpression:
        X = self._matrix()
        if isinstance(factor, NumericValue) and not isinstance(factor, MatrixAlgebra):
            return _times_scalar(X, factor)
        if isinstance(factor, MatrixAlgebra) or np.ndim(factor):
            raise InputError("* multiplies a matrix by a scalar. Use @ for the matrix product.")
        factor = as_matrix(factor).constant[0, 0]
        entries = X.entries._replace(value=factor * X.entries.value)
        return MatrixExpression(factor * X.constant, X.terms, entries)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> MatrixExpression:
        return self.__mul__(1 / divisor)

    def __matmul__(self, other: Any) -> MatrixExpression:
        return _product(self._matrix(), as_matrix(other))

    def __rmatmul__(self, other: Any) -> MatrixExpression:
        left = as_matrix(other)
        return _product(left.T if np.ndim(other) == 1 else left, self._matrix())

    def __rshift__(self, other: Any) -> Any:
        difference = self - other
        return semidefinite(difference.constant, difference.terms, difference.entries)

    def __lshift__(self, other: Any) -> Any:
        return -self >> -as_matrix(other, self._matrix().shape)

    __rlshift__ = __rshift__
    __rrshift__ = __lshift__

    def __le__(self, other: Any) -> NoReturn:
        raise InputError("Compare matrices with >> or << for an LMI, or with entrywise() entry by entry.")

    __ge__ = __lt__ = __gt__ = __le__


class MatrixExpression(MatrixAlgebra):
    """A matrix whose entries are linear in Pyomo variables.

    F0 + s1 F1 + s2 F2 + ..., for numeric matrices F and Pyomo scalars s that are linear in the variables.

    It comes from a `MatrixVar` or `as_matrix`, and the operators +, -, @, .T, .H, slices and scalar *.

    Parameters
    ----------
    constant
        F0.
    terms
        The scalars s.
    entries
        The nonzero entries of the other F.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.X = sp.MatrixVar(2, symmetric=True)
    >>> (m.X @ [[1.0], [2.0]]).shape
    (2, 1)
    """

    def __init__(
        self, constant: Numbers, terms: Sequence[NumericValue] = (), entries: Entries = _NO_ENTRIES
    ) -> None:
        self.constant, self.terms, self.entries = constant, tuple(terms), entries

    def _matrix(self) -> MatrixExpression:
        return self

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.constant.shape[0], self.constant.shape[1]

    @property
    def value(self) -> Numbers:
        """The matrix at the variables' present values, with NaN where one has none."""
        return self.at([pyo.value(term, exception=False) for term in self.terms])

    def at(self, values: Sequence[Any]) -> Numbers:
        """The matrix at given values.

        Parameters
        ----------
        values
            A number for each of the `terms`.

        Returns
        -------
        numpy.ndarray
            The matrix of numbers.
        """
        return self.entries.added_to(self.constant, values)

    def scalars(self) -> NDArray[Any]:
        """The entries, as an array of ordinary Pyomo expressions and numbers."""
        row, column, term, value = self.entries
        keys, group = np.unique((row * self.shape[1] + column) * len(self.terms) + term, return_inverse=True)
        value = summed(group, value, len(keys))
        size = max(abs(value).max(initial=0), abs(self.constant).max(initial=0))
        if max(abs(value.imag).max(initial=0), abs(self.constant.imag).max(initial=0)) > _REAL * size:
            raise InputError("A complex matrix can only be used in an LMI, since Pyomo's scalars are real.")
        parts: dict[int, list[Any]] = {}
        for key, coefficient in zip(keys.tolist(), value.real.tolist(), strict=True):
            if coefficient:
                checkpoint()
                place, number = divmod(key, len(self.terms))
                parts.setdefault(place, []).append(coefficient * self.terms[number])
        result = self.constant.real.astype(object).ravel()
        plain = all(term.is_variable_type() for term in self.terms)
        for place, products in parts.items():
            products += [result[place]] if result[place] else []
            result[place] = LinearExpression(products) if plain else sum(products)
        return result.reshape(self.shape)

    def __getitem__(self, key: Any) -> Any:
        """A Pyomo scalar for two integers; otherwise the submatrix of those rows and columns."""
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError(f"Index a matrix by row and column, as in X[0, 1] or X[:2, :], not by {key!r}.")
        rows, columns = (np.arange(size)[part] for size, part in zip(self.shape, key, strict=True))
        part = _rows_of(_rows_of(self, np.atleast_1d(rows)).T, np.atleast_1d(columns)).T
        return part if np.ndim(rows) or np.ndim(columns) else part.scalars()[0, 0]

    def __eq__(self, other: object) -> NoReturn:
        raise InputError("State a matrix equation as entrywise(X, equals=Y).")

    def __repr__(self) -> str:
        return f"<{self.shape[0]}-by-{self.shape[1]} matrix, affine in {len(self.terms)} scalars>"


MatrixLike: TypeAlias = (
    MatrixAlgebra | ArrayLike | pyo.Var | NumericValue | Sequence[Sequence[NumericValue | float]]
)


def as_matrix(data: MatrixLike, shape: tuple[int, int] | None = None) -> MatrixExpression:
    """A matrix expression from numbers, Pyomo scalars, or an array or nested list of those.

    Parameters
    ----------
    data
        A Var with one or two indices of any kind will do too, and an entry that it lacks is zero. A vector
        becomes a column.
    shape
        The result must have it. 0 then stands for zeros.

    Returns
    -------
    MatrixExpression
        Affine in the variables.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.X = sp.MatrixVar(2, symmetric=True)
    >>> sp.as_matrix([[m.X[0, 0], 1], [0, 2]]).shape
    (2, 2)
    """
    matrix = data._matrix() if isinstance(data, MatrixAlgebra) else _from_array(data)
    if shape is None or matrix.shape == shape:
        return matrix
    if isinstance(data, int | float) and data == 0:
        return MatrixExpression(np.zeros(shape))
    hint = " For a multiple of the identity, multiply by np.eye(n)." if matrix.shape == (1, 1) else ""
    raise InputError(f"Expected a {_size(shape)} matrix here, not a {_size(matrix.shape)} one.{hint}")


def assemble(shape: tuple[int, int], pieces: Sequence[tuple[MatrixExpression, int, int]]) -> MatrixExpression:
    """The sum of the pieces, each placed with its first entry at the given row and column."""
    constant = np.zeros(shape, np.result_type(float, *(piece.constant for piece, _, _ in pieces)))
    position: dict[Hashable, int] = {}
    terms: dict[Hashable, Any] = {}
    placed = [_NO_ENTRIES]
    require_seconds(
        _SECONDS_AN_ENTRY * sum(len(piece.entries.row) for piece, _, _ in pieces), "Building this model"
    )
    for piece, top, left in pieces:
        constant[top : top + piece.shape[0], left : left + piece.shape[1]] += piece.constant
        if piece.terms:
            keys = list(map(identity, piece.terms))
            terms.update(zip(keys, piece.terms, strict=True))
            numbers = np.array([position.setdefault(key, len(position)) for key in keys])
            row, column, term, value = piece.entries
            placed.append(Entries(row + top, column + left, numbers[term], value))
    return MatrixExpression(
        constant, list(terms.values()), Entries(*map(np.concatenate, zip(*placed, strict=True)))
    )


def _from_component(component: Any) -> Any:
    """The members of an indexed Pyomo component, with its rows and columns in the order of its sets."""
    keys = [key if isinstance(key, tuple) else (key, None) for key in component]
    if any(len(key) != 2 for key in keys):
        raise InputError(
            f"{component.name} has more than two indices, so it is no matrix. Pass a slice as a list."
        )
    rows, columns = (
        {label: k for k, label in enumerate(dict.fromkeys(key[side] for key in keys))} for side in (0, 1)
    )
    array = np.zeros((len(rows), len(columns)), object)
    for (row, column), member in zip(keys, component.values(), strict=True):
        array[rows[row], columns[column]] = member
    return array


def _from_array(data: Any) -> MatrixExpression:
    if isinstance(data, NumericValue):
        array = np.empty((1, 1), object)
        array[0, 0] = data
    elif hasattr(data, "is_indexed") and data.is_indexed():
        array = _from_component(data)
    else:
        try:
            array = np.asarray(data.toarray() if hasattr(data, "toarray") else data)
        except ValueError as cause:
            raise InputError("The rows of a matrix must all have the same length.") from cause
    if array.ndim > 2:
        raise InputError(f"A matrix has two dimensions, not {array.ndim}.")
    array = array if array.ndim == 2 else array.reshape(-1, 1)
    if array.dtype == object:
        return _from_scalars(array)
    if array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise InputError("The entries of a matrix must be finite numbers or linear Pyomo expressions.")
    return MatrixExpression(array.astype(np.result_type(float, array)))


def _from_scalars(array: NDArray[Any]) -> MatrixExpression:
    symbolic = np.array([isinstance(entry, NumericValue) for entry in array.flat], bool).reshape(array.shape)
    numbers = np.array(np.where(symbolic, 0.0, array).tolist()).reshape(array.shape)
    constant = _from_array(numbers.astype(str) if numbers.dtype == object else numbers).constant
    terms: list[Any] = []
    found = []
    for row, column in np.argwhere(symbolic).tolist():
        for number, term in monomials(array[row, column]):
            if term is None:
                constant[row, column] += number
            else:
                found.append((row, column, len(terms), float(number)))
                terms.append(linear(term))
    entries = Entries(*map(np.array, zip(*found, strict=True))) if found else _NO_ENTRIES
    return assemble(array.shape, [(MatrixExpression(constant, terms, entries), 0, 0)])


def _times_scalar(X: MatrixExpression, factor: Any) -> MatrixExpression:
    row, column = np.nonzero(X.constant)
    from_constant = Entries(row, column, np.full_like(row, len(X.terms)), X.constant[row, column])
    entries = Entries(*map(np.concatenate, zip(X.entries, from_constant, strict=True)))
    pieces = []
    for number, scalar in monomials(factor):
        if scalar is None:
            piece = X
        else:
            terms = [*(scalar * term for term in X.terms), scalar]
            piece = MatrixExpression(np.zeros(X.shape), [linear(term) for term in terms], entries)
        pieces.append((piece * number, 0, 0))
    return assemble(X.shape, pieces)


def _product(X: MatrixExpression, Y: MatrixExpression) -> MatrixExpression:
    if X.shape[1] != Y.shape[0]:
        raise InputError(f"A {_size(X.shape)} matrix cannot multiply a {_size(Y.shape)} one.")
    if X.terms and Y.terms:
        raise InputError(
            f"The product of a matrix in {X.terms[0]} and one in {Y.terms[0]} is bilinear, and an LMI must "
            "be affine. Use the .value of one factor, or make the product a new variable."
        )
    return _premultiplied(Y.constant.T, X.T).T if X.terms else _premultiplied(X.constant, Y)


def _premultiplied(L: Numbers, X: MatrixExpression) -> MatrixExpression:
    row, column, term, value = X.entries
    if L.size and np.count_nonzero(L, axis=0).max() <= 1:
        # L only picks, moves and scales rows.
        entries = Entries(abs(L).argmax(axis=0)[row], column, term, L.sum(axis=0)[row] * value)
        kept = entries if L.any(axis=0).all() else entries.where(entries.value != 0)
        return MatrixExpression(L @ X.constant, X.terms, kept)
    # The columns of the coefficient matrices that are not zero go side by side, for one product.
    keys, group = np.unique(term * X.shape[1] + column, return_inverse=True)
    work, products = len(keys) * L.size, int(np.count_nonzero(L, axis=0)[row].sum())
    require_seconds(_SECONDS_AN_ENTRY * min(products, len(keys) * len(L)), "Building this model")
    if work > _DENSE_IS_FAST and work > 100 * products:
        from scipy import sparse

        found = sparse.csr_array((value, (group, row)), (len(keys), X.shape[0])) @ sparse.csr_array(L.T)
        group, row, value = cast(Any, sparse.find(found))
    else:
        side_by_side = summed(group * X.shape[0] + row, value, len(keys) * X.shape[0])
        product = side_by_side.reshape(len(keys), X.shape[0]) @ L.T
        group, row = np.nonzero(product)
        value = product[group, row]
    term, column = np.divmod(keys, max(X.shape[1], 1))
    return MatrixExpression(
        L @ X.constant, X.terms, Entries(row.astype(np.intp), column[group], term[group], value)
    )


def _rows_of(X: MatrixExpression, rows: Indices) -> MatrixExpression:
    new_row, kept = np.nonzero(rows[:, None] == X.entries.row)
    entries = X.entries.where(kept)
    used, term = np.unique(entries.term, return_inverse=True)
    terms = [X.terms[number] for number in used]
    return MatrixExpression(X.constant[rows], terms, entries._replace(row=new_row, term=term))


def _size(shape: tuple[int, int]) -> str:
    return f"{shape[0]}-by-{shape[1]}"
