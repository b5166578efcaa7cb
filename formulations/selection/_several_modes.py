"""One set of measurements for several operating modes, each with its own H."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import pyomo.environ as pyo

from sosc_pyomo.errors import InputError, listing, require_amount, require_choice
from sosc_pyomo.formulations.selection._block import SelectionBlock
from sosc_pyomo.formulations.selection._perspective import perspective
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.modeling.formulation import EXTERNAL_SOLVE
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import as_names
from sosc_pyomo.plants.rules import Group, as_groups
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.base import prove
from sosc_pyomo.results.controlled_variables import ModesResult


def several_modes(
    modes: Mapping[str, SteadyStatePlant],
    n: int | None = None,
    *,
    weights: Mapping[str, float] | None = None,
    objective: Literal["weighted", "worst"] = "weighted",
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
) -> SelectionBlock:
    """The measurements that serve every mode, such as summer and winter. With w[k] for the weights, it is

        minimize     sum_k w[k] mode[k].loss,  or the largest w[k] mode[k].loss        loss
        subject to   mode[k].use[j] = use[j]                                           same

    Parameters
    ----------
    modes
        A local model for each mode, by name. All have the same measurements. The prices are the first one's.
    n, budget, required, excluded, groups
        As for `select`.
    weights
        By mode, such as its share of the year. By default they are equal, and for a weighted sum add up to 1.
    objective
        "weighted" or "worst".

    Returns
    -------
    SelectionBlock
        With `use[name]`, `loss`, and a selection block `mode[k]` with its `H` for each mode. Its `result()`
        has each mode's own result in `modes`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> calm = sp.casestudies.load("evaporator")
    >>> m = pyo.ConcreteModel()
    >>> modes = {"calm": calm, "rough": calm.replace(Wd=3 * calm.Wd)}
    >>> m.cv = sp.formulations.selection.several_modes(modes, n=3)
    >>> m.objective = pyo.Objective(expr=m.cv.loss)
    >>> sp.solve(m).status
    'optimal'
    """
    require_choice("objective", objective, ("weighted", "worst"))
    first, w = _first_of(modes), _weights(modes, weights, objective)
    rules: dict[str, Any] = {
        "required": as_names(required, "required"),
        "excluded": as_names(excluded, "excluded"),
    }
    b = _SeveralModes(first, n, budget=budget, groups=as_groups(groups), **rules)
    b.weights, b.is_worst = w, objective == "worst"

    b.mode = pyo.Block(list(modes))
    for k, plant in modes.items():
        b.mode[k].transfer_attributes_from(perspective(plant, n, **rules))
    b.same = constraints({(k, j): b.mode[k].use[j] == b.use[j] for k in modes for j in first.measurements})

    if b.is_worst:
        unit = max(w[k] * b.mode[k].scaling.U for k in modes)
        b.level = pyo.Var(domain=pyo.NonNegativeReals)
        b.above = constraints({k: w[k] * b.mode[k].loss / unit <= b.level for k in modes})
        b.loss = pyo.Expression(expr=unit * b.level)
    else:
        b.loss = pyo.Expression(expr=sum(w[k] * b.mode[k].loss for k in modes))
    return b


class _SeveralModes(SelectionBlock):
    method = "several_modes"
    _without_H = "Each mode has its own, as mode[name].H."

    def result(self) -> ModesResult:
        self.require_rules_hold()
        record, modes = self.last_solve or EXTERNAL_SOLVE, {k: mode.result() for k, mode in self.mode.items()}
        weighted = [self.weights[k] * result.loss for k, result in modes.items()]
        loss, first = max(weighted) if self.is_worst else sum(weighted), next(iter(modes.values()))
        result = ModesResult(
            **prove(loss, self.proved_bound(record), gap=record.gap),
            plant=first.plant, selected=first.selected, _H=first._H, loss=loss, kind="average", modes=modes,
            weights=self.weights, is_worst=self.is_worst, method=self.method, solver=record.solver,
            seconds=record.seconds,
        )  # fmt: skip
        return self._judged_with_model(result)


def _first_of(modes: Mapping[str, SteadyStatePlant]) -> SteadyStatePlant:
    if not isinstance(modes, Mapping) or not modes:
        raise InputError('modes must name a plant for each mode, such as {"summer": ..., "winter": ...}.')
    first, *_ = [require_kind(plant, SteadyStatePlant) for plant in modes.values()]
    for name, plant in modes.items():
        if odd := sorted(set(plant.measurements) ^ set(first.measurements)):
            raise InputError(f"Every mode needs the same measurements, but {name} differs in {listing(odd)}.")
    return first


def _weights(
    modes: Mapping[str, object], given: Mapping[str, float] | None, objective: str
) -> dict[str, float]:
    if given is None:
        return dict.fromkeys(modes, 1.0 if objective == "worst" else 1 / len(modes))
    if not isinstance(given, Mapping) or set(given) != set(modes):
        raise InputError(f"weights must give a number for each of the modes {listing(modes)}, and no other.")
    return {name: require_amount(f"The weight of {name}", given[name], positive=True) for name in modes}
