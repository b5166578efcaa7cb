"""Look for steady states at which invariants vanish although operation is not optimal."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sosc_pyomo.analysis.invariants.points import PolynomialSystem
from sosc_pyomo.plants.labelled import Array

# In units of the variables' magnitudes.
_STRIDE, _REACH, _SAME = 0.1, 4.0, 1e-5


def other_zeros(
    model: PolynomialSystem,
    closed: PolynomialSystem,
    optimum: Array,
    movable: Sequence[int],
    allowed: Callable[[Array], bool],
    rng: np.random.Generator,
) -> list[Array]:
    """The `allowed` zeros of `closed`, the model with its invariants, that are not the `optimum`.

    The steady states are followed outward until a limit stops them. Newton's method starts wherever an
    invariant changes its sign, and at every fifth point. A zero that is found is real; one may be missed.
    """
    tangent = model.tangent(optimum, movable)
    count = tangent.shape[1]
    rays = tangent if count == 1 else np.hstack([tangent, tangent @ rng.normal(size=(count, count))])
    zeros = [optimum]
    for ray in [*rays.T, *-rays.T]:
        before = None
        for number, z in enumerate(_path(model, optimum, ray, movable, allowed)):
            signs = np.sign(closed.at(z)[0][len(model.polynomials) :])
            if (before is not None and (signs != before).any()) or number % 5 == 4:
                zero = closed.root(z, movable)
                if zero is not None and allowed(zero):
                    distance = np.abs((np.array(zeros) - zero) / model.size).max(axis=1)
                    if distance.min() > _SAME:
                        zeros.append(zero)
            before = signs
    return zeros[1:]


def _path(
    model: PolynomialSystem,
    z: Array,
    direction: Array,
    movable: Sequence[int],
    allowed: Callable[[Array], bool],
) -> Iterator[Array]:
    stride, covered = _STRIDE, 0.0
    while covered < _REACH and stride > _STRIDE / 20:
        tangent = model.tangent(z, movable)
        direction = tangent @ (tangent.T @ direction)
        direction /= np.linalg.norm(direction)
        guess = z.copy()
        guess[movable] += stride * direction * model.size[movable]
        if (reached := model.root(guess, movable, 8)) is None or not allowed(reached):
            stride /= 2
            continue
        z, covered = reached, covered + stride
        yield z
