"""Controlled variables as a user types them."""

import re

import sosc_pyomo as sp


def read_terms(text: str, measurements: tuple[str, ...]) -> dict[str, float]:
    """The coefficients in a form such as "c1 = T12 - 0.5*T31". Tags may hold hyphens and spaces."""
    known = "|".join(map(re.escape, sorted(measurements, key=len, reverse=True)))
    number = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
    term = re.compile(rf"\s*([+-]?)\s*(?:({number})\s*\*?\s*)??({known}|[^\W\d][^\s+-]*)\s*(?=[+-]|$)")
    form = re.sub(r"^\s*c\d+\s*=", "", text).replace("\u2212", "-")
    terms: dict[str, float] = {}
    position = 0
    while position < len(form) or not terms:
        if (found := term.match(form, position)) is None:
            raise sp.InputError(
                f'Cannot read {form[position:]!r} in {text!r}. Write it as "T12 + 0.045 T31".'
            )
        terms[found[3]] = terms.get(found[3], 0.0) + float(found[1] + (found[2] or "1"))
        position = found.end()
    return terms
