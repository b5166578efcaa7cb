"""Tell the bounds that a property package puts on every stream from a plant's operating limits."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

# A package's positive lower bound up to this stands for zero.
FLOOR = 1e-8
# IDAES's base classes, known by name so that it need not be installed.
_PROPERTY_BLOCKS = {"StateBlockData", "ReactionBlockDataBase"}


def in_property_package(variable: Any) -> bool:
    return _property_block(variable) is not None


def package_bounds(declared: Iterable[Any], wanted: Mapping[str, Any]) -> set[tuple[str, str]]:
    """(name, "lower" or "upper") for each bound of `wanted` that is the commonest of its kind.

    Of one kind are the same variable's bounds in all state or reaction blocks of one class. Of two that are
    as common, the looser is the package's.
    """
    counts: dict[Any, Counter[float]] = defaultdict(Counter)
    for variable in {id(variable): variable for variable in declared}.values():
        for kind, bound in _bounds(variable):
            counts[kind][bound] += 1
    usual = {kind: max(count, key=lambda bound: (count[bound], bound)) for kind, count in counts.items()}
    return {
        (name, kind[0])
        for name, variable in wanted.items()
        for kind, bound in _bounds(variable)
        if usual.get(kind) == bound
    }


def _bounds(variable: Any) -> list[tuple[tuple[Any, ...], float]]:
    """The kind of each side's bound, and its value with a sign that makes a looser one larger."""
    if (block := _property_block(variable)) is None:
        return []
    lower, upper = variable.bounds
    where = type(block), variable.parent_component().local_name, variable.index()
    return [
        (("lower", *where), float("inf") if lower is None else -lower),
        (("upper", *where), float("inf") if upper is None else upper),
    ]


def _property_block(variable: Any) -> Any:
    block = variable.parent_block()
    while block is not None and not _is_property_class(block.__class__):
        block = block.parent_block()
    return block


@cache
def _is_property_class(kind: type) -> bool:
    return any(base.__name__ in _PROPERTY_BLOCKS for base in kind.__mro__)
