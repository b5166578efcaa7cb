"""The arguments that commands share, and their conversion for the library."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.model_file import is_model_file, run_model_file
from sosc_pyomo.errors import suggestion
from sosc_pyomo.results.base import plain

_Plant = TypeVar("_Plant")
_LINEARIZATIONS = {"SteadyStatePlant": "linearize"}

Plant = Annotated[
    str, typer.Argument(metavar="PLANT", help="A plant file, path.py:function, or a case from `sosc cases`.")
]
Solver = Annotated[str, typer.Option(help="auto, a name from `sosc solvers`, or any Pyomo solver.")]
UnusedSolver = Annotated[str, typer.Option("--solver", help="Has no effect: this command solves nothing.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]
TimeLimit = Annotated[float | None, typer.Option(help="Seconds after which to give the best answer so far.")]
Gap = Annotated[float, typer.Option(help="The relative gap that counts as optimal.")]
Threads = Annotated[int | None, typer.Option(help="The most threads that a solver may use.")]


def load(source: str, kind: type[_Plant], read: Callable[[str], _Plant]) -> _Plant:
    """The plant of this kind that a file holds, a function returns or a case name stands for."""
    if is_model_file(source):
        return _as_kind(run_model_file(source), kind, source)
    if Path(source).suffix or Path(source).is_file():
        return read(source)
    if source not in sp.casestudies.names():
        raise sp.InputError(
            f"{source!r} is neither a file nor a case. {suggestion(source, sp.casestudies.names(kind))}"
        )
    return sp.casestudies.load(source, kind)


def _as_kind(plant: Any, kind: type[_Plant], source: str) -> _Plant:
    """The plant itself, or the linearization of this kind where it is a `NonlinearPlant`."""
    if isinstance(plant, sp.NonlinearPlant) and kind.__name__ in _LINEARIZATIONS:
        plant = getattr(sp, _LINEARIZATIONS[kind.__name__])(plant)
    if not isinstance(plant, kind):
        wanted = " or ".join([kind.__name__, *["NonlinearPlant"] * (kind.__name__ in _LINEARIZATIONS)])
        raise sp.InputError(f"{source} returns a {type(plant).__name__}, but this command needs a {wanted}.")
    return plant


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
