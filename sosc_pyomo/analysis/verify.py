"""Turn an answer into a result, with its loss recomputed from the plant's own data."""

from sosc_pyomo._tolerances import BOUND_TOLERANCE
from sosc_pyomo.analysis.combination import exact_local, pivoted, sees_all_inputs
from sosc_pyomo.analysis.loss import Rows, negligible_loss, subset_loss
from sosc_pyomo.errors import SolverError, listing
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.base import DEFAULT_GAP, Proof, prove


class Verified(Proof):
    """The fields of a `CombinationResult` that follow from H and a bound."""

    plant: SteadyStatePlant
    selected: tuple[str, ...]
    loss: float
    kind: str
    notes: tuple[str, ...]
    _H: Array


def verified(
    plant: SteadyStatePlant,
    rows: Rows,
    H: Array | None = None,
    *,
    kind: str = "average",
    bound: float | None,
    gap: float = DEFAULT_GAP,
    notes: tuple[str, ...] = (),
) -> Verified:
    """Recompute the loss of H on the measurements `rows`, and judge it; no H means the best one."""
    selected = tuple(plant.measurements[row] for row in rows)
    if H is None:
        if not sees_all_inputs(plant, rows):
            raise SolverError(
                f"The solver chose {listing(selected) or 'nothing'}, on which H Gy is singular for every H."
            )
        H = pivoted(plant, rows, exact_local(plant, rows))
    loss, zero = subset_loss(plant, rows, H, kind), negligible_loss(plant)
    if bound is not None and loss <= zero:
        bound = 0.0
    bound, doubts = checked_bound(loss, bound)
    proof = prove(loss, bound, gap=gap, zero=zero)
    return Verified(**proof, plant=plant, selected=selected, loss=loss, kind=kind, notes=notes + doubts, _H=H)


def checked_bound(attained: float, bound: float | None) -> tuple[float | None, tuple[str, ...]]:
    """A solver's bound on a value that is never negative; None, with a note, if that value refutes it."""
    if bound is not None and bound > attained * (1 + BOUND_TOLERANCE):
        return None, (
            f"The solver's bound, {bound:.6g}, is above the recomputed value, so it is not used. "
            "The model restricts more than the choice of measurements, or the solver is inaccurate.",
        )
    return None if bound is None else max(bound, 0.0), ()
