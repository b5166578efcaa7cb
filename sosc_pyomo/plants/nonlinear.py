"""A plant given as the user's own Pyomo model. Its components are known here only by their methods."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array, Axis, Data

# A component, a list of components, or {name: component}.
Components = Any


@dataclass(frozen=True, init=False, eq=False, repr=False)
class NonlinearPlant:
    """A Pyomo model whose objective is the cost (or profit) of operation, and the roles of its parts.

    `inputs` are the Vars that remain free once the active constraints are held; leave them out to
    have a set proposed. `disturbances` are Vars or mutable Params, at their nominal values.
    `measurements` are any expressions. Each is a list, or a mapping that gives the names; an indexed
    component stands for all its members. `Wd`, `Wn` and `cost` are as for `SteadyStatePlant`.

    In a pyomo.dae model the time index is left out of names, and every time stands for the same steady
    state. Its `outputs` are the expressions that PI loops should keep near their nominal values, with
    the weights `Wz`; by default they are the measurements.

    The model is read anew by each call, and never changed.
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

    def __init__(
        self,
        model: Any,
        *,
        inputs: Components = None,
        disturbances: Components = (),
        measurements: Components,
        Wd: Data | None = None,
        Wn: Data | None = None,
        cost: Data | None = None,
        outputs: Components = None,
        Wz: Data = 1.0,
    ) -> None:
        if not hasattr(model, "component_data_objects") or not model.is_constructed():
            raise InputError(f"model must be a Pyomo ConcreteModel or Block, not {type(model).__name__}.")
        u = None if inputs is None else _named("input", inputs)
        d, y = _named("disturbance", disturbances), _named("measurement", measurements)
        if not y:
            raise InputError("measurements is empty. Give the candidates, as {name: expression}.")
        z = None if outputs is None else _named("output", outputs) or None
        _require_roles(model, u or {}, d, y)
        _require_roles(model, {}, {}, z or {})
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
        )

    @property
    def has_dynamics(self) -> bool:
        """Whether the model is a pyomo.dae one."""
        return any(part.ctype.__name__ == "ContinuousSet" for part in self.model.component_objects())

    def replace(self, **changes: Any) -> Self:
        """A plant with some of the constructor's arguments changed, such as `plant.replace(Wn=0.1)`."""
        arguments = dict(vars(self))
        for name in ("Wd", "Wn", "cost", "Wz"):
            # One value for all serves for any other measurements or disturbances too.
            if (value := arguments[name]) is not None and value.ndim == 1 and len(set(value)) == 1:
                arguments[name] = value[0]
        if "disturbances" in changes and not _named("disturbance", changes["disturbances"]):
            arguments["Wd"] = None
        return type(self)(**(arguments | changes))

    def __repr__(self) -> str:
        return (
            f"NonlinearPlant({len(self.measurements)} measurements: {listing(self.measurements)}; "
            f"inputs: {'to be proposed' if self.inputs is None else listing(self.inputs)}; "
            f"disturbances: {listing(self.disturbances) or 'none'})"
        )


def split_time(member: Any) -> tuple[str, float | None]:
    """A component's name without its index in a ContinuousSet, and that index if it has one."""
    parts, time, part = [], None, member
    while part.parent_block() is not None:
        component, index = part.parent_component(), []
        if component.is_indexed():
            index = list(part.index()) if isinstance(part.index(), tuple) else [part.index()]
            position = 0
            for factor in component.index_set().subsets():
                if hasattr(factor, "get_finite_elements"):
                    time = index.pop(position)
                    break
                position += factor.dimen or 0
        parts.append(component.local_name + (f"[{','.join(map(str, index))}]" if index else ""))
        part = part.parent_block()
    return (member.name if time is None else ".".join(reversed(parts))), time


def _named(noun: str, given: Components) -> dict[str, Any]:
    if isinstance(given, Mapping) and not hasattr(given, "is_indexed"):
        pairs = []
        for name, item in given.items():
            members = _members(noun, item)
            for own_name, member in members.items():
                index = own_name[own_name.find("[") :] if "[" in own_name else f"[{own_name}]"
                pairs.append((f"{name}{index}" if len(members) > 1 else str(name), member))
    else:
        single = hasattr(given, "is_indexed") or isinstance(given, str) or not isinstance(given, Iterable)
        pairs = [pair for item in ([given] if single else given) for pair in _members(noun, item).items()]
        if any(not name for name, _ in pairs):
            raise InputError(f"Each {noun} that is an expression needs a name. Give {{name: expression}}.")
    Axis(noun, tuple(name for name, _ in pairs))
    return dict(pairs)


def _members(noun: str, item: Any) -> dict[str, Any]:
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
    return {split_time(member)[0] if member.is_component_type() else "": member for member in members}


def _require_roles(model: Any, u: dict[str, Any], d: dict[str, Any], y: dict[str, Any]) -> None:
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
            if (name := split_time(member)[0]) in roles:
                raise InputError(f"{name} is given as {roles[name]} and again as {role}. Give it once.")
            roles[name] = role
