"""The plant of a static output feedback problem."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, either, require_count
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.plants.state_space import LinearPlant, StateSpace, as_state_space
from sosc_pyomo.plants.structure import as_mask


@dataclass(frozen=True, init=False, eq=False, repr=False)
class GeneralizedPlant(LinearPlant):
    """A linear plant with the signals that a controller is judged on, for `output_feedback`.

    dx/dt = A x + B1 w + B u, z = C1 x + D11 w + D12 u and y = C x + D21 w + D22 u.

    Parameters
    ----------
    A, B, C
        The states' dynamics, the inputs' effect, and the measurements.
    B1, Bd
        The disturbances' effect. The two names mean the same.
    C1
        The outputs z, which are to be kept small.
    D11, D12, D21, D22
        The feedthrough; zero if left out.
    dt
        With a sampling time, the first equation gives x[k+1].
    states, inputs, disturbances, measurements, outputs
        The names of x, u, w, y and z. By default they are the data's labels, or are numbered. Labelled data
        (DataFrame, Series, dict) are aligned by name.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.GeneralizedPlant(A=1, B1=1, B=1, C1=[[1], [0]], D12=[[0], [1]], C=1)
    >>> plant.closed_loop([[-3]]).A.tolist()
    [[-2.0]]
    """

    A: Array
    B1: Array
    B: Array
    C1: Array
    C: Array
    D11: Array
    D12: Array
    D21: Array
    D22: Array

    _RARE = ("D22",)
    AXES: ClassVar[Mapping[str, str]] = {**LinearPlant.AXES, "disturbances": "w"}
    MATRICES: ClassVar[Mapping[str, tuple[str, str]]] = {
        "A": ("states", "states"),
        "B1": ("states", "disturbances"),
        "B": ("states", "inputs"),
        "C1": ("outputs", "states"),
        "C": ("measurements", "states"),
        "D11": ("outputs", "disturbances"),
        "D12": ("outputs", "inputs"),
        "D21": ("measurements", "disturbances"),
        "D22": ("measurements", "inputs"),
    }

    _SPELLINGS: ClassVar[Mapping[str, str]] = {"Bd": "B1"}

    def __init__(
        self,
        *,
        A: Data | None = None,
        Bd: Data | None = None,
        B1: Data | None = None,
        B: Data | None = None,
        C1: Data | None = None,
        C: Data | None = None,
        D11: Data | None = None,
        D12: Data | None = None,
        D21: Data | None = None,
        D22: Data | None = None,
        dt: float | None = None,
        states: Iterable[str] | None = None,
        inputs: Iterable[str] | None = None,
        disturbances: Iterable[str] | None = None,
        measurements: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
    ) -> None:
        matrices = {"A": A, "B1": either(Bd=Bd, B1=B1), "B": B, "C1": C1, "C": C}
        direct = {"D11": D11, "D12": D12, "D21": D21, "D22": D22}
        names = {"states": states, "inputs": inputs, "disturbances": disturbances}
        names |= {"measurements": measurements, "outputs": outputs}
        self._store({**matrices, **direct, **names, "dt": dt}, tuple(matrices))

    @property
    def Bd(self) -> Array:
        """The same as `B1`."""
        return self.B1

    @classmethod
    def from_system(cls, system: Any, *, ny: int, nu: int) -> Self:
        """The plant of a system that has all the signals.

        Parameters
        ----------
        system
            A python-control or scipy.signal system.
        ny, nu
            Its last ny outputs are y, and its last nu inputs u.

        Returns
        -------
        GeneralizedPlant
            The other inputs are w, and the other outputs z.
        """
        A, B, C, D, dt = as_state_space(system)
        nz, nw = len(C) - require_count("ny", ny, 1), B.shape[1] - require_count("nu", nu, 1)
        if nz < 1 or nw < 1:
            raise InputError(
                f"The system has {len(C)} outputs and {B.shape[1]} inputs. It needs at least one output z "
                f"before the {ny} measurements, and one disturbance w before the {nu} inputs."
            )
        into, out = getattr(system, "input_labels", None), getattr(system, "output_labels", None)
        return cls(
            A=A, B1=B[:, :nw], B=B[:, nw:], C1=C[:nz], C=C[nz:],
            D11=D[:nz, :nw], D12=D[:nz, nw:], D21=D[nz:, :nw], D22=D[nz:, nw:], dt=dt,
            disturbances=into and into[:nw], inputs=into and into[nw:],
            outputs=out and out[:nz], measurements=out and out[nz:],
        )  # fmt: skip

    def closed_loop(self, K: Data) -> StateSpace:
        """The system from w to z under u = +K y.

        Parameters
        ----------
        K
            A static gain, with a row for each input.

        Returns
        -------
        StateSpace
            It need not be stable.
        """
        axes = Axis("input", self.inputs), Axis("measurement", self.measurements)
        return close(self, shifted(labelled.matrix("K", K, *axes), self.D22))


def shifted(K: Array, D22: Array) -> Array:
    """The gain from y - D22 u that gives the same u as K does from y. With -D22, it is the way back."""
    if not D22.any():
        return K
    if np.linalg.cond(loop := np.eye(len(K)) - K @ D22) > 1e14:
        raise InputError("The loop has no solution: the gain and the feedthrough D22 multiply to 1.")
    return np.asarray(np.linalg.solve(loop, K))


def require_no_D22(plant: GeneralizedPlant, purpose: str) -> None:
    if plant.D22.any():
        raise InputError(
            f"{purpose} needs a plant with no feedthrough from u to y (D22). Give those measurements a lag."
        )


def close(plant: GeneralizedPlant, K: Array) -> StateSpace:
    """`closed_loop`, for a gain that needs no checking and a plant with no D22."""
    BK, DK = plant.B @ K, plant.D12 @ K
    return StateSpace(
        plant.A + BK @ plant.C,
        plant.B1 + BK @ plant.D21,
        plant.C1 + DK @ plant.C,
        plant.D11 + DK @ plant.D21,
        plant.dt,
    )


def gain_limits(plant: GeneralizedPlant, structure: Any, max_gain: Any) -> Array:
    """The largest size of each entry of K: zero outside `structure`, and infinite where there is no limit."""
    limits = np.full((plant.nu, plant.ny), np.inf)
    if max_gain is not None:
        given = labelled.numbers("max_gain", max_gain)
        if not (given > 0).all():
            raise InputError("max_gain must be above zero. To leave an entry out of K, use structure.")
        if given.ndim:
            axes = Axis("input", plant.inputs), Axis("measurement", plant.measurements)
            huge = np.finfo(float).max
            finite = (
                max_gain.clip(upper=huge) if isinstance(max_gain, pd.DataFrame) else np.minimum(given, huge)
            )
            given = labelled.matrix("max_gain", finite, *axes)
            given = np.where(given < huge, given, np.inf)
        limits[:] = given
    if structure is not None:
        limits[~as_mask(structure, plant.measurements, plant.nu)] = 0.0
    return limits


class InfiniteH2Norm(InputError):
    """A disturbance reaches an output at once, in continuous time."""


def require_finite_h2(plant: GeneralizedPlant) -> None:
    """Raise `InputError` if w can pass straight to z in continuous time."""
    if plant.dt is None and (plant.D11.any() or (plant.D12.any() and plant.D21.any())):
        path = "D11 is not zero" if plant.D11.any() else "D12 K D21 is not zero"
        raise InfiniteH2Norm(
            f"The continuous H2 norm is infinite with feedthrough from disturbances to outputs: {path}. "
            'Use norm="hinf", sample the plant, or filter the disturbances.'
        )
