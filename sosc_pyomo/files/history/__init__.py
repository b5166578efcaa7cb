"""A process historian's export, as a table with a row for each time and a column for each tag."""

import pandas as pd

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.files import limits
from sosc_pyomo.files.history.columns import LogColumn, as_frame, tables_in
from sosc_pyomo.files.storage import PathLike, naming
from sosc_pyomo.plants.history.tags import is_value_name, long_form, one_column_a_tag, readings_of


def read_history(path: PathLike, *, sheet: str | None = None, encoding: str | None = None) -> pd.DataFrame:
    """Read a historian's export into a table for `from_data`.

    The export may have a column for each tag, a row for each reading, or a sheet for each tag. Tags that have
    time stamps of their own are aligned on one clock. Titles above the names and units below them are
    skipped.

    Parameters
    ----------
    path
        A CSV, text or xlsx file.
    sheet
        The one sheet to read.
    encoding
        As for `read_plant`.

    Returns
    -------
    pandas.DataFrame
        Indexed by the time stamps, as they were written. A gap is NaN, and text such as "Bad" stays text.

    Examples
    --------
    >>> import pathlib, sosc_pyomo as sp
    >>> _ = pathlib.Path("log.csv").write_text("Time,Tag,Value\\n08:00,FI,3.5\\n08:00,TI,80\\n")
    >>> sp.read_history("log.csv").to_dict("index")
    {'08:00': {'FI': 3.5, 'TI': 80.0}}
    """
    with naming(path) as file:
        tables = tables_in(file, sheet, encoding)
        parts = [
            part for name, columns in tables.items() for part in _parts(columns, name * (len(tables) > 1))
        ]
        if len(parts) == 1 and long_form(parts[0]) is None:
            return parts[0]
        readings = [readings_of(part) for part in parts]
        tags = [tag for part in readings for tag in (() if part is None else part["tag"].unique())]
        if any(part is None for part in readings) or (len(tables) > 1 and len(set(tags)) < len(tags)):
            raise InputError(
                f"Several sheets hold numbers ({listing(tables)}), and they are not different tags over "
                "time. Name one."
                if len(tables) > 1
                else "Some tags have time stamps of their own, and others have none."
            )
        whole = pd.concat(readings, ignore_index=True)
        limits.require_cells(int(whole["tag"].value_counts().max()) * whole["tag"].nunique())
        return one_column_a_tag(whole)


def _parts(columns: list[LogColumn], sheet: str) -> list[pd.DataFrame]:
    """A table for each group of tags that has its own column of times.

    A tag called Value gets its `sheet`'s name.
    """
    starts = [k for k, column in enumerate(columns) if column.is_time and k and not columns[k - 1].is_time]
    starts = [
        k for k in starts if any(c.is_time for c in columns[:k]) and not all(c.is_time for c in columns[k:])
    ]
    parts = [as_frame(columns[start:end]) for start, end in zip([0, *starts], [*starts, None], strict=True)]
    if all(part.index.equals(parts[0].index) for part in parts) and len(parts) > 1:
        parts = [as_frame([c for k, c in enumerate(columns) if k < starts[0] or not c.is_time])]
    if sheet and long_form(parts[0]) is None and any(map(is_value_name, parts[0].columns)):
        return [parts[0].assign(Tag=sheet)]
    return parts
