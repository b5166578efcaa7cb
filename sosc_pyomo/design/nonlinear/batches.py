"""Scenarios go to the workers in batches, since one alone takes less time to solve than to send."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import TypeVar

from sosc_pyomo.design.parallel import map_in_order
from sosc_pyomo.plants.labelled import Array

_Answer = TypeVar("_Answer")
_BATCH = 50


def map_in_batches(
    solve_batch: Callable[[Array], list[_Answer]], rows: Array, *, executor: Executor | None, title: str
) -> list[_Answer]:
    """An answer for each of the `rows`, in their order."""
    batches = [rows[start : start + _BATCH] for start in range(0, len(rows), _BATCH)]
    done = map_in_order(solve_batch, batches, executor=executor, title=title)
    return [answer for batch in done for answer in batch]
