"""When the bounds cannot be kept, and which of them to relax."""

import numpy as np

from sosc_pyomo.errors import InfeasibleError
from sosc_pyomo.formulations.backoff.point import PointBlock

# A violation below this counts as none, and one above a hundred times this is no rounding error.
NEGLIGIBLE_VIOLATION = 1e-8
# The error names the limits with more than this share of the largest violation.
_BLAMED = 1e-4


def bounds_to_relax(block: PointBlock) -> str:
    """The changes to the bounds with which the solution of an elastic block fits, rounded outward."""
    p, changes = block.problem, []
    shares = {key: excess.value / block.widths[key[1]] for key, excess in block.excess.items()}
    for (side, i), share in shares.items():
        if share > _BLAMED * max(shares.values()):
            old, amount = (p.plant.z_max if side > 0 else p.plant.z_min)[i], block.excess[side, i].value
            step = 10 ** np.floor(np.log10(amount * p.units.z[i]) - 2)
            new = side * np.ceil((side * old + 1.01 * amount * p.units.z[i]) / step) * step
            name = f"z_{'max' if side > 0 else 'min'}[{p.plant.outputs[i]}]"
            changes.append(f"{name} from {old:.12g} to {new:.12g}")
    return ", and ".join(changes)


def infeasibility_error(subject: str, block: PointBlock) -> InfeasibleError:
    return InfeasibleError(
        f"{subject} keeps every output alpha standard deviations inside its bounds. "
        f"It is enough to relax {bounds_to_relax(block)}. A lower alpha may also do."
    )
