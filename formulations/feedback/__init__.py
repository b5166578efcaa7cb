"""Static output feedback and PI loops, as LMIs in the factors of the gain K = Phi1^-1 Phi2."""

from sosc_pyomo.formulations.feedback._load_step import LimitPoint, load_step
from sosc_pyomo.formulations.feedback._norm_bound import norm_bound
from sosc_pyomo.formulations.feedback._pi import ideal_pi, parallel_pi
from sosc_pyomo.formulations.feedback._static_gain import static_gain

__all__ = ["LimitPoint", "ideal_pi", "load_step", "norm_bound", "parallel_pi", "static_gain"]
