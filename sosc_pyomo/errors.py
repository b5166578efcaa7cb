"""The errors that sosc_pyomo raises."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches
from typing import TypeVar

_Value = TypeVar("_Value")


class SoscError(Exception):
    """Base of every error raised on purpose."""


class InputError(SoscError, ValueError):
    """The data, a file or an argument is wrong."""


class InfeasibleError(SoscError):
    """No design meets the requirements."""


class SolverError(SoscError):
    """No solver could take the model, or the solver failed. It says nothing about feasibility."""


def listing(names: Iterable[object], limit: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def suggestion(name: object, known: Collection[str]) -> str:
    """A sentence that points from a wrong name to the right ones."""
    folded = {candidate.casefold(): candidate for candidate in known}
    close = get_close_matches(str(name).casefold(), folded, n=1)
    guess = f"Did you mean {folded[close[0]]!r}? " if close else ""
    return f"{guess}Choose from: {listing(known, 12)}."


def require_choice(argument: str, value: object, choices: Collection[str]) -> None:
    """Raise `InputError` unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {argument} {value!r}. {suggestion(value, choices)}")


def require_count(argument: str, value: object, least: int = 0) -> int:
    """Return `value` as an int, or raise `InputError` unless it is a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value.__index__())


def require_amount(argument: str, value: object, *, positive: bool = False) -> float:
    """Return `value` as a float, or raise `InputError` unless it is finite and not negative."""
    number = float(value) if hasattr(value, "__float__") and not isinstance(value, bool) else -1.0
    if not 0 <= number < float("inf") or (positive and number == 0):
        wanted = "above zero" if positive else "zero or more"
        raise InputError(f"{argument} must be a finite number, {wanted}, not {value!r}.")
    return number


def either(**spellings: _Value | None) -> _Value | None:
    """The value of an argument that has two names, of which at most one may be given."""
    given = {name: value for name, value in spellings.items() if value is not None}
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} are two names for one thing. Give only one of them.")
    return next(iter(given.values()), None)
