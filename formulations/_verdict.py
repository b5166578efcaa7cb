"""A block's result in a model that minimizes something other than its loss."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import pyomo.environ as pyo

from sosc_pyomo._tolerances import BOUND_TOLERANCE
from sosc_pyomo.modeling.formulation import SolveRecord
from sosc_pyomo.results.base import Result

_Result = TypeVar("_Result", bound=Result)


def judged_with_model(
    result: _Result,
    recomputed: float,
    stated: Any,
    record: SolveRecord | None,
    proved_bound: Callable[[SolveRecord], float | None],
) -> _Result:
    """Optimal if the whole model is proved, and the `recomputed` loss is no more than the model has `stated`.

    It has no bound, since the model's is not one on this loss.
    """
    if record is None or record._proved_gap is None or result.status == "optimal":
        return result
    if record.lower_bound_on(stated) is not None or (value := pyo.value(stated, exception=False)) is None:
        return result
    # A block that would not take a solver's word for its loss does not take it for the model either.
    accepted = proved_bound(replace(record, objective=stated, sense=1, bound=value))
    if accepted is None or recomputed > min(value, accepted) * (1 + BOUND_TOLERANCE):
        return result
    note = "It is optimal for the model's objective, which is not this loss alone."
    return replace(result, status="optimal", bound=None, gap=record._proved_gap, notes=(*result.notes, note))
