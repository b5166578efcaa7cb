"""A quick, good subset of measurements, whose loss bounds the optimum from above."""

from collections.abc import Sequence

import numpy as np

from sosc_pyomo._tolerances import RULE_SLACK
from sosc_pyomo.analysis.loss import typical_loss
from sosc_pyomo.plants.rules import Rule
from sosc_pyomo.plants.steady_state import SteadyStatePlant


def greedy_subset(plant: SteadyStatePlant, n: int | None, rules: Sequence[Rule]) -> list[int]:
    """Add the most useful measurement that the rules allow, until there are n or none fits.

    The subset may break a rule, or miss an input; the caller checks.
    """
    root = np.linalg.cholesky(plant.Juu / typical_loss(plant))
    signals = np.hstack([np.linalg.solve(root, plant.Gy.T).T, plant.FWd])
    noise = np.square(plant.Wn).sum(axis=1) if plant.has_correlated_noise else np.square(plant.Wn)
    # A vague prior on the inputs keeps the loss finite until all of them are seen.
    covariance = np.diag([1e4] * plant.nu + [1.0] * plant.nd)

    # What the chosen measurements tell of the others' correlated noise, as columns of its Cholesky factor.
    shared = np.zeros((plant.ny, 0))
    floor = 1e-8 * np.square(signals).sum(axis=1) + np.finfo(float).tiny

    use = np.zeros(plant.ny, dtype=bool)
    while use.sum() < (n or plant.ny):
        allowed = ~use
        for rule in rules:
            if rule.upper is not None:
                allowed &= rule.coefficients <= rule.upper - rule.coefficients[use].sum() + RULE_SLACK
        for rule in rules:
            if not rule.holds(use) and (helpful := allowed & (rule.coefficients > 0)).any():
                allowed = helpful
        if not allowed.any():
            break
        spread = signals @ covariance
        variance = np.maximum(noise, floor) + np.abs((spread * signals).sum(axis=1))
        benefit = np.square(spread[:, : plant.nu]).sum(axis=1) / variance
        best = int(np.argmax(np.where(allowed, benefit, -1)))
        use[best] = True
        covariance = covariance - np.outer(spread[best], spread[best]) / variance[best]
        if plant.has_correlated_noise and noise[best] > floor[best]:
            size = np.sqrt(noise[best])
            column = (plant.Wn @ plant.Wn[best] - shared @ shared[best]) / size
            signals, noise = signals - np.outer(column / size, signals[best]), noise - column**2
            shared = np.column_stack([shared, column])
    return [int(row) for row in np.flatnonzero(use)]
