"""The `sosc` command: parse, call, print. Each module in `commands` adds its commands."""

from sosc_pyomo._discovery import import_submodules
from sosc_pyomo.cli.app import app, main

import_submodules("sosc_pyomo.cli.commands")

__all__ = ["app", "main"]
