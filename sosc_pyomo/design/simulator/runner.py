"""Calls to a user's simulator. No point is run twice, and a run that fails is only written down."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from itertools import takewhile
from typing import Any, Protocol

import numpy as np
import pandas as pd

from sosc_pyomo.design.parallel import map_in_order
from sosc_pyomo.errors import InputError, suggestion
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.run import require_time

OK = "ok"
# A run's record has its limits under their names after this.
LIMIT = "limit "
Record = dict[str, Any]
_OUTAGE = 5


class Journal(Protocol):
    """Where runs are kept between calls."""

    records: list[Record]

    def add(self, record: Record) -> None: ...


class Runner:
    """`records` has each run that was asked for, in that order: its point, its "status" and what it gave."""

    def __init__(
        self,
        simulate: Callable[..., Mapping[str, Any]],
        names: tuple[str, ...],
        measurements: Iterable[str],
        journal: Journal | None,
        executor: Executor | None,
    ) -> None:
        self._call, self._names, self._needed = partial(_run, simulate, names), names, ["cost", *measurements]
        self._journal, self._executor = journal, executor
        self._known = {self._key(record): record for record in _before_any_outage(journal)}
        self._saved = set(self._known)
        self.records: dict[tuple[float, ...], Record] = {}

    @property
    def resumed(self) -> int:
        return len(self._saved & self.records.keys())

    def costs(self, points: Array, title: str) -> Array:
        """The cost at each point, or NaN where the run fails."""
        keys = [tuple(point) for point in points.tolist()]
        new = [key for key in dict.fromkeys(keys) if key not in self._known]
        map_in_order(self._call, new, executor=self._executor, title=title, on_answer=self._keep)
        self.records |= {key: self._known[key] for key in keys}
        return np.array([self._cost(self._known[key]) for key in keys])

    def table(self) -> pd.DataFrame:
        table = pd.DataFrame(list(self.records.values()))
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="run"))

    def faults(self) -> "pd.Series[str]":
        """What went wrong in each run, or an empty text."""
        return pd.Series([self._fault(record) for record in self.records.values()], dtype=object)

    def _key(self, record: Record) -> tuple[float, ...]:
        return tuple(record[name] for name in self._names)

    def _keep(self, record: Record) -> None:
        self._known[self._key(record)] = record
        if self._journal is not None:
            self._journal.add(record)
        if record["status"] == OK and np.isfinite(record["cost"]):
            for name in self._needed:
                if name not in record:
                    raise InputError(
                        f"Wn names {name!r}, which simulate does not return. {suggestion(name, record)}"
                    )

    def _fault(self, record: Record) -> str:
        lacking = (
            f"no number for {name}" for name in self._needed if not np.isfinite(record.get(name, np.nan))
        )
        return str(record["status"]) if record["status"] != OK else next(lacking, "")

    def _cost(self, record: Record) -> float:
        return np.nan if self._fault(record) else float(record["cost"])


def _before_any_outage(journal: Journal | None) -> list[Record]:
    """The saved runs.

    Where they end in a row of errors, the simulator was probably down, so those are made again.
    """
    records = list(journal.records) if journal else []
    failed = len(list(takewhile(lambda record: record["status"] != OK, reversed(records))))
    return records[: len(records) - failed] if failed >= _OUTAGE else records


def _run(simulate: Callable[..., Any], names: tuple[str, ...], point: tuple[float, ...]) -> Record:
    require_time()
    given: Record = dict(zip(names, point, strict=True))
    try:
        answer = simulate(**given)
    except Exception as error:  # a simulator may fail in any way
        return given | {"status": " ".join(f"{type(error).__name__}: {error}".split())[:200]}
    if (
        answer is None
        or (hasattr(answer, "keys") and not len(answer))
        or (isinstance(answer, float) and np.isnan(answer))
    ):
        return given | {"status": "no answer"}
    if not hasattr(answer, "keys") or "cost" not in answer:
        raise InputError(
            f"simulate must return a mapping with 'cost' and each measurement, not {answer!r:.100}."
        )
    values = {str(name): value for name, value in dict(answer).items()}
    values |= {f"{LIMIT}{name}": value for name, value in dict(values.pop("limits", None) or {}).items()}
    numbers = {name: _number(value) for name, value in values.items() if name not in (*names, "status")}
    return given | {"status": OK} | numbers


def _number(value: Any) -> float:
    try:
        return float(np.asarray(value, dtype=float).item())
    except (TypeError, ValueError):
        return np.nan
