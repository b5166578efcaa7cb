"""Which measurements to use. Each block has `use[name]`, `loss` and `result()`.

`big_m` and `perspective` also have `H[i, name]`, and go into any model. So does `lmi`, where the rest is
convex. `information` is the fastest, for a model that only minimizes its loss under linear rows on `use`.
"""

from sosc_pyomo._discovery import import_submodules
from sosc_pyomo.formulations.selection._big_m import big_m
from sosc_pyomo.formulations.selection._block import SelectionBlock
from sosc_pyomo.formulations.selection._information import information
from sosc_pyomo.formulations.selection._lmi import lmi
from sosc_pyomo.formulations.selection._perspective import perspective
from sosc_pyomo.formulations.selection._several_modes import several_modes
from sosc_pyomo.formulations.selection._weighted_l1 import weighted_l1

import_submodules(__name__)

__all__ = ["SelectionBlock", "big_m", "information", "lmi", "perspective", "several_modes", "weighted_l1"]
