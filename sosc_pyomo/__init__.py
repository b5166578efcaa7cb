"""Self-optimizing control structure design, as Pyomo models."""

import sys as _sys
from importlib import import_module as _import_module
from importlib.machinery import PathFinder as _PathFinder
from pathlib import Path as _Path
from typing import Any as _Any

__version__ = "0.2.0"


class _BesideThePackage:
    """Finds formulations/ and casestudies/ in a checkout, where they stand beside this package."""

    @staticmethod
    def find_spec(name: str, path: _Any = None, target: _Any = None) -> _Any:
        if name not in (f"{__name__}.formulations", f"{__name__}.casestudies"):
            return None
        return _PathFinder.find_spec(name, [str(_Path(__file__).parent.parent)])


if not (_Path(__file__).parent / "formulations").is_dir():
    _sys.meta_path.append(_BesideThePackage)


def _register() -> None:
    """The Pyomo solver plugins and the plots. They load no solver, scipy or matplotlib."""
    import gc

    # Imports make little garbage, and looking for it would take a fifth of their time.
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        for name in ("solvers", "design.block_solvers", "report.plots"):
            _import_module(f"sosc_pyomo.{name}")
    finally:
        if was_enabled:
            gc.enable()


_register()


def _public_names() -> dict[str, str]:
    """Each public name and its module. They are listed once, in the stub that type checkers read."""
    import ast

    stub = ast.parse(_Path(__file__).with_suffix(".pyi").read_text("utf-8"))
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    return {alias.name: str(node.module) for node in imports for alias in node.names}


_MODULE_OF = _public_names()
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> _Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'sosc_pyomo' has no attribute {name!r}")
    module = _MODULE_OF[name]
    value = (
        _import_module(f"{module}.{name}") if module == __name__ else getattr(_import_module(module), name)
    )
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
