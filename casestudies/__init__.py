"""Built-in plants, and the figures published for them: `casestudies.load("column-a")`."""

from sosc_pyomo._discovery import import_submodules
from sosc_pyomo.casestudies._catalogue import case, kinds, load, names, table
from sosc_pyomo.casestudies._published import Figure, reproduce

import_submodules(__name__, recursive=True)

__all__ = ["Figure", "case", "kinds", "load", "names", "reproduce", "table"]
