"""A block's promise that its scalar rows state an information criterion."""

from collections.abc import Callable, Iterable
from typing import Any

import pyomo.environ as pyo

from sosc_pyomo.modeling.information import InformationCriterion


class Declaration:
    """Says that, over a block's own rows and variables, the least `value` is criterion(binaries).

    A block that spells the criterion out in scalar rows keeps one as its `declaration`. A solver may
    then work on the criterion in place of those rows, for as long as `change()` finds them as they
    were. `complete` gives the block's variables their values, from the positions of the binaries that are 1.
    """

    def __init__(
        self,
        criterion: InformationCriterion,
        binaries: Iterable[Any],
        value: Any,
        components: Iterable[Any],
        complete: Callable[[list[int]], list[tuple[Any, float]]],
    ) -> None:
        self.criterion, self.binaries, self.value, self.complete = criterion, list(binaries), value, complete
        self.parts = [value, *(data for component in components for data in component.values())]
        self._states = [_state(part) for part in self.parts]

    def change(self) -> str | None:
        """The name of a part that is no longer as it was declared, or None."""
        for part, (settings, objects) in zip(self.parts, self._states, strict=True):
            settings_now, objects_now = _state(part)
            if settings != settings_now or list(map(id, objects)) != list(map(id, objects_now)):
                return "a deleted row" if settings_now == ("deleted",) else str(part.name)
        return None


def _state(part: Any) -> tuple[tuple[Any, ...], list[Any]]:
    """What must stay equal, and what must stay the same object."""
    if part.parent_component() is None or part.parent_block() is None:
        return ("deleted",), []
    if part.ctype is pyo.Var:
        return (part.bounds, part.fixed, part.is_continuous()), []
    if part.ctype is pyo.SOSConstraint:
        return (part.active, part.level), list(part.get_variables())
    return (part.active,), [part.expr]
