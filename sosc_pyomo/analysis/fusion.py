"""Closed forms for fusing estimates (Klemets 2019, chapters 9 and 10).

R[i] R[i]' is the information of estimate i, in the whitened coordinates of an `Overlap`. A weighting Y
gives the fused information O = sum of R[i] Y[i] R[i]'.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from sosc_pyomo._tolerances import TIE
from sosc_pyomo.analysis.matrices import symmetric_root
from sosc_pyomo.errors import InputError
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.estimates import Overlap, covariance_matrix
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.results.base import DEFAULT_GAP, prove
from sosc_pyomo.results.fusion import FusionResult

Matrices = Sequence[Array]
_MOST_STEPS = 20_000


@dataclass(frozen=True)
class FusionRule:
    """The fused mean is the sum of gains[i] times the mean of estimate i, with this claimed covariance.

    `weights` are the W[i] of (10.13), for a rule that has them.
    """

    gains: list[Array]
    covariance: Array
    weights: list[Array] | None = None

    def mean(self, overlap: Overlap) -> Array:
        parts = zip(self.gains, overlap.estimates, strict=True)
        return np.asarray(np.sum([gain @ estimate.mean for gain, estimate in parts], axis=0))


def information(R: Matrices, Y: Matrices) -> Array:
    return np.asarray(np.hstack([r @ y for r, y in zip(R, Y, strict=True)]) @ np.hstack(R).T)


def weighted_rule(overlap: Overlap, W: Matrices) -> FusionRule:
    """Least squares with the informations W[i] P[i]^-1 W[i]', (10.10) to (10.14)."""
    roots = [
        C.T @ weight @ inverse.T for C, weight, inverse in zip(overlap.C, W, overlap.C_inverse, strict=True)
    ]
    Y = [root @ root.T for root in roots]
    P = np.asarray(np.linalg.inv(information(overlap.R, Y)))
    rule = _in_user_units(overlap, [P @ r @ y for r, y in zip(overlap.R, Y, strict=True)], P)
    return FusionRule(rule.gains, rule.covariance, list(W))


def scalar_rule(overlap: Overlap, weights: Array) -> FusionRule:
    parts = zip(np.sqrt(weights), overlap.places, strict=True)
    return weighted_rule(overlap, [root * np.eye(len(place)) for root, place in parts])


def matrix_rule(overlap: Overlap, Y: Matrices) -> FusionRule:
    parts = zip(overlap.C_inverse, Y, overlap.C, strict=True)
    return weighted_rule(overlap, [inverse.T @ symmetric_root(y) @ C.T for inverse, y, C in parts])


def fusion_result(
    overlap: Overlap,
    rule: FusionRule,
    method: str,
    *,
    least: float | None = None,
    attained: float | None = None,
    gap: float = DEFAULT_GAP,
    solver: str = "closed form",
    seconds: float = 0.0,
) -> FusionResult:
    """A rule's result. Its objective, `attained` or else det(covariance)^(1/n), is judged against `least`."""
    objective = mean_eigenvalue(rule.covariance) if attained is None else attained
    return FusionResult(
        **prove(objective, least, gap=gap),
        solver=solver,
        seconds=seconds,
        method=method,
        objective=objective,
        states=overlap.states,
        _local_states=tuple(estimate.states for estimate in overlap.estimates),
        _mean=rule.mean(overlap),
        _covariance=rule.covariance,
        _gains=rule.gains,
        _weights=rule.weights,
    )


def fast_intersection_weights(overlap: Overlap) -> Array:
    """w[i] in proportion to det O - det(O - O[i]) + det O[i], for O the sum (Franken and Hupper 2005)."""
    # Sylvester's identity keeps each determinant to the size of its estimate.
    grams = [r.T @ r for r in overlap.R]
    whole = [np.linalg.det(gram) if len(gram) == len(overlap.states) else 0.0 for gram in grams]
    shares = 1 - np.array([np.linalg.det(np.eye(len(gram)) - gram) for gram in grams]) + whole
    return np.asarray(shares / shares.sum())


def known_correlation(overlap: Overlap, cross_covariance: Mapping[tuple[int, int], Data]) -> FusionRule:
    """Generalized least squares: for two estimates of the same states, Bar-Shalom and Campo's rule."""
    axes = [Axis("state", estimate.states) for estimate in overlap.estimates]
    blocks = [[np.eye(len(a), len(b)) * (a is b) for b in axes] for a in axes]
    pairs = {(i, k) for i in range(len(axes)) for k in range(len(axes)) if i != k}
    for pair, value in cross_covariance.items():
        if pair not in pairs or pair[::-1] in cross_covariance:
            raise InputError(
                f"cross_covariance has the key {pair!r}. Give each pair of estimates once, by their "
                "positions from 0, as in {(0, 1): matrix}."
            )
        i, k = pair
        block = labelled.matrix(f"cross_covariance[{i}, {k}]", value, axes[i], axes[k])
        blocks[i][k] = overlap.C_inverse[i] @ block @ overlap.C_inverse[k].T
        blocks[k][i] = blocks[i][k].T
    errors = Axis(
        "state", tuple(f"{name} of estimate {i}" for i, axis in enumerate(axes) for name in axis.names)
    )
    joint = covariance_matrix("The joint covariance", np.block(blocks), errors)
    R = np.hstack(overlap.R)
    pull = np.linalg.solve(joint, R.T).T
    P = np.linalg.inv(pull @ R.T)
    return _in_user_units(overlap, np.split(P @ pull, np.cumsum(list(map(len, axes)))[:-1], axis=1), P)


def largest_of_pairs(overlap: Overlap, *, adapt_mean: bool) -> FusionRule:
    """The largest ellipsoid inside two others, for one estimate after another, (9.13) to (9.26).

    The two informations are diagonalized together, and each coordinate keeps the larger. Its mean is that of
    the more certain estimate, or of both alike on a tie (ellipsoidal intersection, Sijs and Lazar 2012).
    Without `adapt_mean` it is the naive mean (the largest ellipsoid algorithm). A state that an estimate
    lacks is one in which it has no information.
    """
    # The information so far is root root', and the information vector is the sum of pulls[i] C[i]^-1 mean[i].
    root, pulls = overlap.R[0], [overlap.R[0]]
    for count, R in enumerate(overlap.R[1:], 2):
        rank = len({place for places in overlap.places[:count] for place in places})
        U, singular, _ = np.linalg.svd(np.hstack([root, R]), full_matrices=False)
        forth = (U[:, :rank] / singular[:rank]).T
        share, axes = np.linalg.eigh(forth @ R @ R.T @ forth.T)
        back, forth = U[:, :rank] * singular[:rank] @ axes, axes.T @ forth
        larger, new = np.maximum(share, 1 - share), np.where(np.abs(share - 0.5) < TIE, 0.5, share > 0.5)
        keep, take = (back * part @ forth for part in ((1 - new, new) if adapt_mean else (larger, larger)))
        root, pulls = back * np.sqrt(larger), [*(keep @ pull for pull in pulls), take @ R]
    P = np.linalg.inv(root @ root.T)
    return _in_user_units(overlap, [P @ pull for pull in pulls], P)


def weighting_by_iteration(R: Matrices, *, gap: float, time_limit: float | None) -> list[Array]:
    """The multipliers Y of Lemma 10.1 with no solver: Y[i] <- B^(1/2) Y[i] B^(1/2), B = R[i]' O^-1 R[i].

    At the optimum no B has an eigenvalue above 1. Convergence is observed and not proved, so the caller
    checks `ellipsoid_bounds`.
    """
    end = perf_counter() + (np.inf if time_limit is None else time_limit)
    widths = [r.shape[1] for r in R]
    stacked = np.zeros((len(R), len(R[0]), max(widths)))
    for padded, r in zip(stacked, R, strict=True):
        padded[:, : r.shape[1]] = r
    Y, transposed = np.tile(np.eye(max(widths)), (len(R), 1, 1)), stacked.mT
    for step in range(_MOST_STEPS):
        fused = np.tensordot(stacked @ Y, stacked, ([0, 2], [0, 2]))
        spectrum, axes = np.linalg.eigh(np.tensordot(transposed, np.linalg.inv(fused), 1) @ stacked)
        if step and (spectrum.max() <= 1 + 0.99 * gap or perf_counter() > end):
            break
        root = (axes * np.sqrt(spectrum.clip(0))[:, None, :]) @ axes.mT
        Y = root @ Y @ root
    return [(y + y.T)[:width, :width] / 2 for y, width in zip(Y, widths, strict=True)]


def ellipsoid_bounds(overlap: Overlap, Y: Matrices, P: Array | None = None) -> tuple[float, float]:
    """Lower and upper bounds on the least det(O)^(1/n) of Lemma 10.1, from any multipliers Y >= 0.

    The lower one is weak duality. The upper one shrinks P, by default O^-1, until it fits in every ellipsoid.
    """
    fused = information(overlap.R, Y)
    P = np.asarray(np.linalg.inv(fused) if P is None else P)
    overshoot = max(np.linalg.eigvalsh(r.T @ P @ r)[-1] for r in overlap.R)
    least = mean_eigenvalue(fused) * len(fused) / float(sum(map(np.trace, Y)))
    return least / overlap.unit, float(overshoot / mean_eigenvalue(P) / overlap.unit)


def mean_eigenvalue(matrix: Array) -> float:
    """The geometric mean, det^(1/n)."""
    return float(np.exp(np.linalg.slogdet(matrix)[1] / len(matrix)))


def _in_user_units(overlap: Overlap, gains: Matrices, P: Array) -> FusionRule:
    covariance = overlap.T @ P @ overlap.T.T
    parts = zip(gains, overlap.C_inverse, strict=True)
    return FusionRule(
        [overlap.T @ gain @ inverse for gain, inverse in parts], (covariance + covariance.T) / 2
    )
