import pytest

import sosc_pyomo as sp
from sosc_pyomo.casestudies._polynomials import same_polynomial
from sosc_pyomo.casestudies._published import Source

INMPC_KINDS = {"series-cstr": 2, "parallel-cstr": 3, "fed-batch": 3}
OTHERS = ["column-with-prices", "reversible-cstr", "lorenz", "reactors-and-flash", "waste-incineration"]


@pytest.mark.parametrize("case", [*INMPC_KINDS, *OTHERS])
def test_every_published_figure_is_matched_or_explained(case):
    figures = sp.casestudies.reproduce(case)
    assert figures
    assert [figure for figure in figures if not figure.is_explained] == []
    polynomials = [figure.status for figure in figures if isinstance(figure.published, str)]
    assert polynomials == ["matches"] * INMPC_KINDS.get(case, 0)


@pytest.mark.parametrize(
    ("printed", "status"), [("-2*a*b - 2", "matches"), ("a*b - 1", "differs"), ("a*c + 1", "differs")]
)
def test_polynomials_match_only_up_to_a_factor(printed, status):
    import sympy

    assert same_polynomial(Source("", ""), "", printed, sympy.sympify("a*b + 1")).status == status
