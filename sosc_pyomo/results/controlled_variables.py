"""Results that are controlled variables c = H y."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo._tolerances import CANCELLED
from sosc_pyomo.plants.labelled import Array, cv_names
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.base import Result, Section, records, with_unit


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CombinationResult(Result):
    """Controlled variables c = H y, and their loss.

    Any invertible matrix times H has the same loss. The H given here has a coefficient of 1 in each row, and
    as few terms as that freedom allows.

    Attributes
    ----------
    plant
        The local model.
    selected
        The measurements that H uses.
    loss, kind
        The loss in the cost's unit, and which loss it is.
    method
        How H was found.
    history
        For ADMM, a row for each iteration.
    """

    plant: SteadyStatePlant
    selected: tuple[str, ...]
    loss: float
    kind: str
    method: str
    _H: Array
    history: pd.DataFrame | None = None

    @cached_property
    def H(self) -> pd.DataFrame:
        """A row for each controlled variable, and a column for each selected measurement."""
        names = cv_names(len(self._H))
        return pd.DataFrame(self._H.copy(), index=names, columns=list(self.selected))

    @cached_property
    def _digits(self) -> int:
        return digits_needed(self.plant, self.selected, self._H, self.loss)

    @property
    def setpoints(self) -> pd.Series[float] | None:
        """H times the nominal measurements, where the plant has them."""
        if self.plant.nominal is None:
            return None
        return pd.Series(self._H @ self.plant.nominal[self.plant.positions(self.selected)], self.H.index)

    @property
    def cost(self) -> float | None:
        """The price of the selected measurements, where the plant has prices."""
        if self.plant.cost is None:
            return None
        return float(self.plant.cost[self.plant.positions(self.selected)].sum())

    @property
    def equations(self) -> tuple[str, ...]:
        """Each controlled variable written out, such as "c1 = T12 + 0.04461 T31"."""
        return tuple(
            f"c{number + 1} = {linear_form(row, self.selected, self._digits)}"
            for number, row in enumerate(self._H)
        )

    def _sections(self) -> list[Section]:
        lines = list(self.equations)
        if (setpoints := self.setpoints) is not None:
            lines = [
                f"{line}   (setpoint {value:.{self._digits + 2}g})"
                for line, value in zip(lines, setpoints, strict=True)
            ]
        totals = f"{loss_title(self.kind)}: {self.loss:.6g} {self.plant.units.get('objective', '')}".rstrip()
        if self.cost is not None:
            totals += f"\nCost of the measurements: {self.cost:.6g}"
        names = (with_unit(name, self.plant.units) for name in self.selected)
        return [f"Measurements: {', '.join(names)}", "\n".join(lines), totals]

    def _fields(self) -> dict[str, Any]:
        names = ("selected", "loss", "kind", "method", "H", "equations", "setpoints", "cost")
        history = {} if self.history is None else {"history": records(self.history)}
        return {name: getattr(self, name) for name in names} | history


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SelectionResult(CombinationResult):
    """The best subset of measurements with its combination, and the runners-up in `ranking`."""

    _runners_up: tuple[tuple[tuple[str, ...], float], ...] = ()

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The best subsets, best first, with columns "selected" and "loss"."""
        rows = [(self.selected, self.loss), *self._runners_up]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="rank"), ["selected", "loss"])

    def _sections(self) -> list[Section]:
        return [*super()._sections(), *([self.ranking] if self._runners_up else [])]

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"ranking": records(self.ranking)}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModesResult(SelectionResult):
    """One subset of measurements for several operating modes. It is a `SelectionResult`.

    Attributes
    ----------
    modes
        Each mode's own result. `H` is that of the first.
    weights
        By mode. `loss` is the sum of the modes' losses times these.
    is_worst
        Says that `loss` is the largest of those terms instead.
    """

    modes: Mapping[str, SelectionResult]
    weights: Mapping[str, float]
    is_worst: bool

    def _sections(self) -> list[Section]:
        each = [
            "\n".join(
                [
                    f"{name}: loss {result.loss:.6g}, weight {self.weights[name]:.6g}",
                    str(result._sections()[1]),
                ]
            )
            for name, result in self.modes.items()
        ]
        total = f"{'Worst' if self.is_worst else 'Weighted'} loss of the modes: {self.loss:.6g}"
        return [super()._sections()[0], *each, total, *([self.ranking] if self._runners_up else [])]

    def _fields(self) -> dict[str, Any]:
        modes = {name: CombinationResult._fields(result) for name, result in self.modes.items()}
        return super()._fields() | {"modes": modes, "weights": self.weights, "is_worst": self.is_worst}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SweepResult(Result):
    """The best subset of each size. It is "optimal" when every size is proved, and `gap` is the largest of
    theirs.

    Attributes
    ----------
    results
        The result for each size. `table` lists them.
    kind
        Which loss was minimized.
    """

    results: Mapping[int, SelectionResult]
    kind: str

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each size n."""
        columns = ["selected", "loss", "status", "bound", "gap", "seconds"]
        if next(iter(self.results.values())).plant.cost is not None:
            columns.insert(2, "cost")
        rows = [[getattr(result, name) for name in columns] for result in self.results.values()]
        return pd.DataFrame(rows, pd.Index(list(self.results), name="n"), columns)

    @property
    def _fitted(self) -> str | None:
        return next((result._fitted for result in self.results.values()), None)

    def _sections(self) -> list[Section]:
        shown = ["loss", "cost", "status", *(["gap"] if self.status == "feasible" else []), "selected"]
        return [f"{loss_title(self.kind)} against the number of measurements", self.table.filter(shown)]

    def _fields(self) -> dict[str, Any]:
        return {"kind": self.kind, "table": records(self.table)}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LossResult(CombinationResult):
    """Every loss of a given H, and where the average loss comes from. It is a `CombinationResult`.

    Its `bound` is the loss of the best combination of the same measurements.

    Attributes
    ----------
    average, worst_case, uniform
        The three losses. `loss` is the one that was asked for.
    by_disturbance, by_sensor
        The shares that add up to `average`.
    """

    average: float
    worst_case: float
    uniform: float
    by_disturbance: pd.Series[float]
    by_sensor: pd.Series[float]

    def _sections(self) -> list[Section]:
        shares = pd.concat({"disturbance": self.by_disturbance, "sensor": self.by_sensor})
        shares[shares < CANCELLED * self.average] = 0.0
        table = shares.rename_axis(["source", "name"]).reset_index(name="average loss")
        others = [kind for kind in ("average", "worst_case", "uniform") if kind != self.kind]
        *head, totals = super()._sections()
        lines = [str(totals), *(f"{loss_title(kind)}: {getattr(self, kind):.6g}" for kind in others)]
        return [*head, "\n".join(lines), table]

    def _fields(self) -> dict[str, Any]:
        names = ("average", "worst_case", "uniform", "by_disturbance", "by_sensor")
        return super()._fields() | {name: getattr(self, name) for name in names}


def loss_title(kind: str) -> str:
    return f"{kind.replace('_', '-').capitalize()} loss"


def digits_needed(plant: SteadyStatePlant, names: Sequence[str], H: Array, loss: float) -> int:
    """How many digits H must be printed with, for its rounding to add under 1 % to the loss.

    The setpoints belong to the exact H, so the rounding acts on the nominal measurements too.
    """
    rows = plant.positions(names)
    moves = plant.FWd[rows] if plant.nominal is None else np.column_stack([plant.FWd, plant.nominal])[rows]
    for digits in range(4, 10):
        rounded = np.vectorize(lambda value, digits=digits: float(f"{value:.{digits}g}"))(H)
        error = np.linalg.solve(H @ plant.Gy[rows], (rounded - H) @ moves)
        if np.vdot(error, plant.Juu @ error) / 2 <= 0.01 * max(loss, 1e-6 * plant._typical_loss):
            break
    return digits


def linear_form(coefficients: Array, names: Sequence[str], digits: int = 4) -> str:
    terms = sorted(zip(coefficients, names, strict=True), key=lambda term: term[0] != 1)
    text = "".join(
        f" {'-' if value < 0 else '+'} {'' if abs(value) == 1 else f'{abs(value):.{digits}g} '}{name}"
        for value, name in terms
        if value != 0
    )
    # A leading minus stays on its number, or it reads as the dash of a list.
    return "-" + text[3:] if text.startswith(" - ") else text[3:]
