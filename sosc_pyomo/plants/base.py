"""What plants of all kinds share."""

from abc import ABC, abstractmethod
from typing import Any, TypeVar

from sosc_pyomo._immutable import Immutable
from sosc_pyomo.errors import InputError

_Kind = TypeVar("_Kind")
_LINEARIZATIONS = {
    "SteadyStatePlant": "linearize",
    "DynamicPlant": "linearize_dynamics",
    "SensorNetwork": "linearize_network",
}


class PlantData(Immutable, ABC):
    """A plant that is only numbers and names. Two are equal if those are, and a file can hold one."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments, as plain data."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        names = ("variables", "states", "inputs", "measurements")
        return hash(tuple(getattr(self, axis, None) for axis in names))


def plain_list(value: Any) -> Any:
    """An array or a tuple of names as a list. A number stays as it is."""
    return value.tolist() if hasattr(value, "tolist") else list(value) if isinstance(value, tuple) else value


def require_kind(plant: object, kind: type[_Kind]) -> _Kind:
    """Return `plant`, or raise `InputError` unless it is of this `kind`."""
    if isinstance(plant, kind):
        return plant
    name = kind.__name__
    if type(plant).__name__ == "NonlinearPlant" and name in _LINEARIZATIONS:
        raise InputError(
            f"Expected {a_kind(kind)}, not a NonlinearPlant. sp.{_LINEARIZATIONS[name]}(plant) gives one."
        )
    ways = [f"sp.{name}(...)", *([f"sp.read_plant(path, sp.{name})"] if issubclass(kind, PlantData) else [])]
    raise InputError(
        f"Expected {a_kind(kind)}, not {type(plant).__name__}. "
        f"Get one from {', '.join(ways)} or sp.casestudies.load(name, sp.{name})."
    )


def a_kind(kind: type) -> str:
    """A class's name with its article."""
    return f"{'an' if kind.__name__[0] in 'AEIOU' else 'a'} {kind.__name__}"
