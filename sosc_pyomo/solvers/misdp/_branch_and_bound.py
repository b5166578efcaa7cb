"""Best-first branch and bound on the continuous conic relaxation, with a dive after each branching."""

import heapq
import math
from itertools import count

import numpy as np

from sosc_pyomo._progress import progress
from sosc_pyomo._tolerances import RULE_SLACK
from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.solvers.misdp._incumbent import Incumbent

_Node = tuple[float, int, Array, Array]
# A relaxed solution within this of whole numbers is tried as a solution.
_INTEGRALITY = 1e-5


def branch_and_bound(incumbent: Incumbent) -> None:
    form, serial = incumbent.form, count()
    lower = np.where(form.integer, np.ceil(form.lower - RULE_SLACK), form.lower)
    upper = np.where(form.integer, np.floor(form.upper + RULE_SLACK), form.upper)
    waiting: list[_Node] = []
    node: _Node | None = (-math.inf, next(serial), lower, upper)
    with progress("Branch and bound") as update:
        while node is not None or waiting:
            node = node or heapq.heappop(waiting)
            incumbent.bound = min([node[0], *(first[0] for first in waiting[:1])])
            if incumbent.is_out_of_time:
                return
            update(None, f"best {incumbent.value:.6g}, bound {incumbent.bound:.6g}")
            bound, children = _branch(incumbent, node) if node[0] < incumbent.cutoff else (math.inf, [])
            node = (bound, next(serial), *children[0]) if children else None
            for child in children[1:]:
                heapq.heappush(waiting, (bound, next(serial), *child))
    incumbent.bound = math.inf


def _branch(incumbent: Incumbent, node: _Node) -> tuple[float, list[tuple[Array, Array]]]:
    """The node's bound, and the limits of its children with the more promising one first."""
    bound, _, lower, upper = node
    is_open = incumbent.form.integer & (lower < upper)
    solution = (
        incumbent.relax(lower, upper)
        if is_open.any()
        else incumbent.try_integers(np.where(incumbent.form.integer, lower, 0))
    )
    if incumbent.is_hopeless(lower, upper) if solution is None else solution.termination == "infeasible":
        return math.inf, []
    if solution is not None and solution.bound is not None:
        bound = max(bound, solution.bound)
    if solution is not None and solution.x is not None:
        x = np.clip(solution.x, lower, upper)
    else:
        # After a failure, only a variable with a finite range can be split with any hope of an end.
        is_open &= np.isfinite(lower) & np.isfinite(upper)
        x = (np.where(is_open, lower, 0) + np.where(is_open, upper, 0)) / 2
    distance = np.where(is_open, np.abs(x - x.round()), -1.0)
    if solution is not None and is_open.any() and distance.max() < _INTEGRALITY and bound < incumbent.cutoff:
        incumbent.try_integers(x)
    if bound >= incumbent.cutoff:
        return bound, []
    if not is_open.any():
        incumbent.give_up_on(bound, lower, upper)
        return bound, []
    k = int(np.argmax(distance))
    split = min(math.floor(x[k]), upper[k] - 1)
    down, up = upper.copy(), lower.copy()
    down[k], up[k] = split, split + 1
    children = [(lower, down), (up, upper)]
    return bound, children[::-1] if x[k] - split >= 0.5 else children
