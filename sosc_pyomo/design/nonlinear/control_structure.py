"""From a nonlinear plant to the limits to hold, the loops and their selectors, in one call."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from sosc_pyomo.analysis.loss import subset_loss
from sosc_pyomo.design.nonlinear.designs import HeldCombination, read_designs
from sosc_pyomo.design.nonlinear.gain_changes import gain_changes, with_gain_changes
from sosc_pyomo.design.nonlinear.limit_sensors import Limits
from sosc_pyomo.design.nonlinear.linearize import local_model
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.optima import Optima
from sosc_pyomo.design.nonlinear.selectors import SelectorSearch
from sosc_pyomo.design.recommendation import by_local_loss, default_sizes
from sosc_pyomo.design.selection.select import select, sweep
from sosc_pyomo.errors import InputError, listing, require_amount
from sosc_pyomo.plants.combination import Combination
from sosc_pyomo.plants.labelled import as_names
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.plants.rules import Group, as_groups
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.control_structure import CRITERION, ControlStructure, Selector
from sosc_pyomo.results.controlled_variables import CombinationResult
from sosc_pyomo.solvers.choice import SolverChoice, by_class
from sosc_pyomo.solvers.run import as_one_run

BACK_OFF = 3.0
_CRITERION = (
    CRITERION + ", whose criterion is {}. Nothing is proved of the loss on the nonlinear plant, "
    "which validate gives."
)


@as_one_run(limited=False)
def control_structure(
    plant: NonlinearPlant,
    n: int | None = None,
    *,
    design: Combination | None = None,
    back_off: float = BACK_OFF,
    limit_errors: float | Mapping[str, float] | None = None,
    budget: float | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
    allow_for_gain_changes: bool = True,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
) -> ControlStructure:
    """Design loops that keep the plant near its optimum and within its limits, whichever of those are active.

    The limits that are active at the nominal optimum are always held. Each other input holds a part of an
    estimate c = H y of the cost's gradient. A limit that those loops can reach, within four standard
    deviations, gets a controller of its own, which takes over an input through a min or max selector.

    Parameters
    ----------
    plant
        The nonlinear model.
    n
        The number of measurements in c. The limits' sensors come on top. By default it is chosen as in
        `study`.
    design
        In place of `n`: a result of `select`, `combine` or `refine`, or an H as for `loss`.
    back_off
        How far inside each limit its controller's setpoint lies, in the limit's errors.
    limit_errors
        The standard deviation of the limits' sensors: a number, or a mapping by limit or by sensor. By
        default it is the Wn of the candidate that measures the limit, and else 0. With 0 the sensors are
        exact.
    budget, required, excluded, groups
        As for `select`.
    allow_for_gain_changes
        Whether the selection counts the change of the gains over the disturbances as an error. Without it, a
        large set can leave the loops with no steady state.
    solver
        For the selection, or for the nominal optimum if it takes nonlinear models.
    time_limit
        Seconds for the selection.

    Returns
    -------
    ControlStructure
        With `held`, `selected`, `H`, `setpoints`, `loops` and `selectors`. Its `plot()` is the diagram, and
        `validate`, `refine` and `simulate_loops` take it.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> s = sp.control_structure(sp.casestudies.load("williams-otto"), 3)
    >>> s.selected, sorted(selector.limit for selector in s.selectors)
    (('xB', 'xG', 'dp'), ['xA <= 0.12', 'xE <= 0.3'])
    """
    started, back_off = perf_counter(), require_amount("back_off", back_off)
    rules = {"required": as_names(required, "required"), "excluded": as_names(excluded, "excluded")}
    search: dict[str, Any] = {"budget": budget, "groups": as_groups(groups), **rules}
    if design is not None and (
        n is not None or budget is not None or any(rules.values()) or search["groups"]
    ):
        raise InputError("A design has its own measurements, so leave out n and the rules for choosing them.")
    named = by_class(solver)
    selects = design is None and bool(named.keys() & {"INFORMATION", "MIQP", "MISOCP", "MISDP"})
    nominal = Nominal(plant, "auto" if selects and not isinstance(solver, Mapping) else named or "auto")
    local, limits = local_model(nominal), Limits(nominal, limit_errors)
    has_gain_changes = False
    if design is None:
        search |= {"solver": solver if selects else "auto", "time_limit": time_limit and time_limit / 2}
        design = _best_local_design(local, n, abs(nominal.cost), search)
        if allow_for_gain_changes and (changes := gain_changes(nominal, local, Optima(nominal))).size:
            size = len(design.selected) if n is not None or budget is None else None
            design, has_gain_changes = (
                select(with_gain_changes(local, changes, design.loss), size, **search),
                True,
            )
    structure = structure_for(limits, local, design, back_off, has_gain_changes=has_gain_changes)
    return replace(structure, seconds=perf_counter() - started)


def structure_for(
    limits: Limits, local: SteadyStatePlant, design: Any, back_off: float, *, has_gain_changes: bool = False
) -> ControlStructure:
    """The selectors for one design. If it `has_gain_changes`, it is a selection whose loss includes them."""
    nominal, (given, *others) = limits.nominal, read_designs(limits.nominal, local, design).values()
    if others:
        raise InputError("A control structure is for one design. Give one result, or one H.")
    scale = local.Juu @ np.linalg.inv(given.H @ local.Gy[given.rows])
    estimate = HeldCombination(given.rows, scale @ given.H, scale @ given.offset)
    arranged = SelectorSearch(limits, local, estimate, back_off).run()
    held, unknown = limits.held_table(back_off)
    selectors = []
    for override in arranged.design.overrides:
        sensor, limit = limits.sensor(override.row), nominal.program.rows[override.row]
        inward = 1 if sensor.side == ">=" else -1
        unknown += [] if sensor.is_known else [limit]
        selectors.append(
            Selector(
                limit=limit, input=local.inputs[override.loop], kind="min" if override.gain > 0 else "max",
                sensor=sensor.name, side=sensor.side, setpoint=sensor.value + inward * override.back_off,
                error=sensor.error, back_off=override.back_off, gain=-inward * override.gain,
                is_clamp=limits.clamped_input(override.row) is not None,
            )
        )  # fmt: skip
    notes = [*arranged.notes, *_crossing_back_offs(selectors), *nominal.notes]
    for override, selector in zip(arranged.design.overrides, selectors, strict=True):
        if selector.sensor not in nominal.plant.measurements and (causes := limits.moved_by(override.row)):
            notes.append(
                f"The limit {selector.limit} moves with {listing(causes)}, so no fixed setpoint on one "
                "signal keeps it. Its controller must know the present distance to the limit, and hold that "
                "at the back-off."
            )
    if unknown:
        notes.append(
            f"No candidate measures {listing(unknown, 5)}, so that counts as exact and has no back-off. Give "
            "its sensor's error in limit_errors, or with --limit-error."
        )
    local_loss = subset_loss(local, estimate.rows, estimate.H)
    is_selection = isinstance(design, CombinationResult) and design.kind == "average"
    if is_proved := is_selection and (
        has_gain_changes or np.isclose(design.loss, local_loss, rtol=1e-9, atol=0)
    ):
        criterion = "the local loss with the change of the gains" if has_gain_changes else "the local loss"
        notes = [_CRITERION.format(criterion), *design.notes, *notes]
    return ControlStructure(
        status=design.status if is_proved else "feasible",
        bound=design.bound if is_proved else None,
        gap=design.gap if is_proved else None,
        solver=design.solver if is_proved else nominal.solver,
        seconds=0.0,
        notes=tuple(dict.fromkeys(notes)),
        plant=local,
        selected=tuple(local.measurements[row] for row in estimate.rows),
        loss=design.loss if is_proved else local_loss,
        kind="average",
        method="selectors",
        held_limits=held,
        selectors=tuple(selectors),
        local_loss=local_loss,
        allows_for_gain_changes=has_gain_changes,
        interaction=arranged.pairing.interaction,
        _H=estimate.H,
        _projection=arranged.pairing.projection,
        _setpoints=estimate.H @ nominal.y[estimate.rows] + estimate.offset,
        _values=nominal.values(nominal.optimum.x),
    )


def _best_local_design(local: SteadyStatePlant, n: int | None, cost: float, search: dict[str, Any]) -> Any:
    if n is not None or search["budget"] is not None:
        return select(local, n, **search)
    sizes = default_sizes(local, search["required"], search["excluded"])
    return by_local_loss(sweep(local, sizes=sizes, **search), cost).design


def _crossing_back_offs(selectors: list[Selector]) -> list[str]:
    return [
        f"The back-offs from {low.limit} and {high.limit} overlap, so one of them is given up. Back off less."
        for low in selectors
        for high in selectors
        if (low.side, high.side) == (">=", "<=")
        and low.sensor == high.sensor
        and low.setpoint > high.setpoint
    ]
