"""Which losses of rows matter to a least-squares estimate, from one factorization.

With Q T = rows and R = I - Q Q', losing the rows S leaves full rank if R[S, S] is regular. It raises
trace(K' (rows' rows)^-1 K) by trace(R[S, S]^-1 W[S, S]), where W = Y' Y and Y = K' T^-1 Q'.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from sosc_pyomo._clock import checkpoint
from sosc_pyomo._tolerances import TIE

Array = NDArray[np.float64]
# With a smaller pivot of R, the formula loses too many digits.
DOUBTFUL = 1e-4


def telling_losses(
    rows: Array, count: int, K: Array | None = None, among: int | None = None
) -> Iterator[tuple[int, ...]]:
    """The sets of `count` rows to try without. Every other set does less harm than one of these.

    They are those that may cost the full rank of `rows`, and with `K` those that raise the trace most.
    Only the first `among` rows can be lost.
    """
    order = np.argsort(-np.linalg.norm(rows, axis=1))
    Q, T = np.linalg.qr(rows[order])
    Q = Q[np.argsort(order)]
    Y = np.zeros((0, len(Q))) if K is None else np.linalg.solve(T, Q.T).T.dot(K).T
    R, W = np.eye(len(Q)) - Q @ Q.T, Y.T @ Y
    among = len(rows) if among is None else among
    worst: list[tuple[float, tuple[int, ...]]] = []
    for earlier in combinations(range(among - 1), count - 1):
        checkpoint()
        S, last = np.array(earlier, dtype=int), np.arange(max(earlier, default=-1) + 1, among)
        if earlier and np.linalg.eigvalsh(R[np.ix_(S, S)])[0] < DOUBTFUL:
            yield from ((*earlier, k) for k in last.tolist())
            continue
        inverse = np.linalg.inv(R[np.ix_(S, S)])
        through = inverse @ R[np.ix_(S, last)]
        pivot = R.diagonal()[last] - (R[np.ix_(S, last)] * through).sum(axis=0)
        yield from ((*earlier, k) for k in last[pivot < DOUBTFUL].tolist())
        if K is not None and (is_safe := pivot >= DOUBTFUL).any():
            within = W[np.ix_(S, S)]
            score = W.diagonal()[last] + ((within @ through - 2 * W[np.ix_(S, last)]) * through).sum(axis=0)
            rise = np.vdot(inverse, within) + score[is_safe] / pivot[is_safe]
            first = int(np.argmax(rise >= rise.max() * (1 - TIE)))
            worst.append((float(rise.max()), (*earlier, int(last[is_safe][first]))))
    if worst:
        most = max(rise for rise, _ in worst)
        yield next(lost for rise, lost in worst if rise >= most - TIE * abs(most))
