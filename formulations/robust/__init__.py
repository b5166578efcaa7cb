"""Semidefinite programs of robust analysis and design."""

from sosc_pyomo.formulations.robust._condition import scaled_condition
from sosc_pyomo.formulations.robust._estimator import estimator
from sosc_pyomo.formulations.robust._hinf import hinf_controller, hinf_level
from sosc_pyomo.formulations.robust._scaled import mu_margin, worst_case_gain

__all__ = ["estimator", "hinf_controller", "hinf_level", "mu_margin", "scaled_condition", "worst_case_gain"]
