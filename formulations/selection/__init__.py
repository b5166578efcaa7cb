"""Which measurements to use. `big_m`, `perspective`, `information` and `lmi` replace one another."""

from sosc_pyomo.formulations.selection._big_m import big_m
from sosc_pyomo.formulations.selection._block import SelectionBlock
from sosc_pyomo.formulations.selection._information import information
from sosc_pyomo.formulations.selection._lmi import lmi
from sosc_pyomo.formulations.selection._perspective import perspective
from sosc_pyomo.formulations.selection._weighted_l1 import weighted_l1

__all__ = ["SelectionBlock", "big_m", "information", "lmi", "perspective", "weighted_l1"]
