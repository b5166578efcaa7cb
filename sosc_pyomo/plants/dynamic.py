"""The linear dynamic model of a process around its operating point."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, require_amount
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.delayed import DelayedSystem, is_whole
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.plants.state_space import LinearPlant, StateSpace, as_state_space


@dataclass(frozen=True, init=False, eq=False, repr=False)
class DynamicPlant(LinearPlant):
    """A linear state-space plant, for tuning its loops.

    dx/dt = A x + B u + Bd d, y = C x + D u + Dd d and z = Cz x + Dz u + Dzd d, in deviations.

    Parameters
    ----------
    A, B, Bd, C, D, Dd
        The matrices. A D matrix that is left out is zero.
    Cz, Dz, Dzd
        z is what control should keep small, such as product purities. Without `Cz`, it is the measurements.
    Wd, Wz
        The size of each disturbance, and the weight of each output.
    input_delay, measurement_delay
        Dead times: one for all, one for each, or {name: delay} for some. An input acts that much later, on y
        and z alike. A measurement is read that much later.
    dt
        A sampling time. The first equation then gives x[k+1], and a delay must be a multiple of it.
    states, inputs, disturbances, measurements, outputs
        The names of x, u, d, y and z, as the `SteadyStatePlant` of the same process has them.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.DynamicPlant(A=[[-0.1]], B=[[0.1]], Bd=[[0.1]], C=[[1]], input_delay=2.0).sampled(1.0).nx
    3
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
    input_delay: Array
    measurement_delay: Array

    _RARE = ("input_delay", "measurement_delay")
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
        input_delay: Data = 0.0,
        measurement_delay: Data = 0.0,
        dt: float | None = None,
        states: Iterable[str] | None = None,
        inputs: Iterable[str] | None = None,
        disturbances: Iterable[str] | None = None,
        measurements: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
    ) -> None:
        given: dict[str, Any] = {"A": A, "B": B, "Bd": Bd, "C": C, "D": D, "Dd": Dd}
        given |= {"Cz": Cz, "Dz": Dz, "Dzd": Dzd, "dt": dt, "states": states, "inputs": inputs}
        given |= {"disturbances": disturbances, "measurements": measurements, "outputs": outputs}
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
            input_delay=_delays("input_delay", input_delay, axes["inputs"], self.dt),
            measurement_delay=_delays("measurement_delay", measurement_delay, axes["measurements"], self.dt),
        )

    @classmethod
    def _of(cls, system: StateSpace, **rest: Any) -> Self:
        """From the system that leads from [u; d] to [z; y], and the constructor's other arguments."""
        A, B, C, D, dt = system
        if not len(A):
            # A plant needs a state. Nothing moves this one, and it dies out at once.
            A, B, C = (
                np.full((1, 1), -1.0 if dt is None else 0.0),
                np.zeros((1, B.shape[1])),
                np.zeros((len(C), 1)),
            )
        nu, nz = len(rest["inputs"]), len(rest["outputs"])
        return cls(
            A=A, B=B[:, :nu], Bd=B[:, nu:], C=C[nz:], D=D[nz:, :nu], Dd=D[nz:, nu:],
            Cz=C[:nz], Dz=D[:nz, :nu], Dzd=D[:nz, nu:], dt=dt, **rest,
        )  # fmt: skip

    def _system(
        self, rows: Sequence[int] | None = None, columns: Sequence[int] | None = None
    ) -> DelayedSystem:
        """From these entries of [u; d] to these of [z; y], by default all."""
        out: Any = slice(None) if rows is None else list(rows)
        into: Any = slice(None) if columns is None else list(columns)
        B, C = np.hstack([self.B, self.Bd]), np.vstack([self.Cz, self.C])
        D = np.block([[self.Dz, self.Dzd], [self.D, self.Dd]])
        before = np.pad(self.input_delay, (0, len(self.disturbances)))
        after = np.pad(self.measurement_delay, (len(self.outputs), 0))
        system = StateSpace(self.A, B[:, into], C[out], D[out][:, into], self.dt)
        return DelayedSystem.of(system, before[into], after[out])

    @classmethod
    def from_system(
        cls, system: Any, *, disturbances: Iterable[str], outputs: Iterable[str] | None = None
    ) -> Self:
        """From a python-control or scipy.signal system, by the names of its signals.

        Parameters
        ----------
        system
            A python-control or scipy.signal system. A scipy.signal system's signals are named u[0], y[0], ...
        disturbances
            The names of those of its inputs that are disturbances. The others are u.
        outputs
            The names of those of its outputs that are z. The others are y.

        Returns
        -------
        DynamicPlant
            With the system's names.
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
        """The plant with only these measurements, in this order.

        Parameters
        ----------
        measurements
            The names to keep.

        Returns
        -------
        DynamicPlant
            A new plant.
        """
        rows = Axis("measurement", self.measurements).positions(measurements, "The dynamic plant")
        names = [self.measurements[row] for row in rows]
        picked = {name: getattr(self, name)[rows] for name in ("C", "D", "Dd", "measurement_delay")}
        return self.replace(**picked, measurements=names)

    def sampled(self, dt: float) -> Self:
        """The exact plant for inputs and disturbances that are held for `dt` at a time.

        Its dead times become further states, which hold past values.

        Parameters
        ----------
        dt
            The sampling time.

        Returns
        -------
        DynamicPlant
            In discrete time.
        """
        if require_amount("dt", dt, positive=True) != self.dt and self.dt is not None:
            raise InputError(f"The plant is already sampled every {self.dt:g}, so dt cannot be {dt:g}.")
        if dt == self.dt and not (self.input_delay.any() or self.measurement_delay.any()):
            return self
        system = self._system().sampled(dt).absorbed()
        past = _unused([f"past {k + 1}" for k in range(len(system.A) - self.nx)], self.states)
        kept = {name: getattr(self, name) for name in (*self.AXES, "Wd", "Wz")}
        return self._of(system, **(kept | {"states": [*self.states, *past]}))

    def lagged(self, time_constant: float) -> Self:
        """The plant with a first-order lag on each measurement, which then has no feedthrough.

        Parameters
        ----------
        time_constant
            That of every sensor.

        Returns
        -------
        DynamicPlant
            With a further state for each measurement.
        """
        rate = 1 / require_amount("time_constant", time_constant, positive=True)
        share = rate if self.dt is None else -np.expm1(-rate * self.dt)
        own = (-share if self.dt is None else 1 - share) * np.eye(self.ny)
        added = _unused([f"{name} lagged" for name in self.measurements], self.states)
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


def _unused(names: list[str], taken: tuple[str, ...]) -> list[str]:
    while set(names) & set(taken):
        names = [f"{name} again" for name in names]
    return names


def _delays(name: str, value: Any, axis: Axis, dt: float | None) -> Array:
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    if isinstance(value, Mapping | pd.Series) and (labels := labelled.labels_of(value, 0)) is not None:
        some, value = value, np.zeros(len(axis))
        value[axis.positions(labels, name)] = labelled.numbers(name, some)
    delays = labelled.magnitudes(name, value, axis)
    if dt is not None and not is_whole(delays, dt).all():
        raise InputError(f"The plant is sampled every {dt:g}, so each {name} must be a multiple of that.")
    return delays
