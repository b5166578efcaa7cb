"""Tables of a simulator's runs: the plan to fill in, the filled table, and the journal of a running study."""

import csv
import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError
from sosc_pyomo.files.encoding import decode
from sosc_pyomo.files.formats import delimited, json_text, metacontrol, workbook
from sosc_pyomo.files.history.columns import read_table
from sosc_pyomo.files.sheets import as_cell
from sosc_pyomo.files.storage import PathLike, file_type, naming, read_bytes, write_bytes


def write_plan(plan: pd.DataFrame, to_fill: Iterable[str], path: PathLike) -> None:
    """The runs to make, with empty columns for their results. A file that exists may hold such results."""
    header = ["run", *map(as_cell, dict.fromkeys([*plan.columns, "cost", *to_fill]))]
    rows = [
        header,
        *([number, *point] for number, point in zip(plan.index, plan.to_numpy().tolist(), strict=True)),
    ]
    with naming(path) as file:
        suffix = file_type(file, (".csv", ".xlsx"), "written")
        if file.exists() and file.stat().st_size:
            raise InputError(
                "The file exists, and may hold the results of runs. Remove it, or use another name."
            )
        write_bytes(file, delimited.write(rows) if suffix == ".csv" else workbook.write({"runs": rows}))


def read_runs(path: PathLike, encoding: str | None) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The runs, and those arguments of `from_runs` that the file itself gives."""
    with naming(path) as file:
        if file.suffix.lower() == ".mtc":
            return metacontrol.sampled_runs(
                json_text.read(decode(read_bytes(file), encoding, lambda _: None))
            )
    return read_table(path, encoding), {}


class CsvJournal:
    """A CSV file to which each run is added as it ends. It starts with the columns `names` and "status"."""

    def __init__(self, path: PathLike, names: tuple[str, ...]) -> None:
        self._path, self._columns = path, [*names, "status"]
        self.records: list[dict[str, Any]] = []
        with naming(path) as file:
            if file.suffix.lower() in (".xlsx", ".xlsm", ".xls"):
                raise InputError("Runs are added to the file one by one, which needs a .csv file.")
            if file.exists() and (not file.is_file() or file.stat().st_size):
                self._load(read_bytes(file))
            # This also shows, before any run, that the file can be written.
            self._rewrite(file)

    def add(self, record: dict[str, Any]) -> None:
        self.records.append(record)
        with naming(self._path) as file:
            if new := [name for name in record if name not in self._columns]:
                self._columns += new
                self._rewrite(file)
                return
            try:
                with file.open("ab") as stream:
                    stream.write(self._lines([[record.get(name, "") for name in self._columns]]))
                    stream.flush()
                    os.fsync(stream.fileno())
            except OSError as cause:
                raise InputError(f"The file cannot be written ({cause.strerror or cause}).") from None

    def _load(self, data: bytes) -> None:
        # A study that was killed may have left half a line.
        text = data[: data.rfind(b"\n") + 1].decode("utf-8-sig", "replace")
        try:
            header, *rows = [row for row in csv.reader(io.StringIO(text, newline="")) if row] or [[]]
            if header[: len(self._columns)] != self._columns:
                raise ValueError("its first columns differ")
            for row in rows:
                cells = zip(header, row + [""] * (len(header) - len(row)), strict=True)
                self.records.append(
                    {name: cell if name == "status" else float(cell or np.nan) for name, cell in cells}
                )
        except (ValueError, csv.Error) as cause:
            raise InputError(
                f"The file holds no saved runs of these inputs and disturbances ({cause}). Use another name."
            ) from None
        self._columns = header

    def _rewrite(self, file: Path) -> None:
        rows = [[record.get(name, "") for name in self._columns] for record in self.records]
        write_bytes(file, self._lines([self._columns, *rows]))

    @staticmethod
    def _lines(rows: list[list[Any]]) -> bytes:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            [["" if cell != cell else cell for cell in row] for row in rows]
        )
        return text.getvalue().encode("utf-8", "replace")
