"""The data of a search, and the state of one worker."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosc_pyomo.solvers.kernels.marks import kernel

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
EPSILON = float(np.finfo(float).eps)
# What a rule of the search did to a node.
UNCHANGED, TIGHTENED, PRUNED = 0, 1, 2
# The rows of `Scratch.lanes`, of `Scratch.merit`, and of `Worker.pauses`.
LEVERAGE, SCORE, CROSS, CROSS_SCORE, VERDICT, NAMES, COST, SPARE = range(8)
REMOVAL, ADDITION = range(2)
UPWARD, CONVEX = range(2)
_MOST_STORED_WEIGHTS, _MOST_TABLE_ENTRIES = 256, 4_000_000


class Data(NamedTuple):
    """Minimize the trace, or the largest eigenvalue, of the last r-by-r block of (sum of a_j a_j')^-1.

    The a_j are the rows of A, and `length` holds their norms. `directions` has them at unit length
    in their original coordinates, for tests of rank. The first `n_prior` are always in the
    sum, and `scale` is the length of a weak row. `prior_suffices` says that the prior alone
    determines the first p - r coordinates. The sum must stay invertible when any `failures` rows
    are lost, and with `worst_failure` the largest trace after such a loss is what counts.
    """

    A: Array
    length: Array
    directions: Array
    n_prior: int
    r: int
    is_trace: bool
    prior_suffices: bool
    scale: float
    failures: int
    worst_failure: bool


class Rows(NamedTuple):
    """Between `fewest` and `most` rows of A are in the sum, and sparse rows C z <= limit hold.

    Row i of C has the entries `start[i]` to `start[i + 1]` of `column` and `value`, by rising value.
    """

    fewest: int
    most: int
    start: Indices
    column: Indices
    value: Array
    limit: Array


class Node(NamedTuple):
    """`order` lists the rows that are in, then those that are free, then those that are out.

    Going deeper only permutes the free part, so the two counts in `at` restore any ancestor, and the
    memory is linear in the number of rows. `at` is an array of one `_PLACE` record.
    """

    order: Indices
    position: Indices
    at: Any


class Relaxation(NamedTuple):
    """The fractional point z, the eigenvalue weights V V', and the multipliers of the linear rows."""

    z: Array
    V: Array
    multiplier: Array
    step: Array


class Stack(NamedTuple):
    """The siblings still to be searched, each with its parent's relaxation."""

    frames: Any
    support: NDArray[np.int32]
    weights: Array
    V: Array


class Tables(NamedTuple):
    """The downward bound's tables along the path. A column's entry in `members` is its row, or -1."""

    B: Array
    Y: Array
    members: Indices
    about: Any


class Scratch(NamedTuple):
    """Work space. The wide arrays have a column for each row of A, so that inner loops vectorize."""

    B: Array
    gathered: Array
    Y: Array
    lanes: Array
    merit: Array
    T: Array
    L: Array
    X: Array
    S: Array
    small: Array
    totals: Array
    rest: Indices
    failed: Indices
    # For each row, the swap until which the tabu search may not move it.
    barred: Indices
    alarm: Indices


class Worker(NamedTuple):
    """`pauses` says, for each bound and each `room`, how long that bound rests after it has failed."""

    node: Node
    relaxation: Relaxation
    stack: Stack
    tables: Tables
    pauses: Any
    scratch: Scratch


class Side(NamedTuple):
    """A second criterion on the same rows, which must stay below `limit`; infinite where there is none."""

    data: Data
    limit: float
    tables: Tables
    scratch: Scratch


_PLACE = np.dtype(
    [
        (name, np.int64)
        for name in ("n_in", "end", "room", "depth", "is_open", "nodes", "work", "choice", "include", "table")
    ]
    + [("swaps", np.int64), ("idle", np.int64), ("bound", np.float64), ("promise", np.float64)]
)
_FRAME = np.dtype(
    [(name, np.int64) for name in ("n_in", "end", "choice", "include", "table", "n_support")]
    + [("bound", np.float64)]
)
_ABOUT = np.dtype([("count", np.int64), ("error", np.float64)])
_PAUSE = np.dtype([("left", np.int64), ("length", np.int64)])


class _Record(SimpleNamespace):
    """Interpreted kernels reach its fields faster than those of a NumPy record."""

    __getitem__, __setitem__ = SimpleNamespace.__getattribute__, SimpleNamespace.__setattr__


def _records(count: int, fields: np.dtype[Any], packed: bool) -> Any:
    if packed:
        return np.zeros(count, fields)
    records, zeros = np.empty(count, object), dict.fromkeys(fields.names or (), 0)
    for k in range(count):
        records[k] = _Record(**zeros)
    return records


def new_worker(data: Data, n_rows: int, alarm: Indices, *, packed: bool) -> Worker:
    """Compiled kernels need the records `packed` in arrays."""
    (m, p), r = data.A.shape, data.r
    width, stored, v = m + 2 * p, min(m, _MOST_STORED_WEIGHTS), 0 if data.is_trace else r
    slots = min(max(_MOST_TABLE_ENTRIES // (2 * p * width), 2), m + 1)
    return Worker(
        Node(np.arange(m), np.arange(m), _records(1, _PLACE, packed)),
        Relaxation(np.zeros(m), np.eye(v), np.zeros(n_rows), np.zeros(n_rows)),
        Stack(
            _records(m, _FRAME, packed),
            np.empty((m, stored), np.int32),
            np.empty((m, stored)),
            np.empty((m, v, v)),
        ),
        Tables(
            np.empty((slots, p, width)),
            np.empty((slots, r, width)),
            np.empty((slots, m), np.int64),
            _records(slots, _ABOUT, packed),
        ),
        _records(128, _PAUSE, packed).reshape(2, 64),
        Scratch(
            B=np.zeros((p, width)),
            gathered=np.zeros((p, width)),
            Y=np.zeros((r, width)),
            lanes=np.zeros((8, width)),
            merit=np.zeros((2, m)),
            T=np.zeros((p, p)),
            L=np.zeros((p, p)),
            X=np.zeros((r, p)),
            S=np.zeros((r, r)),
            small=np.zeros((3, p)),
            totals=np.zeros(n_rows),
            rest=np.zeros(m, np.int64),
            failed=np.zeros(data.failures + 2, np.int64),
            barred=np.zeros(m, np.int64),
            alarm=alarm,
        ),
    )


@kernel
def fix(node: Node, j: int, include: bool) -> None:
    """Move the free row j in or out."""
    at = node.at[0]
    target = at.n_in if include else at.end - 1
    other, place = node.order[target], node.position[j]
    node.order[place], node.order[target] = other, j
    node.position[other], node.position[j] = place, target
    if include:
        at.n_in += 1
    else:
        at.end -= 1


@kernel
def is_free(node: Node, j: int) -> bool:
    return bool(node.at[0].n_in <= node.position[j] < node.at[0].end)


@kernel
def apply_verdicts(node: Node, verdict: Array, names: Array) -> int:
    """Fix the free rows whose `verdict`, listed by place in `order`, is positive (in) or negative (out)."""
    first, end = node.at[0].n_in, node.at[0].end
    for place in range(first, end):
        names[place] = node.order[place]
    outcome = UNCHANGED
    for place in range(first, end):
        if verdict[place] != 0:
            fix(node, int(names[place]), verdict[place] > 0)
            outcome = TIGHTENED
    return outcome
