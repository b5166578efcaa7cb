"""A smaller problem on the most promising candidates, where correlated noise makes every step dear."""

from dataclasses import replace

import numpy as np

from sosc_pyomo.analysis.combination import sees_all_inputs
from sosc_pyomo.analysis.greedy import greedy_subset
from sosc_pyomo.design.selection.selector import Request
from sosc_pyomo.plants.steady_state import SteadyStatePlant

_LENGTH = 80


def shortlist(request: Request, n: int | None) -> tuple[list[int], Request] | None:
    """The rows, and the request on them alone; None where that would not be much smaller."""
    plant = request.plant
    if not plant.has_correlated_noise or plant.ny <= 2 * _LENGTH or (n or 0) >= _LENGTH:
        return None
    allowed = greedy_subset(plant, n, request.rules)
    if len(allowed) >= _LENGTH:
        return None
    rows = sorted(
        {*allowed, *greedy_subset(plant, _LENGTH, [rule for rule in request.rules if rule.upper == 0])}
    )
    if not request.allows(allowed, n) or not sees_all_inputs(plant, rows):
        return None
    Wn = np.asarray(np.linalg.qr(plant.Wn[rows].T, mode="r")).T
    rules = (replace(rule, coefficients=rule.coefficients[rows]) for rule in request.rules)
    return rows, Request(
        SteadyStatePlant(Gy=plant.Gy[rows], F=plant.FWd[rows], Juu=plant.Juu, Wd=1, Wn=Wn),
        request.loss,
        further_rules=tuple(rule for rule in rules if rule.coefficients.any()),
    )
