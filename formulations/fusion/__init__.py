"""The weights with which local estimates are fused, as log-det models."""

from sosc_pyomo.formulations.fusion._covariance_intersection import covariance_intersection
from sosc_pyomo.formulations.fusion._diagonal_weights import diagonal_weights
from sosc_pyomo.formulations.fusion._inner_ellipsoid import inner_ellipsoid

__all__ = ["covariance_intersection", "diagonal_weights", "inner_ellipsoid"]
