"""Put values into Pyomo variables, for good or for a while."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


def set_values(values: Iterable[tuple[Any, float | None]]) -> None:
    """Give each variable its value, with no warning where a solver's tolerance puts that out of bounds."""
    for variable, value in values:
        variable.set_value(value, skip_validation=True)


@contextmanager
def values_restored(variables: Iterable[Any]) -> Iterator[None]:
    before = [(variable, variable.value) for variable in variables]
    try:
        yield
    finally:
        set_values(before)
