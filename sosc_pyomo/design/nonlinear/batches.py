"""Scenarios are solved in batches, since one alone takes less time to solve than to send or to set up."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import TypeVar

from sosc_pyomo.design.parallel import map_in_order
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.run import require_time

_Answer = TypeVar("_Answer")
_LEAST_BATCH = 50
# The batches of a small model grow to this many variables in all, but workers get at least two.
_WORTHWHILE = 20_000


def map_in_batches(
    solve_batch: Callable[[Array], list[_Answer]],
    rows: Array,
    *,
    variables: int,
    executor: Executor | None,
    title: str,
) -> list[_Answer]:
    """An answer for each of the `rows`, in their order, on a model with so many `variables`."""
    most = min(_WORTHWHILE // variables, len(rows) if executor is None else len(rows) // 2)
    size = _LEAST_BATCH * max(1, most // _LEAST_BATCH)
    batches = [rows[start : start + size] for start in range(0, len(rows), size)]
    done = map_in_order(partial(_in_time, solve_batch), batches, executor=executor, title=title)
    return [answer for batch in done for answer in batch]


def _in_time(solve_batch: Callable[[Array], list[_Answer]], batch: Array) -> list[_Answer]:
    require_time()
    return solve_batch(batch)
