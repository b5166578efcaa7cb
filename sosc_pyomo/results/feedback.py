"""Results that are feedback controllers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.state_space import StateSpace
from sosc_pyomo.results.base import Result, Section

NORM_TITLES = {"h2": "H2 norm", "hinf": "H-infinity norm"}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LoopResult(Result):
    """A stable closed loop. `norm`, of this `kind`, and `poles` are recomputed on the full plant.

    `certificate` is an LMI's upper bound on the norm, where this very design came from an LMI on the
    full plant.
    """

    norm: float
    kind: str
    poles: Any
    certificate: float | None
    method: str

    def _summary(self) -> str:
        proof = "" if self.certificate is None else f" (LMI certificate {self.certificate:.6g})"
        pole = self.poles[0] if self.poles[0].imag else self.poles[0].real
        return f"{NORM_TITLES[self.kind]}: {self.norm:.6g}{proof}\nSlowest closed-loop pole: {pole:.4g}"

    def _fields(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("norm", "kind", "certificate", "method")}
        return fields | {"poles": np.column_stack([self.poles.real, self.poles.imag])}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FeedbackResult(LoopResult):
    """The static gain u = +K y. For H2, `bound` is the norm under the best state feedback.

    Attributes
    ----------
    K
        The gain.
    plant, poles
        The plant, and the closed loop's poles.
    norm, kind
        The closed loop's norm, recomputed on the full plant, and which norm it is.
    certificate
        An LMI's upper bound on the norm, where this very design came from an LMI on the full plant.
    method
        How the design was found.
    """

    plant: GeneralizedPlant
    K: Array

    @property
    def table(self) -> pd.DataFrame:
        """K, with a row for each input and a column for each measurement."""
        return pd.DataFrame(self.K.copy(), list(self.plant.inputs), list(self.plant.measurements))

    @property
    def closed_loop(self) -> StateSpace:
        """The system from w to z. It has `to_control()` too."""
        return self.plant.closed_loop(self.K)

    def to_control(self) -> Any:
        """The gain as a python-control system from y to u, for `plant.lft(...)` or positive feedback."""
        nu, ny = self.K.shape
        gain = StateSpace(np.zeros((0, 0)), np.zeros((0, ny)), np.zeros((nu, 0)), self.K, self.plant.dt)
        return gain.to_control()

    def _sections(self) -> list[Section]:
        return ["The gain K of u = +K y:", self.table.rename_axis("K"), self._summary()]

    def _fields(self) -> dict[str, Any]:
        names = {"inputs": self.plant.inputs, "measurements": self.plant.measurements}
        return {"K": self.K, **names, "dt": self.plant.dt} | super()._fields()
