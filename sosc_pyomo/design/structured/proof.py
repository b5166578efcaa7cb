"""Prove a structured H on given measurements the best, or find a better one in the attempt."""

from dataclasses import dataclass
from time import perf_counter

import numpy as np

from sosc_pyomo.analysis import structured_bound
from sosc_pyomo.analysis.scaling import scale
from sosc_pyomo.design.structured.interior_point import maximize_bound
from sosc_pyomo.plants.labelled import Array, Mask
from sosc_pyomo.plants.steady_state import SteadyStatePlant

# In multiply-adds for one step: what is cheap, and what one second of a time limit buys beyond that.
CHEAP, _IN_A_SECOND, _MOST = 2e9, 3e8, 6e10


@dataclass(frozen=True)
class Bound:
    """No H with the structure has a loss below `value`.

    `H` is the relaxation's own, and `work` what it took.
    """

    value: float
    H: Array | None = None
    work: float = 0.0


def affordable_work(deadline: float) -> float:
    """The most that one step may take: more with a long time limit, and less with a short one."""
    left = deadline - perf_counter()
    return (
        CHEAP
        if left == np.inf
        else min(max(_IN_A_SECOND * left, min(CHEAP, 20 * _IN_A_SECOND * left)), _MOST)
    )


def bound_on_set(
    plant: SteadyStatePlant,
    rows: list[int],
    mask: Mask,
    kind: str,
    enough: float,
    deadline: float,
    most: float,
) -> Bound:
    """The bound of the SDPs that take at most `most` work a step. It rises no further than is `enough`."""
    scaled, found = scale(plant, rows, enough), Bound(0.0)
    if len(mask) == 1 or not structured_bound.can_be_bounded(scaled):
        return found
    has_smaller = len(mask) == 2 or structured_bound.is_disjoint(mask)
    for projectors in (False, True) if has_smaller else (True,):
        work = structured_bound.work_of(mask, scaled.D.shape[1], projectors=projectors)
        if work > most or found.value >= enough or perf_counter() >= deadline:
            break
        try:
            with np.errstate(all="raise", under="ignore"):
                problem = structured_bound.relaxation(scaled, mask, kind, projectors=projectors)
                value, x = maximize_bound(problem, enough, deadline)
                H = problem.combination(x, mask) / scaled.size
        except (np.linalg.LinAlgError, FloatingPointError):
            break
        found = Bound(max(value, found.value), H, found.work + work)
    return found
