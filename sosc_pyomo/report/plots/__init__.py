"""A module for each family of results, which registers its drawing functions with `results.base.draw`."""

from sosc_pyomo._discovery import import_submodules

import_submodules(__name__)
