"""Results that describe a dynamic system. Nothing is optimized for them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.results.base import Result, Section, Status

_SHOWN = 8


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Description(Result):
    status: Status = "feasible"
    bound: float | None = None
    gap: float | None = None
    solver: str = "closed form"

    def _verdict(self) -> str:
        return "\n".join([f"Computed in {self.seconds:.3g} s", *(f"Note: {note}" for note in self.notes)])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PoleZeroResult(Description):
    """The poles and zeros from u to c = H y.

    Attributes
    ----------
    poles, zeros
        Complex arrays, least stable first.
    unstable_zeros
        Those of the zeros that limit the loops.
    pole_input_directions, pole_output_directions, zero_input_directions, zero_output_directions
        Row k belongs to root k.
    dt
        The sampling time, or None.
    """

    poles: Any
    zeros: Any
    unstable_zeros: Any
    pole_input_directions: Any
    pole_output_directions: Any
    zero_input_directions: Any
    zero_output_directions: Any
    dt: float | None

    def _sections(self) -> list[Section]:
        def line(title: str, roots: Any) -> str:
            shown = [f"{root if root.imag else root.real:.4g}" for root in roots[:_SHOWN]]
            return (
                f"{title} ({len(roots)}): "
                f"{', '.join([*shown, '...'] if len(roots) > _SHOWN else shown) or 'none'}"
            )

        titles = {"Poles": self.poles, "Zeros": self.zeros, "Unstable zeros": self.unstable_zeros}
        return ["\n".join(line(*pair) for pair in titles.items())]

    def _fields(self) -> dict[str, Any]:
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return {name: _parts(value) for name, value in arrays.items()} | {"dt": self.dt}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RgaResult(Description):
    """The relative gain array from u to c = H y.

    Attributes
    ----------
    frequencies, rga
        `rga[k]`, which is complex, is the array at `frequencies[k]`.
    steady_state
        The array at frequency zero, or None for a plant with an integrator.
    inputs
        The names of its columns.
    """

    frequencies: Array
    rga: Any
    steady_state: pd.DataFrame | None
    inputs: tuple[str, ...]

    @property
    def number(self) -> pd.Series[float]:
        """The sum of |RGA - I| at each frequency. Near zero, the diagonal loops hardly interact."""
        distance = abs(self.rga - np.eye(len(self.inputs))).sum(axis=(1, 2))
        return pd.Series(distance, pd.Index(self.frequencies, name="frequency"), name="RGA number")

    def _sections(self) -> list[Section]:
        some = self.number.iloc[:: max(len(self.frequencies) // _SHOWN, 1)].to_frame()
        return [some] if self.steady_state is None else [self.steady_state.rename_axis("RGA(0)"), some]

    def _fields(self) -> dict[str, Any]:
        return {
            "frequencies": self.frequencies,
            "rga": _parts(self.rga),
            "number": self.number.to_numpy(),
            "steady_state": self.steady_state,
        }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ResponseResult(Description):
    """The closed loop's response to a step in each disturbance.

    Attributes
    ----------
    responses
        A table over time for each disturbance. The columns have two levels: "outputs", "controlled" (for PI
        loops) or "inputs", and then the name.
    dt
        The sampling time, or None.
    """

    responses: Mapping[str, pd.DataFrame]
    dt: float | None

    @property
    def peaks(self) -> pd.DataFrame:
        """The largest deviation of each signal, with a column for each disturbance."""
        return pd.DataFrame({name: table.abs().max() for name, table in self.responses.items()})

    def _sections(self) -> list[Section]:
        return ["The largest deviations after a step", self.peaks.droplevel(0).rename_axis("signal")]

    def _fields(self) -> dict[str, Any]:
        def groups(table: pd.DataFrame) -> dict[str, Any]:
            return {group: dict(table[group].to_dict("list")) for group in table.columns.unique(0)}  # type: ignore

        time = next(iter(self.responses.values())).index.to_numpy()
        return {"time": time, "responses": {name: groups(table) for name, table in self.responses.items()}}


def _parts(values: Any) -> Any:
    """Each complex number as [real, imaginary]."""
    return np.stack([values.real, values.imag], axis=-1)
