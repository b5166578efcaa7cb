"""What a block was built with, as against what its user has changed or added."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunct

_ROWS = (pyo.Constraint, pyo.SOSConstraint)


class OwnParts:
    """The block's variables and rows as they are now, but for the components that it `shares` with its user.

    `loss` is the named expression through which the user is meant to refer to them.
    """

    def __init__(self, block: Any, loss: Any, shares: Collection[str] = ()) -> None:
        self.loss = loss
        self._names = [name for name in block.component_map() if name not in shares]
        self._note(block)

    def change(self) -> str | None:
        """The name of a part that is no longer as it was, or None."""
        for part, before in zip(self.parts, self._states, strict=True):
            if _differ(before, now := _state(part)):
                return "a deleted row" if now[0] == ("deleted",) else str(part.name)
        return None

    @contextmanager
    def amended(self, block: Any) -> Iterator[None]:
        """For the block's own changes. They do not hide an earlier one of the user's."""
        before = {id(part): state for part, state in zip(self.parts, self._states, strict=True)}
        changed = [(part, before[id(part)]) for part in self.parts if _differ(before[id(part)], _state(part))]
        yield
        self._note(block)
        self.parts += [part for part, _ in changed]
        self._states += [state for _, state in changed]

    def restricts(self, variables: Iterable[Any]) -> bool:
        """Whether the user has fixed or bounded one of these variables, or put it in a row or objective."""
        wanted = {id(variable) for variable in variables}
        pairs = zip(self.parts, self._states, strict=True)
        if any(id(part) in wanted and _differ(before, _state(part)) for part, before in pairs):
            return True
        return next(rows_with(wanted, self.loss.model(), self.parts, self.loss), None) is not None

    def _note(self, block: Any) -> None:
        self.parts = [self.loss]
        for component in filter(lambda found: found is not None, map(block.component, self._names)):
            if component.ctype is pyo.Block:
                for inner in component.values():
                    self.parts += inner.component_data_objects((pyo.Var, *_ROWS))
            elif component.ctype is pyo.Var or component.ctype in _ROWS:
                self.parts += component.values()
        self._states = [_state(part) for part in self.parts]


def rows_with(wanted: Collection[int], model: Any, own: Iterable[Any], opaque: Any = None) -> Iterator[Any]:
    """The active rows and objectives, but for the `own`, that hold a part whose id is `wanted`.

    What stands under the named expression `opaque` does not count.
    """
    skipped = set(map(id, own))
    kinds, blocks = (*_ROWS, pyo.Objective), (pyo.Block, Disjunct)
    for row in model.component_data_objects(kinds, active=True, descend_into=blocks):
        if id(row) in skipped:
            continue
        pending = list(row.get_variables()) if row.ctype is pyo.SOSConstraint else [row.expr]
        while pending:
            if id(node := pending.pop()) in wanted:
                yield row
                break
            if node is not opaque:
                pending += getattr(node, "args", ())


_State = tuple[tuple[Any, ...], list[Any]]


def _state(part: Any) -> _State:
    """What must stay equal, and what must stay the same object."""
    if part.parent_component() is None or part.parent_block() is None:
        return ("deleted",), []
    if part.ctype is pyo.Var:
        return (part.bounds, part.fixed, part.is_continuous()), []
    if part.ctype is pyo.SOSConstraint:
        return (part.active, part.level), list(part.get_variables())
    return (part.active,), [part.expr]


def _differ(before: _State, now: _State) -> bool:
    return before[0] != now[0] or list(map(id, before[1])) != list(map(id, now[1]))
