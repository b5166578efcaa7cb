"""The deadline of the work in hand, for the code that is far below a workflow's arguments.

Work that can be given up runs inside `giving_up_after`. There, a long loop calls `checkpoint`, and a step
that cannot be interrupted first calls `require_seconds`. Elsewhere both do nothing, so an answer that has
been found is never lost while it is checked.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter
from typing import Literal

from sosc_pyomo.errors import SolverError

Termination = Literal["solved", "limit", "cancelled", "infeasible"]
# How long after its deadline work is given up. Small problems thus get an answer under any limit.
GRACE = 0.4
# How long after its time limit a call may end.
OVERRUN = 1.0
_LATE = "The time limit came before the work was done. Give it more time."
_deadline = ContextVar("deadline", default=math.inf)


class NoAnswerInTime(SolverError):
    """The time limit or Ctrl-C came before any solution. `bound` is what was proved until then."""

    def __init__(self, message: str, bound: float | None = None, termination: Termination = "limit") -> None:
        super().__init__(message)
        self.bound, self.termination = bound, termination


def deadline_after(seconds: float | None) -> float:
    """The value of `perf_counter()` at which a time limit that starts now runs out."""
    return perf_counter() + (math.inf if seconds is None else seconds)


@contextmanager
def giving_up_after(seconds: float | None) -> Iterator[None]:
    """The work inside may end in `NoAnswerInTime` after so many seconds, or at an earlier deadline."""
    token = _deadline.set(min(deadline_after(seconds), _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


@contextmanager
def to_the_end() -> Iterator[None]:
    """The work inside is finished, whatever the deadline."""
    token = _deadline.set(math.inf)
    try:
        yield
    finally:
        _deadline.reset(token)


def checkpoint() -> None:
    if perf_counter() > _deadline.get() + GRACE:
        raise NoAnswerInTime(_LATE)


def can_afford(seconds: float) -> bool:
    """Whether a step that takes an ordinary computer so long would end in time."""
    return perf_counter() + seconds <= _deadline.get() + GRACE


def require_seconds(seconds: float, step: str) -> None:
    """Refuse a `step` that cannot be interrupted, and would end too late."""
    if not can_afford(seconds):
        if seconds < GRACE or not can_afford(0.0):
            raise NoAnswerInTime(_LATE)
        raise NoAnswerInTime(
            f"{step} takes about {seconds:,.{int(seconds < 10)}f} s, which the time limit does not leave. "
            "Give it more time, or reduce the model."
        )


def require_least(seconds: float, work: str) -> None:
    """The same for the `work` without which there is no answer at all. It may use the whole `OVERRUN`."""
    if seconds > GRACE and not can_afford(seconds - OVERRUN + GRACE):
        require_seconds(seconds, work)
