"""Choose measurements by dropping, one at a time, the one that the loops miss least."""

import numpy as np
import scipy.linalg

from sosc_pyomo._progress import progress
from sosc_pyomo.design.feedback.bfgs import Function, Point, descend
from sosc_pyomo.design.feedback.pi_problem import PIProblem
from sosc_pyomo.plants.labelled import Array

_RETUNING = 25
# So many of the most promising drops are retuned before one is chosen, once few measurements are left.
_TRIALS, _FEW = 3, 4


def survivors(problem: PIProblem, function: Function, theta: Array, n: int) -> list[int] | None:
    """The n measurements that are left, or None if each further drop makes the loops unstable.

    The bases of H are whitened, so projecting a measurement out of the parameters puts in its place
    the best estimate of it from the others.
    """
    kept, total = list(range(problem.process.ny)), problem.process.ny

    def freedom(columns: list[int]) -> Array:
        """Orthonormal columns that span the parameters of an H on these measurements."""
        dropped = np.setdiff1d(np.arange(total), columns)
        spans = [scipy.linalg.null_space(basis[:, dropped].T, 1e-9) for basis in problem.bases]
        return np.asarray(scipy.linalg.block_diag(*spans, np.eye(len(spans))))

    def retuned(span: Array, start: Array, iterations: int) -> Point:
        def within(coordinates: Array, ceiling: float) -> tuple[float, Array]:
            value, gradient = function(span @ coordinates, ceiling)
            return value, gradient @ span

        point = descend(within, Point(np.inf, start @ span), iterations, tolerance=1e-4)
        return Point(point.value, span @ point.x)

    with progress("Dropping measurements") as update:
        while len(kept) > n:
            update((total - len(kept)) / (total - n), f"{len(kept)} left")
            few, options = len(kept) <= n + _FEW, []
            for column in kept:
                span = freedom(rest := [other for other in kept if other != column])
                start = span @ (theta @ span)
                options.append((function(start, np.inf)[0], np.linalg.norm(start - theta), rest, span))
            options.sort(key=lambda option: option[:2])
            found = []
            for value, _, rest, span in options[: _TRIALS if few else 1]:
                start = theta if value < np.inf else _calmer(function, span, theta, len(problem.bases))
                found.append((retuned(span, start, _RETUNING * (3 if few else 1)), rest))
            best, kept = min(found, key=lambda pair: pair[0].value)
            if best.value == np.inf:
                return None
            theta = best.x
    return kept


def _calmer(function: Function, span: Array, theta: Array, loops: int) -> Array:
    """The parameters with the gains cut until the loops are stable, if a few cuts do that."""
    for _ in range(6):
        theta = np.append(0.3 * theta[:-loops], theta[-loops:] - 1)
        if function(span @ (theta @ span), np.inf)[0] < np.inf:
            break
    return theta
