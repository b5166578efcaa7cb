"""Which input overrides for which limit, and what each loop then holds (after Bernardino and Skogestad 2024).

The gradient estimate q = dJ/du is split so that each limit's input holds the part of q along which only that
limit moves. Whichever limits are active, the other loops then still hold the reduced gradient at zero.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, islice, permutations
from typing import NamedTuple

import numpy as np

from sosc_pyomo.plants.labelled import Array

_MOST_PAIRINGS, _MOST_MODES = 2000, 16
# A gain below this share of the largest in its row is none.
_NO_GAIN = 1e-8


class Pairing(NamedTuple):
    """Limit k goes to `inputs[k]`. Loop i holds row i of `projection` q.

    `interaction` is the largest factor by which closing the other loops changes a loop's gain, whichever
    limits are active. It is infinite if a gain vanishes or changes its sign.
    """

    inputs: tuple[int, ...]
    projection: Array
    interaction: float


def best_pairing(Gg: Array, Juu: Array, forced: Sequence[int | None]) -> Pairing | None:
    """For limits with the independent gains Gg. Where `forced` names an input, the limit must have it."""
    unit = 1 / np.sqrt(Juu.diagonal())
    G, J = Gg * unit, Juu * unit * unit[:, None]
    free = [i for i in range(len(J)) if i not in forced]
    found = []
    for chosen in islice(permutations(free, list(forced).count(None)), _MOST_PAIRINGS):
        others = iter(chosen)
        inputs = [next(others) if own is None else own for own in forced]
        paired = G[:, inputs] / np.abs(G).max(axis=1, keepdims=True, initial=0.0)
        if (
            not inputs
            or min(np.linalg.svd(paired, compute_uv=False)[-1], *np.abs(paired.diagonal())) > _NO_GAIN
        ):
            found.append(_pairing(G, J, inputs))
    if not found:
        return None
    best = min(found, key=lambda pairing: (round(pairing.interaction, 9), -_strength(G, pairing)))
    return best._replace(projection=best.projection * unit / unit[:, None])


def gain_with_others_closed(gain: Array, loops: Array, i: int) -> float:
    """The gain from input i to a variable with the open-loop `gain`, while the other `loops` hold theirs."""
    others = [k for k in range(len(loops)) if k != i]
    moves = np.linalg.lstsq(loops[np.ix_(others, others)], loops[others, i])[0]
    return float(gain[i] - gain[others] @ moves)


def _pairing(G: Array, J: Array, inputs: list[int]) -> Pairing:
    rest, projection = [i for i in range(len(J)) if i not in inputs], np.eye(len(J))
    own = G[np.arange(len(G)), inputs]
    if inputs:
        spread = np.linalg.solve(J, G.T)
        projection[inputs] = own[:, None] * np.linalg.solve(G @ spread, spread.T)
        projection[np.ix_(rest, inputs)] = -np.linalg.solve(G[:, inputs], G[:, rest]).T
    interaction = 1.0
    for active in _modes(len(G)):
        gains = projection @ J
        gains[[inputs[k] for k in active]] = (np.sign(own)[:, None] * G)[list(active)]
        relative = gains.diagonal() * np.linalg.pinv(gains).diagonal()
        is_sound = (gains.diagonal() > 0).all() and (relative > 0).all()
        interaction = max(interaction, *relative, *(1 / relative)) if is_sound else np.inf
    return Pairing(tuple(inputs), projection, float(interaction))


def _modes(count: int) -> Iterator[tuple[int, ...]]:
    """Sets of active limits: the smallest, and all of them together."""
    sets = (active for size in range(count) for active in combinations(range(count), size))
    yield from islice(sets, _MOST_MODES)
    yield tuple(range(count))


def _strength(G: Array, pairing: Pairing) -> float:
    return float(np.prod([abs(row[i]) / np.abs(row).max() for row, i in zip(G, pairing.inputs, strict=True)]))
