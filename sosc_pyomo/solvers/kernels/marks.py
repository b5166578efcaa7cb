"""How a function is marked as a kernel. It stays plain Python; `compiler` makes the compiled copy."""

from collections.abc import Callable
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])
MARKS: dict[Callable[..., Any], str] = {}


def kernel(function: _Function) -> _Function:
    """A function that numba can compile without allocating. Division by zero must give infinity in it."""
    MARKS[function] = "kernel"
    return function


def section(function: _Function) -> _Function:
    """A kernel with one caller, compiled as part of it: numba compiles all callees again at every level."""
    MARKS[function] = "section"
    return function


def primitive(function: _Function) -> _Function:
    """A line of NumPy, whose compiled form has the same name in `intrinsics`."""
    MARKS[function] = "primitive"
    return function
