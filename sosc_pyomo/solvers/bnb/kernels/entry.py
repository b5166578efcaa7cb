"""The compiled functions that Python calls, cached on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from sosc_pyomo.solvers.bnb.kernels import heuristics, tree
from sosc_pyomo.solvers.bnb.kernels.jit import OPTIONS
from sosc_pyomo.solvers.bnb.kernels.state import Data, Rows, Side, Worker


def _cached(function: Callable[..., float]) -> Any:
    try:
        return numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # there is no writable place for a cache
        return numba.njit(**OPTIONS)(function)


def _entries(sources: int) -> tuple[Any, Any]:
    # numba's cache notices a change to this file only, but its key includes a closure's contents.
    def search(data: Data, rows: Rows, worker: Worker, side: Side, cutoff: float, budget: int) -> float:
        return tree.search(data, rows, worker, side, cutoff, budget) if sources else 0.0

    def improve(data: Data, rows: Rows, worker: Worker, value: float) -> float:
        return heuristics.improve(data, rows, worker, value) if sources else 0.0

    return _cached(search), _cached(improve)


_text = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
search, improve = _entries(1 + int(hashlib.sha256(_text).hexdigest()[:12], 16))


def prepare(data: Data, rows: Rows, worker: Worker, side: Side, on_compile: Callable[[], None]) -> None:
    """Load both functions from the cache, or else call `on_compile` and compile them."""

    class Announce(event.Listener):
        def on_start(self, _: Any) -> None:
            on_compile()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announce()):
        for function, arguments in (
            (search, (data, rows, worker, side, 0.0, 0)),
            (improve, (data, rows, worker, 0.0)),
        ):
            function.compile(tuple(map(numba.typeof, arguments)))
