"""The results of economic back-off, of the MPC weights for a gain, and of their simulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.results.base import Result, Section, records


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BackoffResult(Result):
    """An operating point, and the gain that holds it.

    `point` is all of z, and `x` and `u` are the point's deviations from the nominal optimum. About it,
    u = +L x. With `measurements`, L acts on the estimate of a Kalman filter with the gain `K`.
    `margin` is what is left to the nearer bound after `alpha` times `std`, so it is zero for the
    outputs that limit the design. `rounds` counts the SDPs that were solved.
    """

    plant: BackoffPlant
    loss: float
    point: "pd.Series[float]"
    std: "pd.Series[float]"
    margin: "pd.Series[float]"
    alpha: "pd.Series[float]"
    covariance: pd.DataFrame
    x: "pd.Series[float]"
    u: "pd.Series[float]"
    L: pd.DataFrame
    measurements: tuple[str, ...] | None
    K: pd.DataFrame | None
    method: str
    rounds: int

    @property
    def profit(self) -> float:
        return self.plant.profit - self.loss

    @property
    def table(self) -> pd.DataFrame:
        """A row for each output."""
        p = self.plant
        columns = {"min": p.z_min, "max": p.z_max, "nominal": p.z_nominal, "point": self.point}
        columns |= {"std": self.std, "alpha": self.alpha, "margin": self.margin}
        return pd.DataFrame(columns).rename_axis("output")

    def _sections(self) -> list[Section]:
        title = f"Loss: {self.loss:.6g}" + (f" (profit {self.profit:.6g})" if self.plant.profit else "")
        if self.measurements is not None:
            title += f"\nKalman filter on: {', '.join(self.measurements)}"
        return [title, self.table.replace([-np.inf, np.inf], np.nan), self.L.rename_axis("u = L x")]

    def _fields(self) -> dict[str, Any]:
        names = ("loss", "profit", "point", "std", "margin", "alpha", "x", "u", "L", "measurements", "K")
        return {name: getattr(self, name) for name in (*names, "method", "rounds")}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BackoffSensorsResult(BackoffResult):
    """The back-off with the best sensors. `ranking` has the columns "selected" and "loss"."""

    ranking: pd.DataFrame

    @property
    def selected(self) -> tuple[str, ...]:
        return self.measurements or ()

    def _sections(self) -> list[Section]:
        return [*super()._sections(), *([self.ranking] if len(self.ranking) > 1 else [])]

    def _fields(self) -> dict[str, Any]:
        return {"selected": self.selected, **super()._fields(), "ranking": records(self.ranking)}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MPCWeightsResult(Result):
    """The stage cost x' Q x + 2 x' M u + u' R u whose regulator is a given gain, with the cost-to-go `P`.

    Of all such weights, [[Q, M], [M', R]] has the least `condition` number in scaled units.
    """

    Q: pd.DataFrame
    R: pd.DataFrame
    M: pd.DataFrame
    P: pd.DataFrame
    condition: float

    def _sections(self) -> list[Section]:
        return [getattr(self, name).rename_axis(name) for name in "QRMP"]

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*"QRMP", "condition")}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BackoffSimulation(Result):
    """A run of the closed loop. `z` has a row for each time.

    `loss` is the average over the run, which with Juu includes the cost of moving the inputs about.
    `loss_at_mean` leaves that out, as the design does. In `violations`, "below" and "above" are the
    shares of the time beyond each bound, and the "expected" ones are those of the design's gain.
    """

    design: BackoffResult
    controller: str
    z: pd.DataFrame
    loss: float
    loss_at_mean: float
    violations: pd.DataFrame

    @property
    def profit(self) -> float:
        return self.design.plant.profit - self.loss

    def _sections(self) -> list[Section]:
        title = f"Controller: {self.controller}, {len(self.z)} steps\nProfit: {self.profit:.6g}"
        losses = f"Loss: {self.loss:.6g} on average, {self.loss_at_mean:.6g} at the mean point"
        return [f"{title}\n{losses}", self.violations]

    def _verdict(self) -> str:
        return f"Simulated in {self.seconds:.3g} s ({self.solver})"

    def _fields(self) -> dict[str, Any]:
        names = ("controller", "profit", "loss", "loss_at_mean", "violations")
        return {name: getattr(self, name) for name in names} | {"steps": len(self.z)}
