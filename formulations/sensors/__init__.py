"""Which sensors to buy. `information`, `cone` and `lmi` replace one another.

Each has `use[name]` for the variables that can be measured, and `loss` or `error`, whichever its
`objective` names, to be minimized. With objective="lexicographic" it has both.
"""

from sosc_pyomo._discovery import import_submodules
from sosc_pyomo.formulations.sensors._block import SensorBlock
from sosc_pyomo.formulations.sensors._cheapest import cheapest
from sosc_pyomo.formulations.sensors._cone import ConeBlock as cone
from sosc_pyomo.formulations.sensors._information import InformationBlock as information
from sosc_pyomo.formulations.sensors._lmi import LmiBlock as lmi
from sosc_pyomo.formulations.sensors._reconciliation import reconciliation

import_submodules(__name__)

__all__ = ["SensorBlock", "cheapest", "cone", "information", "lmi", "reconciliation"]
