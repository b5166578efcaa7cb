"""Derived polynomials beside printed ones."""

from typing import Any

from sosc_pyomo.casestudies._published import Citation, Figure


def same_polynomial(source: Citation, quantity: str, printed: str, derived: Any) -> Figure:
    """They match when their ratio is a number."""
    import sympy

    expected = sympy.Poly(sympy.sympify(printed, {symbol.name: symbol for symbol in derived.free_symbols}))
    found = sympy.Poly(derived)
    same = set(expected.gens) == set(found.gens) and expected.monic() == found.reorder(*expected.gens).monic()
    theirs, ours = [f"{len(polynomial.terms())} terms" for polynomial in (expected, found)]
    return Figure(source.case, source.citation, quantity, theirs, ours, "matches" if same else "differs", "")
