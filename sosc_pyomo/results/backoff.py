"""The results of economic back-off, of the MPC weights for a gain, and of their simulation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.results.base import Result, Section, records


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BackoffResult(Result):
    """An operating point, and the gain that holds it.

    Attributes
    ----------
    plant
        The plant that was designed for.
    loss
        What the back-off costs, against the nominal optimum.
    point
        The value of each output z.
    x, u
        The point's deviations from the nominal optimum.
    std, covariance
        Of the outputs, in closed loop.
    alpha
        How many standard deviations each output keeps from its bounds.
    margin
        What is left to the nearer bound after `alpha` times `std`. It is zero for the outputs that limit the
        design.
    L
        The gain. About the point, u = +L x.
    measurements, K
        With sensors, L acts on the estimate of a Kalman filter with the gain K. Otherwise both are None.
    method, rounds
        The method, and the number of SDPs that were solved.
    """

    plant: BackoffPlant
    loss: float
    point: pd.Series[float]
    std: pd.Series[float]
    margin: pd.Series[float]
    alpha: pd.Series[float]
    covariance: pd.DataFrame
    x: pd.Series[float]
    u: pd.Series[float]
    L: pd.DataFrame
    measurements: tuple[str, ...] | None
    K: pd.DataFrame | None
    method: str
    rounds: int

    @property
    def profit(self) -> float:
        """The plant's nominal profit, less the loss."""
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
    """The back-off with the best sensors. It is a `BackoffResult`.

    Attributes
    ----------
    ranking
        The best sets of sensors, with the columns "selected" and "loss".
    """

    ranking: pd.DataFrame

    @property
    def selected(self) -> tuple[str, ...]:
        """The sensors chosen."""
        return self.measurements or ()

    def _sections(self) -> list[Section]:
        return [*super()._sections(), *([self.ranking] if len(self.ranking) > 1 else [])]

    def _fields(self) -> dict[str, Any]:
        return {"selected": self.selected, **super()._fields(), "ranking": records(self.ranking)}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MPCWeightsResult(Result):
    """The weights whose linear-quadratic regulator is a given gain.

    Attributes
    ----------
    Q, R, M
        The stage cost is x' Q x + 2 x' M u + u' R u.
    P
        The cost-to-go.
    condition
        The condition number of [[Q, M], [M', R]] in scaled units, which is the least of all such weights.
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
    """A run of the closed loop under noise.

    Attributes
    ----------
    design, controller
        The back-off design, and which controller held it.
    z
        The outputs, with a row for each time.
    loss
        The average over the run. With Juu it includes the cost of moving the inputs about.
    loss_at_mean
        The loss without that, as the design counts it.
    violations
        "below" and "above" are the shares of the time beyond each bound. The "expected" ones are those of the
        design's gain.
    """

    design: BackoffResult
    controller: str
    z: pd.DataFrame
    loss: float
    loss_at_mean: float
    violations: pd.DataFrame

    @property
    def profit(self) -> float:
        """The plant's nominal profit, less the run's loss."""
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
