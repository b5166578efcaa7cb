"""What can be measured in a stream, from the members of its pyomo.network Port."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.network import Arc, Port

from sosc_pyomo.plants.time_domain import as_list, index_text, time_position

KINDS = ("temperature", "pressure", "flow", "composition")
_FRACTION = re.compile(r"(mole?|mass)_?frac|(frac|fraction|composition|x|y|z)$")
# A member's values by index, without time.
Member = dict[tuple[Any, ...], Any]


@dataclass(frozen=True)
class StreamCandidate:
    """`expression` is of one of the `KINDS`, and has a `symbol` such as "T". The user's own has neither."""

    expression: Any
    kind: str = ""
    symbol: str = ""

    @property
    def is_fraction(self) -> bool:
        return self.symbol.startswith("x")


def members_of(stream: Any) -> dict[str, Any]:
    """What a Port or an Arc carries, by name. An Arc has its own share of what its source splits."""
    if stream.ctype is Port:
        return dict(stream.vars)
    own = {} if stream.expanded_block is None else dict(stream.expanded_block.component_map(pyo.Var).items())
    return {name: own.get(name, member) for name, member in stream.ports[0].vars.items()}


def streams_of(model: Any) -> dict[str, Any]:
    """Each Arc, by its shortest name. A flowsheet with no Arc gives its units' ports."""
    arcs = [
        arc
        for block in model.block_data_objects(active=True)
        for arc in block.component_data_objects(Arc, descend_into=False)
        if arc.active or (arc.expanded_block is not None and arc.expanded_block.active)
    ]
    if arcs:
        return _short_names(arcs, 1)
    blocks = model.block_data_objects(active=True)
    return _short_names(
        [port for b in blocks for port in b.component_data_objects(Port, descend_into=False)], 2
    )


def candidates_in(stream: Any, times: list[Any]) -> list[StreamCandidate]:
    """The stream's "T", "P" and total "F", and each fraction "x[name]" or concentration "c[name]".

    `times` are the sets that stand for time, of which the last point is read.
    """
    members = {name.casefold(): _without_time(member, times) for name, member in members_of(stream).items()}
    members = {name: member for name, member in members.items() if member}
    found = []
    for symbol, kind in (("T", "temperature"), ("P", "pressure")):
        names = (kind, symbol.casefold(), kind[: 4 + (symbol == "P")])
        member = next(filter(None, map(members.get, names)), None) or _from_state(members, kind)
        found += _each(member, kind, symbol)

    flows = {name: member for name, member in members.items() if name.startswith("flow") or name == "f"}
    fractions = next((m for name, m in members.items() if _FRACTION.match(name)), {})
    if flows:
        name, flow = next(iter(flows.items()))
        total = sum(flow.values()) if len(flow) > 1 else next(iter(flow.values()))
        found.append(StreamCandidate(total, "flow", "F"))
        if fractions and all(len(index) == 2 and index[:1] in flow for index in fractions):
            fractions = _by_component({index: flow[index[:1]] * x for index, x in fractions.items()}, total)
        elif not fractions and len(flow) > 1 and not name.endswith("phase"):
            fractions = _by_component(flow, total)
    found += _each(fractions, "composition", "x")
    for name, member in members.items():
        if name.startswith("conc") or name == "c":
            found += _each(member, "composition", "c")
    return found


def _each(member: Member, kind: str, symbol: str) -> list[StreamCandidate]:
    return [StreamCandidate(part, kind, symbol + index_text(list(index))) for index, part in member.items()]


def _by_component(flows: Member, total: Any) -> Member:
    """The share of each component, which is the last part of an index, over all phases."""
    parts = defaultdict(list)
    for index, flow in flows.items():
        parts[index[-1:]].append(flow)
    return {component: sum(own) / total for component, own in parts.items()}


def _without_time(member: Any, times: list[Any]) -> Member:
    if not hasattr(member, "is_indexed"):
        return {}
    if not member.is_indexed():
        return {(): member}
    indices = {tuple(as_list(key)): part for key, part in member.items()}
    for time in times:
        position = time_position(member, time)
        # Pyomo cannot always say which sets a Reference is over. IDAES puts time first.
        if position is None and member.is_reference() and {index[0] for index in indices} == set(time):
            position = 0
        if position is not None:
            return {
                index[:position] + index[position + 1 :]: part
                for index, part in indices.items()
                if index[position] == time.last()
            }
    return indices


def _from_state(members: Mapping[str, Member], name: str) -> Member:
    """A property that the port does not carry, if its state block has built it. None is built here."""
    for member in members.values():
        part = next(iter(member.values()))
        block = part.parent_block() if part.is_component_type() else None
        found = (
            block.component(name) if block is not None and hasattr(type(block), "define_state_vars") else None
        )
        if found is not None and not found.is_indexed():
            return {(): found}
    return {}


def _short_names(parts: list[Any], least: int) -> dict[str, Any]:
    """Each part under its own name, after as many of its blocks' names as tell it from the others."""
    paths: list[list[str]] = []
    for part in parts:
        paths.append([])
        while part.parent_block() is not None:
            paths[-1].insert(0, part.local_name)
            part = part.parent_block()
    lengths = [least] * len(parts)
    while True:
        names = [".".join(path[-length:]) for path, length in zip(paths, lengths, strict=True)]
        counts = Counter(names)
        if len(counts) == len(names):
            return dict(zip(names, parts, strict=True))
        lengths = [length + (counts[name] > 1) for name, length in zip(names, lengths, strict=True)]
