"""Choose measurements by dropping, one at a time, the one that the loops miss least."""

from itertools import combinations

import numpy as np
import scipy.linalg

from sosc_pyomo._progress import progress
from sosc_pyomo.design.feedback.bfgs import BfgsPoint, Function, descend
from sosc_pyomo.design.feedback.pi_problem import PIProblem
from sosc_pyomo.plants.labelled import Array

_RETUNING = 25
# In the last few steps, the most promising drops are all retuned, and the best subsets go on side by side.
_FEW, _TRIALS, _WIDTH = 3, 8, 3


def survivors(problem: PIProblem, function: Function, theta: Array, n: int) -> list[int] | None:
    """The n measurements that are left, or None if each further drop makes the loops unstable.

    The bases of H are whitened, so projecting a measurement out of the parameters puts in its place
    the best estimate of it from the others.
    """
    total = problem.process.ny

    def freedom(columns: tuple[int, ...]) -> Array:
        """Orthonormal columns that span the parameters of an H on these measurements."""
        dropped = np.setdiff1d(np.arange(total), columns)
        spans = [scipy.linalg.null_space(basis[:, dropped].T, 1e-9) for basis in problem.bases]
        return np.asarray(scipy.linalg.block_diag(*spans, np.eye(len(spans))))

    def retuned(span: Array, start: Array, iterations: int) -> BfgsPoint:
        def within(coordinates: Array, ceiling: float) -> tuple[float, Array]:
            value, gradient = function(span @ coordinates, ceiling)
            return value, gradient @ span

        point = descend(within, BfgsPoint(np.inf, start @ span), iterations, tolerance=1e-4)
        return BfgsPoint(point.value, span @ point.x)

    beam = [(BfgsPoint(np.inf, theta), tuple(range(total)))]
    with progress("Dropping measurements") as update:
        for size in range(total - 1, n - 1, -1):
            update((total - size) / (total - n), f"{size} left")
            options = {}
            for point, kept in reversed(beam):
                for rest in combinations(kept, size):
                    span = freedom(rest)
                    start = span @ (point.x @ span)
                    rank = function(start, np.inf)[0], np.linalg.norm(start - point.x)
                    options[rest] = rank, span, start
            few, found = size < n + _FEW, []
            for rest in sorted(options, key=lambda rest: options[rest][0])[: _TRIALS if few else 1]:
                (value, _), span, start = options[rest]
                start = start if value < np.inf else _calmer(function, span, start, len(problem.bases))
                if (point := retuned(span, start, _RETUNING * (2 if few else 1))).value < np.inf:
                    found.append((point, rest))
            if not (beam := sorted(found, key=lambda pair: pair[0].value)[:_WIDTH]):
                return None
    return list(beam[0][1])


def _calmer(function: Function, span: Array, theta: Array, loops: int) -> Array:
    """The parameters with the gains cut until the loops are stable, if a few cuts do that."""
    for _ in range(6):
        theta = np.append(0.3 * theta[:-loops], theta[-loops:] - 1)
        if function(span @ (theta @ span), np.inf)[0] < np.inf:
            break
    return theta
