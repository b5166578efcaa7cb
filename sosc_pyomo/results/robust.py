"""The results of robust analysis and design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import Complex
from sosc_pyomo.plants.state_space import StateSpace
from sosc_pyomo.results.base import Result, Section, records


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MuResult(Result):
    """Bounds on mu or on the worst-case gain.

    "optimal" says that no scaling gives a lower peak, and `bound` is the proof of that. The true value may
    still be as low as `lower`.

    Attributes
    ----------
    kind
        Whether the bounds are on mu or on the worst-case gain.
    frequencies, uppers, lowers
        The bounds at each frequency.
    D_left, D_right
        D_left M inv(D_right) is the scaled matrix that proves the upper bound. Over frequency they are
        stacks.
    perturbation
        It attains the lower bound.
    """

    kind: str
    uppers: Array
    lowers: Array
    frequencies: Array | None
    D_left: Complex
    D_right: Complex
    perturbation: Complex

    @property
    def upper(self) -> float:
        """The peak of the upper bound."""
        return float(self.uppers.max())

    @property
    def lower(self) -> float:
        """The peak of the lower bound."""
        return float(self.lowers.max())

    @property
    def frequency(self) -> float | None:
        """Where the upper bound peaks."""
        return None if self.frequencies is None else float(self.frequencies[self.uppers.argmax()])

    @property
    def table(self) -> pd.DataFrame:
        """Both bounds at each frequency."""
        index: Any = pd.RangeIndex(len(self.uppers), name="point")
        if self.frequencies is not None:
            index = pd.Index(self.frequencies, name="frequency")
        return pd.DataFrame({"upper": self.uppers, "lower": self.lowers}, index)

    def _sections(self) -> list[Section]:
        where = "" if self.frequency is None else f", at frequency {self.frequency:.4g}"
        title = f"Peak {self.kind}" if len(self.uppers) > 1 else self.kind
        return [f"{title}: at most {self.upper:.6g}, at least {self.lower:.6g}{where}"]

    def _fields(self) -> dict[str, Any]:
        peak = {"kind": self.kind, "upper": self.upper, "lower": self.lower, "frequency": self.frequency}
        return peak | {"table": records(self.table)}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LoopShapingResult(Result):
    """Limits on the IMC filter F. Performance is robust where either one holds.

    Attributes
    ----------
    table
        At each frequency, the limit on the norm of F as "filter", and that of I - F as "sensitivity". A limit
        of zero cannot be met.
    """

    table: pd.DataFrame

    @property
    def feasible(self) -> bool:
        """Whether some F meets a limit at every frequency."""
        return bool((self.table.max(axis=1) > 0).all())

    def _sections(self) -> list[Section]:
        verdict = "One limit can be met at each" if self.feasible else "Neither limit can be met at some"
        return [self.table, f"{verdict} frequency."]

    def _fields(self) -> dict[str, Any]:
        return {"feasible": self.feasible, "table": records(self.table)}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScreeningResult(Result):
    """Measurement sets, best first, each "kept", "undecided" or "removed". "optimal" says that none is
    undecided.

    Attributes
    ----------
    table
        Each set's verdict, and the `test` that removed it, left it undecided or else came closest. `value`
        and `frequency` are those of the test's peak.
    values
        The peak of each test, where it was run.
    indicators
        The classical steady-state figures.
    """

    table: pd.DataFrame
    values: pd.DataFrame
    indicators: pd.DataFrame

    @property
    def kept(self) -> list[tuple[str, ...]]:
        """The sets that passed every test, best first."""
        return list(self.table["selected"][self.table["verdict"] == "kept"])

    def _whole(self) -> pd.DataFrame:
        return self.table.join(self.indicators)

    def _sections(self) -> list[Section]:
        shown = self._whole().dropna(axis=1, how="all")
        shown = shown.map(lambda cell: f"{cell:.4g}" if isinstance(cell, float) and cell == cell else cell)
        shown["selected"] = [names or "(none)" for names in shown["selected"]]
        tests = ", ".join(self.values.columns)
        return [f"{len(self.kept)} of {len(shown)} sets kept. Tests, in order: {tests}.", shown]

    def _fields(self) -> dict[str, Any]:
        rows = zip(records(self._whole()), self.values.to_dict(orient="records"), strict=True)
        return {"kept": self.kept, "table": [row | {"values": values} for row, values in rows]}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EstimatorResult(Result):
    """The estimate z = E y + offset of the outputs, from the `selected` measurements.

    Attributes
    ----------
    E, offset
        The estimator.
    error
        From a model, the worst-case steady-state gain from the disturbances to the weighted error. From data,
        the root mean square of the residuals.
    method
        How it was found.
    """

    method: str
    E: pd.DataFrame
    offset: pd.Series[float]
    error: float

    @property
    def selected(self) -> tuple[str, ...]:
        """The measurements that E uses."""
        return tuple(self.E.columns)

    def _sections(self) -> list[Section]:
        table = self.E.assign(**{"(offset)": self.offset}) if self.offset.any() else self.E
        return [f"Estimator ({self.method}), with error {self.error:.6g}", table.rename_axis("output")]

    def _fields(self) -> dict[str, Any]:
        fields = {"method": self.method, "selected": self.selected, "E": self.E}
        return fields | {"offset": self.offset, "error": self.error}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SynthesisResult(Result):
    """A dynamic controller, and how well it does.

    Attributes
    ----------
    controller
        For u = +K y. `to_control()` gives it as a python-control system.
    norm
        That of the closed loop. After D-K iteration, it is the peak of mu's upper bound.
    analysis, history
        After D-K iteration, that bound over frequency, and its peak after each round.
    """

    controller: StateSpace
    norm: float
    analysis: MuResult | None = None
    history: tuple[float, ...] = ()

    def _sections(self) -> list[Section]:
        measure = "H-infinity norm" if self.analysis is None else "Peak mu"
        rounds = [f"By round: {', '.join(f'{value:.4g}' for value in self.history)}"] if self.history else []
        return [f"{measure}: {self.norm:.6g}, with a controller of {len(self.controller.A)} states", *rounds]

    def _fields(self) -> dict[str, Any]:
        return {"controller": self.controller._asdict(), "norm": self.norm, "history": np.array(self.history)}
