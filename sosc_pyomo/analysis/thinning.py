"""A good sensor network without a search: from all sensors, drop the least useful one at a time."""

from collections.abc import Sequence

import numpy as np

from sosc_pyomo._clock import checkpoint
from sosc_pyomo._tolerances import TINY
from sosc_pyomo.analysis import estimation
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.network import SensorNetwork
from sosc_pyomo.plants.rules import Rule

# A sensor with less of a remainder is taken to be the only one to see a direction.
_NEEDED = 1e-8


class _Remainders:
    """R = I - Q Q' for the sensors that are left. Dropping one is a step of its Cholesky factorization."""

    def __init__(self, Q: Array) -> None:
        self._rows, self._count = np.zeros((len(Q), len(Q))), Q.shape[1]
        self._rows[: self._count] = Q.T
        self.diagonal = 1 - np.square(Q).sum(axis=1)

    def step(self, k: int) -> Array:
        """R[k] / sqrt(R[k, k])."""
        row = -self._rows[: self._count, k] @ self._rows[: self._count]
        row[k] = self.diagonal[k] = max(self.diagonal[k], TINY)
        return np.asarray(row / np.sqrt(row[k]))

    def drop(self, step: Array) -> None:
        self._rows[self._count], self._count = step, self._count + 1
        self.diagonal -= np.square(step)


def _has_needed_pair(R: Array) -> bool:
    """Whether some sensor has no remainder left once another has failed."""
    after = R.diagonal() - np.square(R) / R.diagonal()[:, None]
    np.fill_diagonal(after, 1.0)
    return bool(after.min() < _NEEDED)


def thinned(
    network: SensorNetwork, K: Array | None, failures: int, n: int | None, rules: Sequence[Rule]
) -> list[int] | None:
    """`n` sensors that keep the rules and survive the `failures`; None if no more can be dropped before that.

    The sensor goes that adds least to trace(K' Sigma K), for its share of a broken rule. Without K only that
    share counts.
    """
    rows = network.positions(network.candidates)
    use, is_needed = np.ones(len(rows), dtype=bool), np.zeros(len(rows), dtype=bool)
    # Accuracy weighs the rows, and must not decide on their rank.
    rank = _Remainders(basis := estimation.orthonormal_directions(network, rows))
    pairs = np.eye(len(rows)) - basis @ basis.T if failures == 2 else np.zeros(0)
    gain, Q = estimation.estimator_and_basis(network, rows)
    weighted, Y = _Remainders(Q), None if K is None else K.T @ gain

    while (broken := [rule for rule in rules if not rule.holds(use)]) or n not in (None, use.sum()):
        if use.sum() <= (n or 0):
            return None
        harm = 1.0 if Y is None else np.einsum("ij,ij->j", Y, Y) / np.maximum(weighted.diagonal, 1e-12)
        relief = broken[0].coefficients if broken else np.ones(len(rows))
        is_needed |= rank.diagonal < _NEEDED
        free = np.flatnonzero(use & ~is_needed)
        for k in free[np.argsort((harm / np.maximum(relief, TINY))[free], kind="stable")].tolist():
            checkpoint()
            trial = use & (np.arange(len(rows)) != k)
            if not all(rule.holds(trial) or rule in broken for rule in rules):
                continue
            step = rank.step(k)
            is_needed[k] = (
                (failures > 0 and (rank.diagonal - step**2)[trial].min() < _NEEDED)
                or (failures == 2 and _has_needed_pair((pairs - np.outer(step, step))[np.ix_(trial, trial)]))
                or (
                    failures > 2
                    and not estimation.survives(network, np.array(rows)[trial].tolist(), failures)
                )
            )
            if not is_needed[k]:
                break
        else:
            return None
        use = trial
        rank.drop(step)
        if failures == 2:
            pairs -= np.outer(step, step)
        if Y is not None and weighted.diagonal[k] > 1e-12:
            step = weighted.step(k)
            Y -= np.outer(Y[:, k] / step[k], step)
            weighted.drop(step)
    sensors: list[int] = np.array(rows)[use].tolist()
    return sensors if estimation.survives(network, sensors, failures) else None
