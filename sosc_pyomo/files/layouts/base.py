"""What the layouts of all kinds of plant share."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.files import limits
from sosc_pyomo.files.block_names import BlockNames
from sosc_pyomo.files.reader import DataFile
from sosc_pyomo.plants import labelled

Axes = Mapping[str, tuple[str, ...]]
Tables = dict[str, pd.DataFrame | float]


class Layout:
    """The blocks of a `kind` of plant, each with the `axes` that label its rows and columns.

    `marks` are the blocks that tell this kind from the rest. `keys` are the further arguments that JSON and
    .mat files may hold, and `others` the blocks of another model that may share the file. `example` is what
    follows `sosc template` to get a file of this kind. `newer` are the blocks that came with format version
    2.
    """

    kind: ClassVar[type]
    example: ClassVar[str]
    axes: ClassVar[Axes]
    marks: ClassVar[tuple[str, ...]]
    required: ClassVar[tuple[str, ...]] = ()
    aliases: ClassVar[Mapping[str, str]] = {}
    keys: ClassVar[tuple[str, ...]] = ()
    others: ClassVar[tuple[str, ...]] = ()
    newer: ClassVar[tuple[str, ...]] = ()

    def is_in(self, file: DataFile) -> bool:
        return file.mentions(*self.marks)

    def version(self, plant: Any) -> int:
        """The oldest format that holds the plant. An older release then refuses what it would misread."""
        return 2 if plant.to_dict().keys() & self.newer else 1

    def read(self, file: DataFile) -> Any:
        return self.kind(**self.fields(file))

    def fields(self, file: DataFile, required: tuple[str, ...] | None = None) -> dict[str, Any]:
        """The constructor's arguments that the file holds, within the limits on their dimensions."""
        fields = file.fields(BlockNames(tuple(self.axes), self.aliases, self.others), self.keys)
        if missing := [name for name in required or self.required if name not in fields]:
            raise InputError(
                f"{listing(missing)} {'is' if len(missing) == 1 else 'are'} missing. "
                + (file.advice or f"`sosc template {self.example}` writes an example to follow.")
            )
        for name, value in fields.items():
            if name in limits.LONGEST_AXIS and isinstance(value, list | dict):
                limits.require_length("The file", name, len(value))
            elif name in self.axes:
                fields[name] = self._checked(name, value)
        return fields

    def tables(self, plant: Any) -> Tables:
        """The plant as labelled blocks. A block with one axis, or a diagonal one, is a column."""
        tables: Tables = {}
        given = plant.to_dict()
        for name, axes in self.axes.items():
            if name in given and not axes:
                tables[name] = given[name]
            elif name in given:
                values = getattr(plant, name)
                columns = given[axes[1]] if values.ndim == 2 else ["value"]
                tables[name] = pd.DataFrame(values, given[axes[0]], columns)
        return tables

    def _checked(self, name: str, value: Any) -> Any:
        axes = self.axes[name]
        shape = (
            value.shape
            if isinstance(value, np.ndarray | pd.DataFrame)
            else labelled.numbers(name, value).shape
        )
        if isinstance(value, list) and bool in map(type, np.array(value, object).flat):
            raise InputError(f"{name} holds true or false, where numbers are needed.")
        if name in ("Wd", "Wn") and shape == (2, 2) and isinstance(value, pd.DataFrame):
            _require_plainly_square(name, value)
        if not axes:
            if np.prod(shape) != 1:
                raise InputError(f"{name} must be one number.")
            return labelled.numbers(name, value).item()
        # A row, a column or a list may run along any of the axes.
        if len(shape) != 2 or len(axes) == 1:
            axes, shape = (max(axes, key=limits.LONGEST_AXIS.__getitem__),), (max(shape, default=1),)
        for axis, length in zip(axes, shape, strict=True):
            limits.require_length(name, axis, length)
        return value


def _require_plainly_square(name: str, table: pd.DataFrame) -> None:
    """Two numbers in each of two rows may also be numbered sizes, or sizes with a decimal comma."""
    (_, above), (below, _) = table.to_numpy()
    if labelled.labels_of(table, 1) is None and above not in (0, below):
        raise InputError(
            f"{name} could be a full matrix, or two sizes. For a matrix, name its columns. For sizes, write "
            f"'value' after {name}, and in each row a tag and one number."
        )
