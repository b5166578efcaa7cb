"""What Pyomo lacks, stated in general terms. Nothing here knows of control."""

from sosc_pyomo.modeling.conic import Cone, ConicForm
from sosc_pyomo.modeling.conic_compiler import conic_form
from sosc_pyomo.modeling.formulation import Formulation, Refinable, SolveRecord
from sosc_pyomo.modeling.information import InformationCriterion
from sosc_pyomo.modeling.lmi import LMI
from sosc_pyomo.modeling.matrix import MatrixExpression, as_matrix
from sosc_pyomo.modeling.matrix_functions import block_diag, block_matrix, dot, entrywise, sum_squares, trace
from sosc_pyomo.modeling.matrix_variable import MatrixVar

__all__ = [
    "LMI",
    "Cone",
    "ConicForm",
    "Formulation",
    "InformationCriterion",
    "MatrixExpression",
    "MatrixVar",
    "Refinable",
    "SolveRecord",
    "as_matrix",
    "block_diag",
    "block_matrix",
    "conic_form",
    "dot",
    "entrywise",
    "sum_squares",
    "trace",
]
