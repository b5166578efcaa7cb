"""What Jaschke (2011), Appendix A, gives of a waste incineration plant for district heating.

That is the exchanger model, the count of degrees of freedom and the switching logic, and it is all that is
here. The areas, valve coefficients and efficiencies are not published, so there is no model of the plant.
"""

import math
from collections.abc import Iterator

import numpy as np

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, published
from sosc_pyomo.errors import require_amount, require_choice
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.choice import SolverChoice

# The plant has two like lines. The district heating side's bypass u5 and pump u8 serve both.
_INPUTS = ("u1", "u2", "u3", "u4", "u5", "u6", "u7", "u8")
_SHARED = ("u5", "u8")
ACTIVE = {
    "alpha": ("u2", "u3", "u5", "u7", "u8", "y1", "y6"),
    "beta": ("u2", "u3", "u4", "u7", "u8", "y1", "y6"),
    "gamma": ("u2", "u3", "u4", "u5", "u7", "u8", "y1", "y6"),
    "delta": ("u1", "u3", "u4", "u5", "u8", "y1", "y4", "y6"),
}


def exchanger(UA: float, hot: float, cold: float) -> Array:
    """The D of a counter-current exchanger: [hot out, cold out] = D [hot in, cold in], (A.1) to (A.10).

    `hot` and `cold` are the streams' flows times their heat capacities. The source's series 1 + S is summed
    in closed form, so one formula serves for every ratio of the two, 1 included.
    """
    hot, cold = require_amount("hot", hot, positive=True), require_amount("cold", cold, positive=True)
    weaker = min(hot, cold)
    alpha = require_amount("UA", UA) * abs(1 / hot - 1 / cold)
    units = UA / weaker * (-math.expm1(-alpha) / alpha if alpha else 1.0)
    duty = weaker * units / (1 + units * weaker / max(hot, cold))
    return np.array([[1 - duty / hot, duty / hot], [duty / cold, 1 - duty / cold]])


def degrees_of_freedom(region: str) -> int:
    """The inputs of both lines that the region's active constraints leave for optimization, (A.17)."""
    require_choice("region", region, ACTIVE)
    inputs, active = (
        sum(1 if name in _SHARED else 2 for name in names) for names in (_INPUTS, ACTIVE[region])
    )
    return inputs - active


@case("waste-incineration", sp.Switching, "Only the switching logic of four regions; no model is published")
def switching(start: str = "alpha") -> sp.Switching:
    """Table A.7, in per cent and minutes. Its inequalities in t and u1 are turned to fit its text."""
    return sp.Switching(
        [
            ("alpha", "beta", lambda u: u["u4"] >= 100),
            ("beta", "gamma", lambda u: u["u5"] <= 0),
            ("gamma", "delta", lambda u: u["u1"] <= 0),
            ("delta", "gamma", lambda u: u["u7"] <= 0),
            ("gamma", "beta", lambda u: u["u1"] >= 94.8),
            ("beta", "alpha", lambda u: u["u5"] >= 100),
        ],
        start=start,
        dwell=2.5,
    )


@published("waste-incineration")
def _degrees_of_freedom(solver: SolverChoice) -> Iterator[Figure]:
    section = Citation("waste-incineration", "Jaschke 2011, A.6")
    for region, printed in {"alpha": "2.0", "beta": "1.0", "gamma": "0.0", "delta": "0.0"}.items():
        yield section.number(f"degrees of freedom in region {region}", printed, degrees_of_freedom(region))
