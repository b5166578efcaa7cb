"""Data that never change, and so need no copy."""

from typing import Any, Self


class Immutable:
    """A clone of a Pyomo model shares these with the original, where it would copy anything else."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self
