"""The classical indicators of a set of measurements, which rank sets but prove nothing."""

import numpy as np

from sosc_pyomo._tolerances import CANCELLED, SINGULAR
from sosc_pyomo.analysis.robust.structured import largest_gain
from sosc_pyomo.plants.labelled import Array


def indicators(Gzd: Array, Gyd: Array) -> dict[str, float]:
    """The projection error, condition number and RGA norm of Lee (1991), (3.171), (3.172) and (3.164)."""
    if not len(Gyd):
        return {"projection_error": float(largest_gain(Gzd))}
    inverse, values = np.linalg.pinv(Gyd), np.linalg.svd(Gyd, compute_uv=False)
    singular = values[-1] <= SINGULAR * values[0]
    relative = abs(Gyd * inverse.T)
    unseen = float(largest_gain(Gzd - Gzd @ inverse @ Gyd))
    return {
        "projection_error": unseen if unseen > CANCELLED * largest_gain(Gzd) else 0.0,
        "condition_number": np.inf if singular else float(values[0] / values[-1]),
        "rga_norm": np.inf if singular else 2 * float(max(relative.sum(0).max(), relative.sum(1).max())),
    }
