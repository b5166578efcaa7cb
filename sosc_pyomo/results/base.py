"""What every result has: a status, a bound, and a text, notebook and dictionary form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import singledispatch
from html import escape
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import numpy as np
import pandas as pd

from sosc_pyomo._tolerances import BOUND_TOLERANCE
from sosc_pyomo.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Status = Literal["optimal", "feasible"]
Section = str | pd.DataFrame
DEFAULT_GAP = 1e-6


class Proof(TypedDict):
    """The fields of a result that say how far from optimal it can be."""

    status: Status
    bound: float | None
    gap: float | None


def prove(value: float, bound: float | None, *, gap: float = DEFAULT_GAP, zero: float = 0.0) -> Proof:
    """Judge a recomputed `value` against a lower `bound`; a difference up to `zero` counts as none.

    A bound that the value refutes is no bound. The solvers' tolerances allow it to be a little above.
    """
    if (
        bound is None
        or not math.isfinite(bound)
        or bound - value > max(max(gap, BOUND_TOLERANCE) * abs(value), zero)
    ):
        return Proof(status="feasible", bound=None, gap=None)
    bound = min(bound, value)
    relative = 0.0 if value - bound <= zero else (value - bound) / max(abs(value), abs(bound))
    return Proof(status="optimal" if relative <= gap else "feasible", bound=bound, gap=relative)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """An answer, and how good it is known to be. Every result has these attributes, `to_dict` and `plot`.

    A subclass implements `_sections` (what a person reads) and `_fields` (what a program reads).

    Attributes
    ----------
    status
        "optimal" only with a proof of global optimality, and otherwise "feasible".
    bound, gap
        A lower bound on the optimum, and the relative distance to it. Both are None where none is known.
    solver, seconds
        What found the answer, and how long it took.
    notes
        What else a reader must know.
    """

    status: Status
    bound: float | None
    gap: float | None
    solver: str
    seconds: float
    notes: tuple[str, ...] = ()

    def _sections(self) -> list[Section]:
        return []

    def _fields(self) -> dict[str, Any]:
        return {}

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, ready for `json.dumps`."""
        common = {name: getattr(self, name) for name in Result.__dataclass_fields__}
        return {name: plain(value) for name, value in (self._fields() | common).items()}

    def plot(self) -> "Figure":
        """Draw the result, and return the matplotlib figure."""
        return draw(self)

    @property
    def _fitted(self) -> str | None:
        """What the answer is for, if that is no more than a fit to data.

        Nothing is then proved of the plant.
        """
        origin = getattr(getattr(self, "plant", None), "_origin", None)
        return None if origin is None else str(origin.title)

    def _verdict(self) -> str:
        proof = "not proved optimal" if self.status == "feasible" else "proved"
        if self._fitted is not None:
            proof = f"for {self._fitted}, which may differ from the plant"
        if self.bound is not None and self.gap is not None and self.gap > DEFAULT_GAP:
            proof = f"bound {self.bound:.6g}, gap {100 * self.gap:.3g} %"
        verdict = f"Status: {self.status} ({proof}); {self.solver}, {self.seconds:.3g} s"
        return "\n".join([verdict, *(f"Note: {note}" for note in self.notes)])

    def __repr__(self) -> str:
        sections = [*self._sections(), self._verdict()]
        return "\n\n".join(part if isinstance(part, str) else table_text(part) for part in sections)

    def _repr_html_(self) -> str:
        return "\n".join(
            f"<pre>{escape(part)}</pre>" if isinstance(part, str) else _cells(part).to_html(index=False)
            for part in [*self._sections(), self._verdict()]
        )


class NothingToPlot(InputError):
    """This result has no picture."""


@singledispatch
def draw(result: Result) -> "Figure":
    """The drawing function of each result type registers itself here."""
    raise NothingToPlot(f"A {type(result).__name__} has nothing to plot.")


def plain(value: Any) -> Any:
    """`value` in the types that JSON has. A table becomes {row: {column: entry}}; NaN becomes None."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict(orient="index")
    elif isinstance(value, pd.Series):
        value = value.to_dict()
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def with_unit(name: str, units: Mapping[str, str]) -> str:
    return f"{name} ({units[name]})" if name in units else name


def records(table: pd.DataFrame) -> list[Any]:
    """A table as one dictionary a row, its index included."""
    return table.reset_index().to_dict(orient="records")


def table_text(table: pd.DataFrame) -> str:
    """A table in left-aligned columns, never cut short."""
    cells = _cells(table)
    lines = [[str(column) for column in cells.columns], *cells.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def cell_text(value: object) -> str:
    if isinstance(value, tuple | list):
        return ", ".join(map(str, value))
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.6g}"
    return "-" if value is None else str(value)


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index(drop=table.index.name is None, allow_duplicates=True).map(cell_text)


def unproved_note(agreement: tuple[int, int] | None) -> str:
    """For a search that has no proof, with how many of its independent restarts ended at the answer."""
    agreed, made = agreement or (0, 0)
    evidence = f" {agreed} of {made} independent restarts ended at this answer, which is evidence only."
    return "No proof was within reach of the search." + evidence * bool(made)
