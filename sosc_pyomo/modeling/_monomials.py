"""Pyomo scalars as sums of monomials, so that equal terms of a matrix are known to be equal."""

from collections.abc import Hashable
from typing import Any

from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue, polynomial_degree

from sosc_pyomo.errors import InputError


def monomials(scalar: Any) -> list[tuple[float, Any]]:
    """Pairs of a number and a term that add up to the scalar. The term of its constant part is None."""
    if not isinstance(scalar, NumericValue) or scalar.is_constant():
        number = scalar() if isinstance(scalar, NumericValue) else scalar
        return [(number, None)] if number else []
    if isinstance(scalar, nodes.SumExpression | nodes.NPV_SumExpression):
        return [pair for argument in scalar.args for pair in monomials(argument)]
    if isinstance(scalar, nodes.NegationExpression):
        return [(-number, term) for number, term in monomials(scalar.args[0])]
    if isinstance(scalar, nodes.DivisionExpression):
        top, bottom = scalar.args
        if not isinstance(bottom, NumericValue):
            return _products(top, 1 / bottom)
        return [
            (number, 1 / bottom if term is None else term * (1 / bottom)) for number, term in monomials(top)
        ]
    if isinstance(scalar, nodes.ProductExpression):
        return _products(*scalar.args)
    return [(1.0, scalar)]


def identity(term: Any) -> Hashable:
    """A key that is the same for two terms that are written alike, up to the order of their factors."""
    if isinstance(term, VarData):
        return id(term)
    if not isinstance(term, NumericValue):
        return "number", term
    if not term.is_expression_type() or term.is_named_expression_type():
        return id(term)
    if isinstance(term, nodes.ProductExpression):
        return tuple(sorted(map(identity, _factors(term)), key=hash))
    return term.getname(), *map(identity, term.args)


def linear(term: Any) -> Any:
    if polynomial_degree(term) not in (0, 1):
        raise InputError(
            f"{term} is bilinear or nonlinear, and a matrix must be affine in the variables. "
            "Give one factor a value, or make the product a new variable."
        )
    return term


def _products(left: Any, right: Any) -> list[tuple[float, Any]]:
    return [
        (a * b, y if x is None else x if y is None else x * y)
        for a, x in monomials(left)
        for b, y in monomials(right)
    ]


def _factors(term: Any) -> list[Any]:
    if isinstance(term, nodes.ProductExpression):
        return [factor for argument in term.args for factor in _factors(argument)]
    return [term]
