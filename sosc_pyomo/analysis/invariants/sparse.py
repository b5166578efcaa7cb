"""Newton polytopes, mixed volumes and sparse resultants of SymPy polynomials (Jaschke 2011, section 6.3)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from sosc_pyomo.analysis.invariants.deadline import within
from sosc_pyomo.analysis.invariants.matrices import canny_emiris
from sosc_pyomo.analysis.invariants.polytopes import Exponent, mixed_volume_of, vertices
from sosc_pyomo.errors import InputError, SolverError, listing, require_amount

if TYPE_CHECKING:
    from sympy import Expr, Symbol


def newton_polytope(polynomial: Expr, *, variables: Sequence[Symbol]) -> list[Exponent]:
    """The vertices of the convex hull of the exponents of the `variables`.

    Parameters
    ----------
    polynomial
        A SymPy expression.
    variables
        The SymPy symbols that are unknown.

    Returns
    -------
    list of tuple of int
        The exponents at the vertices.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> from sympy import symbols
    >>> x, y, a, b = symbols("x y a b")
    >>> sorted(sp.newton_polytope(1 + x + x**2 + y, variables=[x, y]))
    [(0, 0), (0, 1), (2, 0)]
    """
    return vertices(list(_terms([polynomial], variables, 1)[0]))


def mixed_volume(polynomials: Sequence[Expr], *, variables: Sequence[Symbol]) -> int:
    """The mixed volume of n Newton polytopes in n variables.

    Parameters
    ----------
    polynomials
        As many SymPy expressions as there are variables.
    variables
        The SymPy symbols that are unknown.

    Returns
    -------
    int
        By Bernstein's theorem, the number of roots with no zero coordinate, for generic coefficients.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> from sympy import symbols
    >>> x, y, a, b = symbols("x y a b")
    >>> sp.mixed_volume([1 + x + y, 1 + x + y**2], variables=[x, y])
    2
    """
    return mixed_volume_of([list(terms) for terms in _terms(polynomials, variables, len(variables))])


def sparse_resultant(
    polynomials: Sequence[Expr], *, variables: Sequence[Symbol], time_limit: float | None = 60.0
) -> Expr:
    """The polynomial in the coefficients of n + 1 polynomials that is zero where they share a root.

    It is found, up to its sign, for generic coefficients as the greatest common divisor of n + 1
    determinants of Canny and Emiris. Its degree in the coefficients of each polynomial is the mixed volume
    of the others. The actual coefficients are then put in.

    Parameters
    ----------
    polynomials
        One more SymPy expression than there are variables.
    variables
        The SymPy symbols that are unknown.
    time_limit
        The seconds after which it gives up.

    Returns
    -------
    sympy.Expr
        The resultant, up to its sign.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> from sympy import symbols
    >>> x, y, a, b = symbols("x y a b")
    >>> sp.sparse_resultant([x - a, y - b, x * y - 1], variables=[x, y]) in (a * b - 1, 1 - a * b)
    True
    """
    limit = None if time_limit is None else require_amount("time_limit", time_limit)
    system = _terms(polynomials, variables, len(variables) + 1)
    try:
        return within(limit, lambda: _resultant(system))
    except TimeoutError:
        raise SolverError(f"The resultant was not found within {limit:g} s. Raise time_limit.") from None


def _resultant(system: list[dict[Exponent, Any]]) -> Any:
    n = len(system) - 1
    actual = [coefficient for terms in system for coefficient in terms.values()]
    ring = sympy.ring([sympy.Dummy() for _ in range(n + len(actual))], sympy.ZZ)[0]
    fresh = iter(ring.gens[n:])
    generic = [
        sum(next(fresh) * ring({(*powers, *[0] * len(actual)): 1}) for powers in terms) for terms in system
    ]
    determinants = []
    for first in range(n + 1):
        if not (rows := canny_emiris(generic, range(n), first, np.random.default_rng(first))):
            raise InputError("The Newton polytopes span too few dimensions. Eliminate fewer variables.")
        columns = sorted({column for row in rows for column in row}, key=str)
        entries = [[row.get(column, ring.zero) for column in columns] for row in rows]
        determinants.append(DomainMatrix(entries, (len(rows), len(columns)), ring.to_domain()).det())
    common = reduce(lambda a, b: a.gcd(b), determinants)
    return sympy.expand(common.as_expr(*ring.symbols[:n], *actual))


def _terms(polynomials: Sequence[Any], variables: Sequence[Any], count: int) -> list[dict[Exponent, Any]]:
    if (
        not variables
        or not all(isinstance(x, sympy.Symbol) for x in variables)
        or len(set(variables)) < len(variables)
    ):
        raise InputError(f"variables must be distinct SymPy symbols, not {variables!r}.")
    if len(polynomials) != count:
        raise InputError(f"{len(variables)} variable(s) need {count} polynomial(s), not {len(polynomials)}.")
    system = []
    for polynomial in polynomials:
        expression = polynomial.as_expr() if isinstance(polynomial, sympy.Poly) else polynomial
        if not (
            isinstance(expression, sympy.Expr)
            and expression.is_polynomial(*variables)
            and expression.expand()
        ):
            raise InputError(f"{polynomial} is not a nonzero SymPy polynomial in {listing(variables)}.")
        system.append(sympy.Poly(expression, *variables).as_dict())
    return system
