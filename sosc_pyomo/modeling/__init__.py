"""What Pyomo lacks, stated in general terms. Nothing here knows of control."""

from sosc_pyomo.modeling.conic import Cone, ConicForm
from sosc_pyomo.modeling.conic_compiler import conic_form
from sosc_pyomo.modeling.formulation import Formulation, Refinable
from sosc_pyomo.modeling.lmi import LMI
from sosc_pyomo.modeling.matrix import MatrixExpression, as_matrix
from sosc_pyomo.modeling.matrix_functions import block_diag, block_matrix, entrywise, sum_squares, trace
from sosc_pyomo.modeling.matrix_variable import MatrixVar

__all__ = [
    "LMI",
    "Cone",
    "ConicForm",
    "Formulation",
    "MatrixExpression",
    "MatrixVar",
    "Refinable",
    "as_matrix",
    "block_diag",
    "block_matrix",
    "conic_form",
    "entrywise",
    "sum_squares",
    "trace",
]
