"""How the kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.types import unliteral

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Sums may be reordered, which vectorizes them; infinities keep their meaning. Without numba's
# runtime (_nrt) there is no reference counting, and any allocation is a compile error.
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def section(function: _Function) -> _Function:
    """A kernel with one caller, compiled as part of it: numba compiles all callees again at every level."""
    return cast(_Function, numba.njit(inline="always", **OPTIONS)(function))


def kernel(function: _Function) -> _Function:
    """Compile a function that only other kernels call."""
    options: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True}
    compiled: Any = numba.njit(**options)(function)
    resolve = compiled.get_call_template
    # Left alone, numba compiles the function again for each literal constant that it is called with.
    compiled.get_call_template = lambda arguments, keywords: resolve(
        tuple(map(unliteral, arguments)), keywords
    )
    return cast(_Function, compiled)
