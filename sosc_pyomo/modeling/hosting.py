"""How a block keeps its class when a Pyomo rule returns it.

Pyomo does not keep such a block: it moves the components and attributes into a plain block of its own, the
host. One of the components notices that move, and gives the host the block's class.
"""

from functools import cache
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.param import ScalarParam

from sosc_pyomo.errors import InputError


@cache
def hosted(origin: type, host: type) -> type:
    """The class with the methods of `origin`, for a block that Pyomo knows as a `host`."""
    bases = (origin,) if issubclass(origin, host) else (origin, host)
    names = {"_made_of": (origin, host), "__module__": origin.__module__, "__doc__": origin.__doc__}
    return type(origin)(origin.__name__, bases, names)


def blank(origin: type, host: type) -> Any:
    """An object of that class, for pickle to fill."""
    return object.__new__(hosted(origin, host))


class BlockClass(ScalarParam):
    """A constant that holds its block's class."""

    def __init__(self, origin: type) -> None:
        super().__init__(initialize=0, within=pyo.Any, doc=origin.__name__)
        self._origin = origin

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_parent" and value is not None and "_origin" in vars(self):
            _adopt(value(), self._origin)
        super().__setattr__(name, value)


def _adopt(host: BlockData, origin: Any) -> None:
    if isinstance(host, origin):
        return
    if hasattr(host, "_made_of"):
        raise InputError(f"{host.name} already is a formulation. Give {origin.__name__} a block of its own.")
    if host.ctype.__name__ == "Disjunct":
        origin._refuse_disjunct(host)
    kind: Any = type(host)
    host.__class__ = hosted(origin, kind)
