"""The Pyomo models. Each function turns data into a Block for the user's model, and solves nothing."""

from importlib import import_module as _import_module
from pkgutil import iter_modules as _iter_modules
from typing import Any as _Any


def __dir__() -> list[str]:
    return [module.name for module in _iter_modules(__path__) if module.ispkg]


def __getattr__(name: str) -> _Any:
    if name not in __dir__():
        raise AttributeError(f"There is no family of formulations {name!r}, only {', '.join(__dir__())}.")
    return _import_module(f"{__name__}.{name}")
