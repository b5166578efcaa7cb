"""Import every module of a package, so that a new solver, command, plot or case is one new file."""

from importlib import import_module
from pkgutil import iter_modules


def import_submodules(package: str, *, recursive: bool = False) -> None:
    for module in iter_modules(import_module(package).__path__, f"{package}."):
        import_module(module.name)
        if recursive and module.ispkg:
            import_submodules(module.name, recursive=True)
