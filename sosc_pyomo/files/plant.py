"""Plants of every kind, from and to files."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar, overload

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.files.blocks import block_rows
from sosc_pyomo.files.formats import delimited, json_text, workbook
from sosc_pyomo.files.layouts import LAYOUTS
from sosc_pyomo.files.layouts.base import Layout
from sosc_pyomo.files.layouts.state_space import DynamicLayout
from sosc_pyomo.files.layouts.steady_state import SteadyStateLayout
from sosc_pyomo.files.reader import opened
from sosc_pyomo.files.storage import PathLike, file_type, naming, write_bytes
from sosc_pyomo.plants.base import PlantData, a_kind

_Plant = TypeVar("_Plant")
_Columns = Sequence[str | int] | None
PLANT_TYPES = (".json", ".csv", ".xlsx")


@overload
def read_plant(path: PathLike, *, disturbances: _Columns = None, encoding: str | None = None) -> Any: ...
@overload
def read_plant(
    path: PathLike, kind: type[_Plant], *, disturbances: _Columns = None, encoding: str | None = None
) -> _Plant: ...
def read_plant(
    path: PathLike, kind: type | None = None, *, disturbances: _Columns = None, encoding: str | None = None
) -> Any:
    """Read a plant from a JSON, CSV, xlsx, .mat or Metacontrol file, or a network from a stream table.

    Parameters
    ----------
    path
        The file. Its blocks tell what it holds.
    kind
        A class such as `sp.DynamicPlant`, to require that one or to choose between two models in one file.
    disturbances
        Which columns of B, or of a table of gains, are disturbances: their names, which are u1, u2, ... if
        the file has none, or their positions from 0.
    encoding
        For text that is neither Unicode nor in the Western code page.

    Returns
    -------
    A plant of the kind that the file holds.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.write_plant(sp.casestudies.load("evaporator"), "evaporator.csv")
    >>> sp.read_plant("evaporator.csv").inputs
    ('F200', 'F1')
    """
    wanted = None if kind is None else _layout(kind, "read")
    with opened(path, encoding) as file:
        file.disturbances = disturbances
        if wanted is not None and wanted.is_in(file):
            return wanted.read(file)
        found = next((layout for layout in LAYOUTS if layout.is_in(file)), None)
        if found is None and (disturbances is not None or all(map(file.mentions, "ABC"))):
            found = DynamicLayout()
        if (
            isinstance(wanted, DynamicLayout)
            and not file.sheets
            and all(map(file.mentions, "ABC"))
            and isinstance(found, DynamicLayout | SteadyStateLayout)
        ):
            return wanted.read(file)
        try:
            return (wanted or found or LAYOUTS[0]).read(file)
        except InputError:
            if wanted is None or found is None or found.kind is wanted.kind:
                raise
            raise InputError(
                f"It holds {a_kind(found.kind)}, where {a_kind(wanted.kind)} is needed."
            ) from None


def kinds_in(path: PathLike, *, encoding: str | None = None) -> list[type]:
    """The kinds of plant whose blocks a file has."""
    with opened(path, encoding) as file:
        return [layout.kind for layout in LAYOUTS if layout.is_in(file)]


def write_plant(plant: PlantData, path: PathLike) -> None:
    """Write a plant of any kind as JSON, CSV or xlsx. If that fails, an existing file is left as it was.

    Parameters
    ----------
    plant
        A plant of any kind that has no Pyomo model in it.
    path
        The file's name. Its ending chooses the format.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("column-a")
    >>> sp.write_plant(plant, "column.xlsx")
    >>> sp.read_plant("column.xlsx").ny
    41
    """
    layout = _layout(type(plant), "written")
    version = {"format_version": layout.version(plant)}
    with naming(path) as file:
        suffix = file_type(file, PLANT_TYPES, "written")
        if suffix == ".json":
            data = json_text.write(version | plant.to_dict())
        else:
            rows = block_rows({**version, **layout.tables(plant)})
            data = delimited.write(rows) if suffix == ".csv" else workbook.write({"plant": rows})
        write_bytes(file, data)


def _layout(kind: object, action: str) -> Layout:
    for layout in LAYOUTS:
        if isinstance(kind, type) and issubclass(kind, layout.kind):
            return layout
    kinds = listing(layout.kind.__name__ for layout in LAYOUTS)
    raise InputError(
        f"{getattr(kind, '__name__', repr(kind))} cannot be {action} as a plant. These can: {kinds}."
    )
