"""The steady state of a plant under a control structure, with its min and max selectors."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import pyomo.environ as pyo

from sosc_pyomo.errors import InputError, suggestion
from sosc_pyomo.formulations.nonlinear._steady_state import steady_state
from sosc_pyomo.modeling import Formulation
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.modeling.values import set_values
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.results.control_structure import ControlStructure

_FIRST_MU, _LAST_MU = 1.0, 1e-12


def closed_loop(
    plant: NonlinearPlant,
    design: ControlStructure,
    *,
    disturbances: Mapping[str, float] | None = None,
    noise: Mapping[str, float] | None = None,
) -> Formulation:
    """The plant's equations with the loops closed. With g <= 0 for a limit and b for its back-off, they are

        g = 0  for each limit that is always held                                               held
        sel(... sel((setpoint - c_i) / gain, -(g + b) / gain) ...) = 0  for each input i        loops

    where each sel is a selector's min or max. Each argument is the move of the input that one controller asks
    for. An integrator rests only if the move that wins is zero. No other limit is imposed.

    Parameters
    ----------
    plant, design
        The model, and a result of `sp.control_structure` for it.
    disturbances
        Their values by name, where they are not the nominal ones.
    noise
        What each sensor reads too high, by name. A limit's sensor has the name that its selector gives.

    Returns
    -------
    Formulation
        A block with the components of `steady_state`, and no degree of freedom. Assign it to a model and use
        `sp.solve`, which sharpens the min and max in rounds. Its objective is the cost.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant = sp.casestudies.load("williams-otto")
    >>> m = pyo.ConcreteModel()
    >>> design = sp.control_structure(plant, 3, limit_errors=0)
    >>> m.loop = sp.formulations.nonlinear.closed_loop(plant, design, disturbances={"FA": 1.0})
    >>> _ = sp.solve(m, solver="ipopt")
    >>> round(m.loop.x["xE"].value, 6)
    0.3
    """
    if not isinstance(structure := design, ControlStructure):
        raise InputError(f"design must be a result of control_structure, not a {type(design).__name__}.")
    b, sensors = _ClosedLoop(), {selector.sensor for selector in structure.selectors}
    b.transfer_attributes_from(steady_state(plant))
    noise = _known(noise, "noise", {*plant.measurements, *sensors})
    b.d.store_values(_known(disturbances, "disturbances", set(b.d)))
    g = {name: _limit(b, name) for name in (*structure.held, *(each.limit for each in structure.selectors))}
    b.limits.deactivate()
    for x in b.x.values():
        x.bounds = (None, None)
    set_values((x, structure._values.get(name, x.value)) for name, x in b.x.items())
    b.mu = pyo.Param(initialize=_FIRST_MU, mutable=True)

    b.held = constraints({name: g[name] == 0 for name in structure.held})
    moves = {}
    for i, (name, loop) in enumerate(structure.loops.iterrows()):
        # In this unit, a move of 1 costs about the predicted loss.
        unit = ((structure.loss or 1.0) / structure.plant.Juu[i, i]) ** 0.5
        c = sum(h * (b.y[y] + noise.get(str(y), 0.0)) for y, h in structure.loop_H.iloc[i].items())
        overrides = [
            (
                s.kind,
                -(g[s.limit] + s.back_off + _sign(s.side) * noise.get(s.sensor, 0.0))
                / (_sign(s.side) * s.gain * unit),
            )
            for s in structure.selectors
            if s.input == name
        ]
        moves[name] = selected((loop["setpoint"] - c) / (abs(loop["gain"]) * unit), overrides, b.mu)
    b.loops = constraints({name: move == 0 for name, move in moves.items()})
    return b


def selected(first: Any, overrides: Iterable[tuple[str, Any]], mu: Any) -> Any:
    """What a chain of "min" and "max" blocks passes on. Each is rounded: (a - min) (b - min) = mu."""
    for kind, other in overrides:
        first = (first + other + (1 if kind == "max" else -1) * pyo.sqrt((first - other) ** 2 + 4 * mu)) / 2
    return first


class _ClosedLoop(Formulation):
    def refine(self) -> bool:
        if (record := self.last_solve) is None or record.infeasible or self.mu.value <= _LAST_MU:
            return False
        self.mu.set_value(self.mu.value / 100)
        return True

    def is_exact(self) -> bool:
        return bool(self.mu.value <= _LAST_MU)


def _sign(side: str) -> int:
    return -1 if side == ">=" else 1


def _limit(steady: Any, name: str) -> Any:
    """The g of a constraint, or of a bound such as "P <= 400"."""
    if name in steady.limits:
        return steady.limits[name].body
    if (bound := re.fullmatch(r"(.+) ([<>]=) (\S+)", name)) is None or bound[1] not in steady.x:
        raise InputError(f"The structure has the limit {name}, which this plant has not.")
    return _sign(bound[2]) * (steady.x[bound[1]] - float(bound[3]))


def _known(given: Mapping[str, float] | None, what: str, names: set[str]) -> dict[str, float]:
    for name in given or {}:
        if name not in names:
            raise InputError(f"{what} has {name!r}, which is unknown. {suggestion(name, sorted(names))}")
    return {name: float(value) for name, value in (given or {}).items()}
