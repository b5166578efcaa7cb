"""The options for practical constraints on a choice of measurements."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.options import names


@dataclass(frozen=True)
class Rules:
    require: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="Measurements that must be used.")
    ] = None
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="Measurements that may not be.")
    ] = None
    at_least: Annotated[
        list[str] | None, typer.Option(metavar="K:NAMES", help="Use at least K of these.")
    ] = None
    at_most: Annotated[list[str] | None, typer.Option(metavar="K:NAMES", help="Use at most K of these.")] = (
        None
    )

    def keywords(self) -> dict[str, Any]:
        groups = [
            _group(limit, text) for limit in ("at_least", "at_most") for text in getattr(self, limit) or ()
        ]
        return {"required": names(self.require), "excluded": names(self.exclude), "groups": groups}


def _group(limit: str, text: str) -> "sp.Group":
    count, _, members = text.partition(":")
    if not count.strip().isdecimal() or not names(members):
        raise sp.InputError(f"--{limit.replace('_', '-')} takes K:NAMES, such as 1:T11,T12, not {text!r}.")
    return sp.Group(names(members), **{limit: int(count)})
