"""The options for practical constraints on a choice of measurements."""

from typing import Annotated

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.arguments import names

Budget = Annotated[float | None, typer.Option(help="The most that the measurements may cost.")]
Required = Annotated[list[str] | None, typer.Option(metavar="NAMES", help="Measurements that must be used.")]
Excluded = Annotated[list[str] | None, typer.Option(metavar="NAMES", help="Measurements that may not be.")]
AtLeast = Annotated[list[str] | None, typer.Option(metavar="K:NAMES", help="Use at least K of these.")]
AtMost = Annotated[list[str] | None, typer.Option(metavar="K:NAMES", help="Use at most K of these.")]


def groups(at_least: list[str] | None, at_most: list[str] | None) -> "list[sp.Group]":
    found = []
    for limit, texts in (("at_least", at_least), ("at_most", at_most)):
        for text in texts or ():
            count, _, members = text.partition(":")
            if not count.strip().isdecimal() or not names(members):
                raise sp.InputError(
                    f"--{limit.replace('_', '-')} takes K:NAMES, such as 1:T11,T12, not {text!r}."
                )
            found.append(sp.Group(names(members), **{limit: int(count)}))
    return found
