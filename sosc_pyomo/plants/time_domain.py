"""Which ContinuousSet of a Pyomo model is its time, and the names of components without it."""

from typing import Any

from sosc_pyomo.errors import InputError, listing

_TIME_NAMES = ("t", "time")


def find_time(model: Any, given: Any) -> tuple[Any, bool]:
    """The model's time or None, and whether that is a guess. `given` is a ContinuousSet, None or "auto"."""
    root = model.model()
    sets = [part for part in root.component_objects() if _is_continuous(part)]
    own_times, is_guess = flowsheet_times(root), False
    if not (isinstance(given, str) and given == "auto"):
        if any(given is time for time in own_times) and not _is_continuous(given):
            given = None
        if not (given is None or any(given is part for part in sets)):
            raise InputError(
                "time must be a ContinuousSet of this model, or None, not "
                f"{getattr(given, 'name', given)!r}. The model has: "
                f"{listing(part.name for part in sets) or 'none'}."
            )
        time = given
    elif own_times:
        time = next(filter(_is_continuous, own_times), None)
    else:
        possible = [part for part in sets if not part.local_name.casefold().startswith("length")]
        is_guess = bool(possible)
        if len(possible) > 1:
            named = [part for part in possible if part.local_name.casefold() in _TIME_NAMES]
            possible = named or [part for part in possible if not _is_discretized(part)]
        time = possible[0] if len(possible) == 1 else None
    return time, is_guess


def flowsheet_times(model: Any) -> list[Any]:
    """The time of each IDAES flowsheet in the model. At steady state that is an ordinary Set."""
    blocks = model.model().block_data_objects()
    return [block.time for block in blocks if hasattr(type(block), "is_flowsheet")]


def require_discretized(model: Any, time: Any) -> None:
    """Every ContinuousSet but time is plain algebra, which it is only once it is discretized."""
    sets = [part for part in model.model().component_objects() if _is_continuous(part)]
    if undone := [part.name for part in sets if part is not time and not _is_discretized(part)]:
        several = "The model has several ContinuousSets, and only one can be time. " if len(sets) > 1 else ""
        raise InputError(
            f"{several}{listing(undone)} is not discretized, so its derivatives mean nothing yet. Apply "
            "dae.collocation or dae.finite_difference to it, or if it is time, give it as time=."
        )


def split_time(member: Any, time: Any) -> tuple[str, float | None]:
    """A component's name without its index in `time`, and that index if it has one."""
    if time is None:
        return member.name, None
    parts, at, part = [], None, member
    while part.parent_block() is not None:
        component, index = part.parent_component(), []
        if component.is_indexed():
            index = as_list(part.index())
            if (position := time_position(component, time)) is not None:
                at = index.pop(position)
        parts.append(component.local_name + index_text(index))
        part = part.parent_block()
    return (member.name if at is None else ".".join(reversed(parts))), at


def time_position(component: Any, time: Any) -> int | None:
    """Where `time` stands in the indices of an indexed component."""
    position = 0
    for factor in component.index_set().subsets():
        if factor is time:
            return position
        position += factor.dimen if isinstance(factor.dimen, int) else 0
    return None


def as_list(index: Any) -> list[Any]:
    return list(index) if isinstance(index, tuple) else [] if index is None else [index]


def index_text(index: list[Any]) -> str:
    return f"[{','.join(map(str, index))}]" if index else ""


def _is_continuous(part: Any) -> bool:
    return hasattr(type(part), "get_finite_elements")


def _is_discretized(part: Any) -> bool:
    return bool(part.get_discretization_info())
