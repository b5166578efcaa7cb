"""Economic back-off: the operating point and the gain of least loss that keep noise within the bounds."""

from sosc_pyomo.formulations.backoff._convex_concave import convex_concave
from sosc_pyomo.formulations.backoff._sensors import sensor_choice

__all__ = ["convex_concave", "sensor_choice"]
