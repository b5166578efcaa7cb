"""The linear dynamic model of a process around its operating point."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from sosc_pyomo.errors import InputError, require_amount
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.plants.state_space import LinearPlant, as_state_space


@dataclass(frozen=True, init=False, eq=False, repr=False)
class DynamicPlant(LinearPlant):
    """dx/dt = A x + B u + Bd d, y = C x + D u + Dd d and z = Cz x + Dz u + Dzd d, in deviations.

    u are the `inputs`, d the `disturbances` and y the `measurements`, under the names that the
    `SteadyStatePlant` of the same process uses. z are the `outputs` that control should keep small,
    such as product purities; without `Cz` they are the measurements. `Wd` is the size of each
    disturbance and `Wz` the weight of each output. With a sampling time `dt`, the first equation
    gives x[k+1]. A D matrix that is left out is zero.
    """

    A: Array
    B: Array
    Bd: Array
    C: Array
    D: Array
    Dd: Array
    Cz: Array
    Dz: Array
    Dzd: Array
    Wd: Array
    Wz: Array

    MATRICES: ClassVar[Mapping[str, tuple[str, str]]] = {
        "A": ("states", "states"),
        "B": ("states", "inputs"),
        "Bd": ("states", "disturbances"),
        "C": ("measurements", "states"),
        "D": ("measurements", "inputs"),
        "Dd": ("measurements", "disturbances"),
        "Cz": ("outputs", "states"),
        "Dz": ("outputs", "inputs"),
        "Dzd": ("outputs", "disturbances"),
    }

    def __init__(
        self,
        *,
        A: Data | None = None,
        B: Data | None = None,
        Bd: Data | None = None,
        C: Data | None = None,
        D: Data | None = None,
        Dd: Data | None = None,
        Cz: Data | None = None,
        Dz: Data | None = None,
        Dzd: Data | None = None,
        Wd: Data = 1.0,
        Wz: Data = 1.0,
        dt: float | None = None,
        states: Iterable[str] | None = None,
        inputs: Iterable[str] | None = None,
        disturbances: Iterable[str] | None = None,
        measurements: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
    ) -> None:
        given = dict(locals())
        if Cz is None:
            if not (Dz is None and Dzd is None and outputs is None):
                raise InputError("Cz is missing, though the plant has outputs, Dz or Dzd.")
            # The measurements' names are settled first, so that the outputs can share them.
            self._store(given | {"Cz": C}, ("A", "B", "Bd", "C"))
            given = vars(self) | {"Cz": self.C, "Dz": self.D, "Dzd": self.Dd, "outputs": self.measurements}
        axes = self._store(given, ("A", "B", "Bd", "C"))
        vars(self).update(
            Wd=labelled.weights("Wd", Wd, axes["disturbances"]),
            Wz=labelled.weights("Wz", Wz, axes["outputs"]),
        )

    @classmethod
    def from_system(
        cls, system: Any, *, disturbances: Iterable[str], outputs: Iterable[str] | None = None
    ) -> Self:
        """From a python-control or scipy.signal system, by the names of its signals.

        Its other inputs are u and its other outputs y. A scipy.signal system's are named u[0], y[0], ...
        """
        A, B, C, D, dt = as_state_space(system)
        into = getattr(system, "input_labels", [f"u[{k}]" for k in range(B.shape[1])])
        out = getattr(system, "output_labels", [f"y[{k}]" for k in range(len(C))])
        d = Axis("input", tuple(into)).positions(disturbances, "disturbances")
        z = Axis("output", tuple(out)).positions(outputs or (), "outputs")
        u, y = [k for k in range(len(into)) if k not in d], [k for k in range(len(out)) if k not in z]
        z = z or y
        return cls(
            A=A, B=B[:, u], Bd=B[:, d], C=C[y], D=D[y][:, u], Dd=D[y][:, d],
            Cz=C[z], Dz=D[z][:, u], Dzd=D[z][:, d], dt=dt,
            inputs=[into[k] for k in u], disturbances=[into[k] for k in d],
            measurements=[out[k] for k in y], outputs=[out[k] for k in z],
        )  # fmt: skip

    def measuring(self, measurements: Iterable[str]) -> Self:
        """The plant with only these measurements, in this order."""
        rows = Axis("measurement", self.measurements).positions(measurements, "The dynamic plant")
        names = [self.measurements[row] for row in rows]
        return self.replace(C=self.C[rows], D=self.D[rows], Dd=self.Dd[rows], measurements=names)

    def sampled(self, dt: float) -> Self:
        """The plant with its inputs and disturbances held for `dt` at a time."""
        from scipy.linalg import expm

        if require_amount("dt", dt, positive=True) == self.dt:
            return self
        if self.dt is not None:
            raise InputError(f"The plant is already sampled every {self.dt:g}, so dt cannot be {dt:g}.")
        top = np.hstack([self.A, self.B, self.Bd])
        held = expm(dt * np.vstack([top, np.zeros((top.shape[1] - self.nx, top.shape[1]))]))[: self.nx]
        A, B, Bd = np.hsplit(held, [self.nx, self.nx + self.nu])
        return self.replace(A=A, B=B, Bd=Bd, dt=dt)

    def lagged(self, time_constant: float) -> Self:
        """The plant with a first-order lag on each measurement, which then has no feedthrough."""
        rate = 1 / require_amount("time_constant", time_constant, positive=True)
        share = rate if self.dt is None else -np.expm1(-rate * self.dt)
        own = (-share if self.dt is None else 1 - share) * np.eye(self.ny)
        added = [f"{name} lagged" for name in self.measurements]
        while set(added) & set(self.states):
            added = [f"{name} again" for name in added]
        return self.replace(
            A=np.block([[self.A, np.zeros((self.nx, self.ny))], [share * self.C, own]]),
            B=np.vstack([self.B, share * self.D]),
            Bd=np.vstack([self.Bd, share * self.Dd]),
            C=np.eye(self.ny, self.nx + self.ny, self.nx),
            D=None,
            Dd=None,
            Cz=np.pad(self.Cz, ((0, 0), (0, self.ny))),
            states=[*self.states, *added],
        )
