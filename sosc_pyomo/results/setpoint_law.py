"""Controlled variables whose setpoints follow measured disturbances."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from sosc_pyomo.results.base import Result, Section
from sosc_pyomo.results.controlled_variables import linear_form, loss_title


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SetpointLaw(Result):
    """Hold H (y - nominal y) at Hs (p - nominal p), where p are the measured disturbances.

    Attributes
    ----------
    H, Hs
        The combination, and how its setpoints follow p.
    loss, kind
        The loss of this law, and which loss it is.
    constant_loss
        The least loss that constant setpoints allow.
    """

    H: pd.DataFrame
    Hs: pd.DataFrame
    loss: float
    constant_loss: float
    kind: str

    @property
    def equations(self) -> tuple[str, ...]:
        """Each controlled variable and its setpoint, in deviations from the nominal point."""
        y, p = list(self.H.columns), list(self.Hs.columns)
        return tuple(
            f"{name} = {linear_form(row, y)}   (setpoint {linear_form(law, p) or 0})"
            for name, row, law in zip(self.H.index, self.H.to_numpy(), self.Hs.to_numpy(), strict=True)
        )

    def _sections(self) -> list[Section]:
        return [
            "\n".join(["In deviations from the nominal point:", *self.equations]),
            f"{loss_title(self.kind)}: {self.loss:.6g}\nWith constant setpoints: {self.constant_loss:.6g}",
        ]

    def _fields(self) -> dict[str, Any]:
        names = ("H", "Hs", "equations", "loss", "constant_loss", "kind")
        return {name: getattr(self, name) for name in names}
