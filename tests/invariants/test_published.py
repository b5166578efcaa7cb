import numpy as np
import pytest
import sympy

import sosc_pyomo as sp
from sosc_pyomo.casestudies._polynomials import same_polynomial
from sosc_pyomo.casestudies._published import Citation

PRINTED_POLYNOMIALS = {"series-cstr": 2, "parallel-cstr": 3, "fed-batch": 3}
OTHERS = ["column-with-prices", "reversible-cstr", "lorenz", "reactors-and-flash", "waste-incineration"]


@pytest.mark.parametrize("case", [*PRINTED_POLYNOMIALS, *OTHERS])
def test_every_published_figure_is_matched_or_explained(case):
    figures = sp.casestudies.reproduce(case)
    assert figures
    assert [figure for figure in figures if not figure.is_explained] == []
    polynomials = [figure.status for figure in figures if isinstance(figure.published, str)]
    assert polynomials == ["matches"] * PRINTED_POLYNOMIALS.get(case, 0)


@pytest.mark.parametrize(
    ("printed", "status"), [("-2*a*b - 2", "matches"), ("a*b - 1", "differs"), ("a*c + 1", "differs")]
)
def test_polynomials_match_only_up_to_a_factor(printed, status):
    assert same_polynomial(Citation("", ""), "", printed, sympy.sympify("a*b + 1")).status == status


def test_the_stated_reading_gives_the_printed_loss_of_the_column_with_prices():
    plant = sp.casestudies.load("column-with-prices")
    H, root = sp.setpoint_law(plant, measured=["p"]).H.to_numpy(), np.sqrt(plant.Juu.item())
    H = H * root / (H @ plant.Gy)
    # The setpoint follows the price, which takes the last disturbance out.
    spread = np.hstack([plant.FWd[:, :3], np.diag(plant.Wn)])
    assert root * np.linalg.norm(H @ spread) == pytest.approx(1.4869, rel=4e-3)
