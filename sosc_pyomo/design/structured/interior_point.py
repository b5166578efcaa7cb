"""A dense solver for the SDP of `structured.relaxation`, whose few multipliers make each step cheap.

It takes predictor and corrector steps along the direction of Helmberg, Rendl, Vanderbei and Wolkowicz (1996).
The multipliers stay strictly feasible, so it can be stopped at any step.
"""

from time import perf_counter

import numpy as np

from sosc_pyomo.analysis.structured_bound import StructuredRelaxation
from sosc_pyomo.plants.labelled import Array

_MOST_STEPS, _CLOSED = 60, 1e-9


def maximize_bound(problem: StructuredRelaxation, enough: float, deadline: float) -> tuple[float, Array]:
    """The certified bound, once it is `enough` or can rise no further, and the relaxation's point x."""
    order = len(problem.C)
    corner = np.zeros((1, order, order))
    corner[0, 0, 0] = -1.0
    F, goal = np.concatenate([problem.A, corner]), np.eye(len(problem.A) + 1)[-1]
    flat, y, X = F.reshape(len(F), -1), np.zeros(len(F)), np.eye(order)
    y[-1] = problem.C[0, 0] - problem.C[0, 1:] @ np.linalg.solve(problem.C[1:, 1:], problem.C[1:, 0]) - 1
    best = problem.certified(y[:-1])
    try:
        for _ in range(_MOST_STEPS):
            S = problem.C + (y @ flat).reshape(order, order)
            mean = np.vdot(X, S) / order
            if best >= enough or perf_counter() >= deadline or order * mean < _CLOSED * max(abs(y[-1]), 1e-3):
                break
            X_root, S_root = np.linalg.cholesky(X), np.linalg.cholesky(S)
            X_back, S_back = np.linalg.inv(X_root), np.linalg.inv(S_root)
            inverse = S_back.T @ S_back
            scaled = (S_back @ F @ X_root).reshape(len(F), -1)
            system, target = scaled @ scaled.T, np.zeros_like(X)
            for is_corrector in (False, True):
                dy = np.linalg.solve(system, goal + flat @ target.ravel())
                dS = (dy @ flat).reshape(order, order)
                dX = target - X - X @ dS @ inverse
                dX = (dX + dX.T) / 2
                primal, dual = _longest_step(X_back, dX), _longest_step(S_back, dS)
                if not is_corrector:
                    centring = (np.vdot(X + primal * dX, S + dual * dS) / order / mean) ** 2
                    target = (max(centring, 1e-4) * mean * np.eye(order) - dX @ dS) @ inverse
            X, y = X + primal * dX, y + dual * dy
            best = max(best, problem.certified(y[:-1]))
    except np.linalg.LinAlgError:
        pass
    return best, X[:, 0] / X[0, 0]


def _longest_step(inverse_root: Array, direction: Array) -> float:
    least = np.linalg.eigvalsh(inverse_root @ direction @ inverse_root.T)[0]
    return float(1.0 if least > -0.97 else -0.97 / least)
