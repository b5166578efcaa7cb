"""A plant given as the user's own Pyomo model. Its components are known here only by their methods."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, Self

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.plants.time_domain import as_list, find_time, index_text, split_time, time_position

if TYPE_CHECKING:
    from pyomo.core.base.block import BlockData
    from pyomo.dae import ContinuousSet

# A component, a list of components, or {name: component}.
Components = Any


@dataclass(frozen=True, init=False, eq=False, repr=False)
class NonlinearPlant:
    """A Pyomo model whose objective is the cost (or profit) of operation, and the roles of its parts.

    The model is read anew by each call, and never changed. For a flowsheet, see `from_flowsheet`.

    Parameters
    ----------
    model
        A ConcreteModel or Block with one active objective.
    inputs
        The Vars that remain free once the active constraints are held. Leave them out to have a set
        proposed. Each role is a list, or a mapping that gives the names; an indexed component stands for
        all its members.
    disturbances
        Vars or mutable Params, at their nominal values.
    measurements
        The candidates, as any expressions.
    Wd, Wn, cost
        The sizes of the disturbances and of the measurement errors, and the sensors' prices, as for
        `SteadyStatePlant`.
    outputs, Wz
        The expressions that PI loops should keep near their nominal values, and their weights. By default
        they are the measurements.
    time
        The ContinuousSet that is time. Every time then stands for the same steady state, and names leave
        its index out. Other ContinuousSets, or all with None, are algebra and must be discretized. "auto"
        takes a flowsheet's own time. In a plain model it guesses, and the results have a note that says so.
    units
        {name: text} for inputs, disturbances, measurements or "objective", where the model has no Pyomo
        units. They are only shown.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import sosc_pyomo as sp
    >>> m = pyo.ConcreteModel()
    >>> m.u, m.d = pyo.Var(), pyo.Param(initialize=1.0, mutable=True)
    >>> m.cost = pyo.Objective(expr=(m.u - m.d) ** 2)
    >>> sp.NonlinearPlant(m, inputs=[m.u], disturbances=[m.d], measurements={"y": 2 * m.u}, Wd=1, Wn=0.1)
    NonlinearPlant(1 measurements: y; inputs: u; disturbances: d)
    """

    model: Any
    inputs: Mapping[str, Any] | None
    disturbances: Mapping[str, Any]
    measurements: Mapping[str, Any]
    Wd: Array
    Wn: Array
    cost: Array | None
    outputs: Mapping[str, Any] | None
    Wz: Array
    units: Mapping[str, str]
    _time: Any
    # Only `from_flowsheet` sets this: for each measurement, the other streams' names for it. Its inputs are
    # all the handles, those that go to limits included.
    _streams: Mapping[str, tuple[str, ...]] | None

    def __init__(
        self,
        model: BlockData,
        *,
        inputs: Components = None,
        disturbances: Components = (),
        measurements: Components,
        Wd: Data | None = None,
        Wn: Data | None = None,
        cost: Data | None = None,
        outputs: Components = None,
        Wz: Data = 1.0,
        time: ContinuousSet | Literal["auto"] | None = "auto",
        units: Mapping[str, str] | None = None,
    ) -> None:
        found = find_time(require_model(model), time)[0]
        u = None if inputs is None else named("input", inputs, found)
        d, y = named("disturbance", disturbances, found), named("measurement", measurements, found)
        if not y:
            raise InputError("measurements is empty. Give the candidates, as {name: expression}.")
        z = None if outputs is None else named("output", outputs, found) or None
        _require_roles(model, u or {}, d, y, found)
        _require_roles(model, {}, {}, z or {}, found)
        sensors = Axis("measurement", tuple(y))
        vars(self).update(
            model=model,
            inputs=u,
            disturbances=d,
            measurements=y,
            Wd=labelled.weights("Wd", 0.0 if Wd is None and not d else Wd, Axis("disturbance", tuple(d))),
            Wn=labelled.weights("Wn", Wn, sensors),
            cost=None if cost is None else labelled.magnitudes("cost", cost, sensors),
            outputs=z,
            Wz=labelled.weights("Wz", Wz, sensors if z is None else Axis("output", tuple(z))),
            units=labelled.units(units, [*(u or ()), *d, *y, "objective"]),
            _time=time,
            _streams=None,
        )

    @property
    def time(self) -> Any:
        """The ContinuousSet that is read as time, or None."""
        return find_time(self.model, self._time)[0]

    @property
    def has_dynamics(self) -> bool:
        """Whether the model has a time."""
        return self.time is not None

    def replace(self, **changes: Any) -> Self:
        """A plant with some of the constructor's arguments changed, such as `plant.replace(Wn=0.1)`.

        Parameters
        ----------
        changes
            Any of the constructor's arguments.

        Returns
        -------
        Self
            A new one. This one stays as it is.
        """
        arguments = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        arguments |= {"time": self._time, "units": None}
        for name in ("Wd", "Wn", "cost", "Wz"):
            # One value for all serves for any other measurements or disturbances too.
            if (value := arguments[name]) is not None and value.ndim == 1 and len(set(value)) == 1:
                arguments[name] = value[0]
        if "disturbances" in changes and not named("disturbance", changes["disturbances"], self.time):
            arguments["Wd"] = None
        plant = type(self)(**(arguments | changes))
        vars(plant).update(units=changes.get("units") or self.units, _streams=self._streams)
        return plant

    def __repr__(self) -> str:
        return (
            f"NonlinearPlant({len(self.measurements)} measurements: {listing(self.measurements)}; "
            f"inputs: {'to be proposed' if self.inputs is None else listing(self.inputs)}; "
            f"disturbances: {listing(self.disturbances) or 'none'})"
        )


def require_model(model: Any) -> Any:
    if not hasattr(model, "component_data_objects") or not model.is_constructed():
        raise InputError(f"model must be a Pyomo ConcreteModel or Block, not {type(model).__name__}.")
    return model


def named(noun: str, given: Components, time: Any) -> dict[str, Any]:
    """The members that a list or a mapping of components stands for, by name."""
    if isinstance(given, Mapping) and not hasattr(given, "is_indexed"):
        pairs = []
        for name, item in given.items():
            members = _members(noun, item, time)
            indices = _indices(item, members, time) if len(members) > 1 else [""]
            pairs += [
                (f"{name}{index}", member) for index, member in zip(indices, members.values(), strict=False)
            ]
    else:
        single = hasattr(given, "is_indexed") or isinstance(given, str) or not isinstance(given, Iterable)
        items = [given] if single else given
        pairs = [pair for item in items for pair in _members(noun, item, time).items()]
        if any(not name for name, _ in pairs):
            raise InputError(f"Each {noun} that is an expression needs a name. Give {{name: expression}}.")
    Axis(noun, tuple(name for name, _ in pairs))
    return dict(pairs)


def _members(noun: str, item: Any, time: Any) -> dict[str, Any]:
    """What an item stands for, by name. Of the same member at several times, the last is kept."""
    if type(item).__name__ == "IndexedComponent_slice":
        members = list(item)
    elif hasattr(item, "is_indexed") and item.is_indexed():
        members = list(item.values())
    else:
        members = [item]
    for member in members:
        if not hasattr(member, "is_expression_type"):
            hint = " A Param must be declared with mutable=True." if isinstance(member, Real) else ""
            raise InputError(f"Each {noun} must be a part of the Pyomo model, not {member!r}.{hint}")
    return {split_time(member, time)[0] if member.is_component_type() else "": member for member in members}


def _indices(item: Any, members: dict[str, Any], time: Any) -> list[str]:
    """What tells an item's members apart: a Reference's own index, or else the indices in their names."""
    if type(item).__name__ != "IndexedComponent_slice" and item.is_reference():
        own = {id(member): as_list(key) for key, member in item.items()}
        keys = [own[id(member)] for member in members.values()]
        times = [split_time(member, time)[1] for member in members.values()]
        # Pyomo cannot always say which sets a Reference is over.
        matching = (k for k in range(min(map(len, keys))) if [key[k] for key in keys] == times)
        if (position := time_position(item, time)) is None:
            position = next(matching, None)
        return [index_text([part for k, part in enumerate(key) if k != position]) for key in keys]
    groups = [re.findall(r"\[(.*?)\](?=\.|$)", name) or [name] for name in members]
    if len(set(map(len, groups))) > 1 or len(set(map(tuple, groups))) < len(groups):
        return [f"[{name}]" for name in members]
    varying = [k for k, column in enumerate(zip(*groups, strict=True)) if len(set(column)) > 1]
    return [index_text([group[k] for k in varying]) for group in groups]


def _require_roles(model: Any, u: dict[str, Any], d: dict[str, Any], y: dict[str, Any], time: Any) -> None:
    for name, member in u.items():
        if not member.is_variable_type():
            raise InputError(f"The input {name} must be a Var.")
    for name, member in d.items():
        is_parameter = member.is_parameter_type() and member.parent_component().mutable
        if not (is_parameter or member.is_variable_type()):
            raise InputError(f"The disturbance {name} must be a Var, or a Param with mutable=True.")
    for name, member in y.items():
        if not member.is_numeric_type():
            raise InputError(f"{name} must be a variable or a numeric expression.")
    for name, member in [*u.items(), *d.items(), *y.items()]:
        if member.is_component_type() and member.model() is not model.model():
            raise InputError(f"{name} belongs to another model. After clone(), take it from the clone.")
    roles: dict[str, str] = {}
    for role, members in (("an input", u), ("a disturbance", d)):
        for member in members.values():
            if (name := split_time(member, time)[0]) in roles:
                raise InputError(f"{name} is given as {roles[name]} and again as {role}. Give it once.")
            roles[name] = role
