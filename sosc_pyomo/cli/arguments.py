"""The arguments that commands share, and their conversion for the library."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

import sosc_pyomo as sp
from sosc_pyomo.errors import suggestion
from sosc_pyomo.results.base import plain

_Plant = TypeVar("_Plant")

Plant = Annotated[str, typer.Argument(metavar="PLANT", help="A plant file, or a case from `sosc cases`.")]
Solver = Annotated[str, typer.Option(help="auto, a name from `sosc solvers`, or any Pyomo solver.")]
UnusedSolver = Annotated[str, typer.Option("--solver", help="Has no effect: this command solves nothing.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]
TimeLimit = Annotated[float | None, typer.Option(help="Seconds after which to give the best answer so far.")]
Gap = Annotated[float, typer.Option(help="The relative gap that counts as optimal.")]
Threads = Annotated[int | None, typer.Option(help="The most threads that a solver may use.")]


def load(source: str, kind: type[_Plant], read: Callable[[str], _Plant]) -> _Plant:
    """The plant of this kind that a file holds or a case name stands for."""
    if Path(source).suffix or Path(source).is_file():
        return read(source)
    if source not in sp.casestudies.names():
        raise sp.InputError(
            f"{source!r} is neither a file nor a case. {suggestion(source, sp.casestudies.names(kind))}"
        )
    return sp.casestudies.load(source, kind)


def names(texts: list[str] | str | None) -> list[str]:
    """The names in an option that may be repeated, and may list several between commas."""
    texts = [texts] if isinstance(texts, str) else texts or []
    return [name.strip() for text in texts for name in text.split(",") if name.strip()]


def keyword(text: str) -> str:
    """A choice as the library spells it, so that worst-case and worst_case both work."""
    return text.replace("-", "_")


def shown(result: "sp.Result", as_json: bool) -> str:
    return to_json(result.to_dict()) if as_json else str(result)


def to_json(data: Any) -> str:
    return json.dumps(plain(data), indent=2, allow_nan=False)
