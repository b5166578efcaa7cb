"""Compile copies of the kernels with numba. This is the only place that imports it."""

from collections.abc import Callable
from pathlib import Path
from pickle import UnpicklingError
from types import FunctionType
from typing import Any

import numba
from numba.core import event
from numba.core.types import unliteral

from sosc_pyomo.solvers.kernels import intrinsics
from sosc_pyomo.solvers.kernels.marks import MARKS

# Sums may be reordered, which vectorizes them; infinities keep their meaning. Without numba's
# runtime (_nrt) there is no reference counting, and any allocation is a compile error.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_copies: dict[Any, Any] = {}


def compiled(
    function: Any, arguments: tuple[Any, ...], anchor: Path | None, on_compile: Callable[[], None]
) -> Any:
    """The kernel for Python to call. `on_compile` is told if it is not in the cache.

    numba keeps its cache beside a function's source file, so the copy names the file `anchor` as that.
    """

    class Announce(event.Listener):
        def on_start(self, _: Any) -> None:
            on_compile()

        def on_end(self, _: Any) -> None:
            pass

    copy = _among_copies(function)
    if anchor is not None:
        copy.__code__ = copy.__code__.replace(co_filename=str(anchor))
    entry: Any = numba.njit(cache=anchor is not None, **_OPTIONS)(copy)
    signature = tuple(map(numba.typeof, arguments))
    with event.install_listener("numba:compile", Announce()):
        try:
            entry.compile(signature)
        except (EOFError, UnpicklingError):
            # The cache is damaged. With no code in hand, this only empties it.
            entry.recompile()
            entry.compile(signature)
    return entry


def _among_copies(function: Any) -> FunctionType:
    """The same code, in which the name of each kernel means its compiled copy."""
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if isinstance(callee := names.get(name), FunctionType) and callee in MARKS:
            names[name] = _callee(callee)
    return FunctionType(function.__code__, names)


def _callee(function: FunctionType) -> Any:
    if function not in _copies:
        if MARKS[function] == "primitive":
            twin = getattr(intrinsics, function.__name__)
            _copies[function] = _callee(twin) if twin in MARKS else twin
        elif MARKS[function] == "section":
            _copies[function] = numba.njit(inline="always", **_OPTIONS)(_among_copies(function))
        else:
            options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
            copy: Any = numba.njit(**options)(_among_copies(function))
            resolve = copy.get_call_template
            # Left alone, numba compiles the function again for each literal constant that it is called with.
            copy.get_call_template = lambda given, named: resolve(tuple(map(unliteral, given)), named)
            _copies[function] = copy
    return _copies[function]
