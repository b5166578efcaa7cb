"""What PLANT stands for: a data file, a function in a Python file, or a built-in case."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.model_file import is_model_file, run_model_file
from sosc_pyomo.cli.options import given_names
from sosc_pyomo.errors import suggestion
from sosc_pyomo.plants.base import PlantData, a_kind
from sosc_pyomo.results.runs import RunsFit

_Plant = TypeVar("_Plant")
_LINEARIZATIONS = {
    "SteadyStatePlant": "linearize",
    "DynamicPlant": "linearize_dynamics",
    "SensorNetwork": "linearize_network",
}
_encoding: ContextVar[str | None] = ContextVar("encoding", default=None)


@dataclass(frozen=True)
class ReadOptions:
    """The options of every command that reads files."""

    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The code page of text files, such as cp1251.")
    ] = None

    @contextmanager
    def applied(self) -> Iterator[None]:
        token = _encoding.set(self.encoding)
        try:
            yield
        finally:
            _encoding.reset(token)


def encoding() -> str | None:
    """What `--encoding` says."""
    return _encoding.get()


class PlantSource:
    """One plant, of which there may be models of several kinds."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.disturbances: list[str] | None = None

    def __fspath__(self) -> str:
        return self.text

    @property
    def name(self) -> str:
        return Path(self.text).name

    def load(self, kind: type[_Plant]) -> _Plant:
        """The model of this kind. A `NonlinearPlant` is linearized where that gives one."""
        if is_model_file(self.text):
            return self._converted(self._returned, kind)
        if self._is_file:
            if not issubclass(kind, PlantData):
                raise sp.InputError(
                    f"This command needs the model's equations, not {self.text}. Give path.py:function."
                )
            return sp.read_plant(self.text, kind, disturbances=self.disturbances, encoding=encoding())
        if self.text not in sp.casestudies.names():
            hint = suggestion(self.text, sp.casestudies.names(kind))
            raise sp.InputError(f"{self.text!r} is neither a file nor a case. {hint}")
        if kind is sp.SteadyStatePlant and kind not in self.kinds and sp.NonlinearPlant in self.kinds:
            return self._converted(sp.casestudies.load(self.text, sp.NonlinearPlant), kind)
        return sp.casestudies.load(self.text, kind)

    def find(self, kind: type[_Plant]) -> _Plant | None:
        """The model of this kind if the plant has one as it stands, and else None."""
        return self.load(kind) if kind in self.kinds else None

    def with_disturbances(self, columns: list[str] | None) -> "PlantSource":
        """Let these columns of a dynamic model's file be its disturbances."""
        self.disturbances = given_names(columns)
        return self

    def for_loops(self) -> "sp.DynamicPlant | sp.FirstOrderPlant":
        """The model to tune on: the state-space one, or else a table of gains, lags and delays."""
        is_table = sp.FirstOrderPlant in self.kinds and sp.DynamicPlant not in self.kinds
        return self.load(sp.FirstOrderPlant) if is_table else self.load(sp.DynamicPlant)

    @cached_property
    def kinds(self) -> list[type]:
        from sosc_pyomo.files.plant import kinds_in

        if is_model_file(self.text):
            return [sp.SteadyStatePlant if isinstance(self._returned, RunsFit) else type(self._returned)]
        if self._is_file:
            kinds = kinds_in(self.text, encoding=encoding())
            is_split = self.disturbances is not None and sp.FirstOrderPlant not in kinds
            return list(dict.fromkeys([*kinds, *([sp.DynamicPlant] if is_split else [])]))
        return sp.casestudies.kinds(self.text) if self.text in sp.casestudies.names() else []

    @property
    def _is_file(self) -> bool:
        return bool(Path(self.text).suffix) or Path(self.text).is_file()

    @cached_property
    def _returned(self) -> Any:
        return run_model_file(self.text)

    def _converted(self, plant: Any, kind: type[_Plant]) -> _Plant:
        linearization = _LINEARIZATIONS.get(kind.__name__)
        if isinstance(plant, sp.NonlinearPlant) and linearization:
            plant = getattr(sp, linearization)(plant)
        plant = plant.plant if isinstance(plant, RunsFit) else plant
        if not isinstance(plant, kind):
            wanted = a_kind(kind) + (" or NonlinearPlant" if linearization else "")
            raise sp.InputError(
                f"{self.text} returns {a_kind(type(plant))}, but this command needs {wanted}."
            )
        return plant


def _argument(description: str) -> Any:
    # The help shows the parser's name as the argument's type.
    def text(value: str) -> PlantSource:
        return PlantSource(value)

    return typer.Argument(metavar="PLANT", help=description, parser=text)


Plant = Annotated[PlantSource, _argument("A plant file, path.py:function, or a case from `sosc cases`.")]
Model = Annotated[PlantSource, _argument("path.py:function, which returns a NonlinearPlant, or a case.")]
