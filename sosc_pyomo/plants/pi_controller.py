"""Decentralized PI loops on combinations of measurements."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array, Axis, Data, labels_of
from sosc_pyomo.plants.state_space import StateSpace, sampling_time


@dataclass(frozen=True, init=False, eq=False, repr=False)
class PIController:
    """Given settings of PI loops, with the combination that they hold.

    u_i = kp_i e_i + ki_i * integral of e_i, with the error e = setpoint - c and c = H y.

    Row i of H is paired with input i, and u and y are deviations from the operating point. With a
    sampling time `dt`, the integral is dt times the sum of the errors before the present one.

    Parameters
    ----------
    H
        The combination, with a row for each loop.
    kp, ki
        The proportional and the integral gain of each loop.
    dt
        The sampling time, or None for continuous time.
    inputs, measurements
        The names of the rows and of the columns of H.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.PIController(H=[[1, -0.5]], kp=[2.0], ki=[0.5]).integral_time.tolist()
    [4.0]
    """

    H: Array
    kp: Array
    ki: Array
    dt: float | None
    inputs: tuple[str, ...]
    measurements: tuple[str, ...]

    def __init__(
        self,
        *,
        H: Data,
        kp: Data,
        ki: Data,
        dt: float | None = None,
        inputs: Iterable[str] | None = None,
        measurements: Iterable[str] | None = None,
    ) -> None:
        array = np.atleast_2d(labelled.numbers("H", H))
        if array.ndim > 2:
            raise InputError(f"H has shape {array.shape}, but must be a matrix.")
        u = labelled.make_axis("input", inputs, [labels_of(kp, 0), labels_of(ki, 0)], len(array), "u")
        y = labelled.make_axis("measurement", measurements, [labels_of(H, 1)], array.shape[1], "y")
        # The rows of H are controlled variables, so any labels on them are not the inputs' names.
        columns = pd.DataFrame(array, columns=labels_of(H, 1))
        vars(self).update(
            H=labelled.matrix("H", columns, u, y),
            kp=labelled.vector("kp", kp, u),
            ki=labelled.vector("ki", ki, u),
            dt=sampling_time(dt),
            inputs=u.names,
            measurements=y.names,
        )

    @property
    def integral_time(self) -> Array:
        """kp / ki, which is tau_I of the ideal form u = kp (e + integral of e / tau_I)."""
        return np.asarray(np.divide(self.kp, self.ki, out=np.full(len(self.kp), np.inf), where=self.ki != 0))

    def for_inputs(self, inputs: tuple[str, ...]) -> PIController:
        """The loops in the order of a plant's inputs. Loops that have no names are paired by position.

        Parameters
        ----------
        inputs
            The plant's inputs.

        Returns
        -------
        PIController
            The same loops.
        """
        if len(inputs) != len(self.inputs):
            raise InputError(f"There are {len(self.inputs)} loops, but the inputs are {listing(inputs)}.")
        order = list(range(len(inputs)))
        if set(inputs) == set(self.inputs) or self.inputs != tuple(f"u{k + 1}" for k in order):
            order = Axis("input", inputs).order_of(self.inputs, "The controller")
        H, kp, ki = self.H[order], self.kp[order], self.ki[order]
        return PIController(H=H, kp=kp, ki=ki, dt=self.dt, inputs=inputs, measurements=self.measurements)

    def state_space(self) -> StateSpace:
        """The controller from y to u, with its sign: connect it by positive feedback."""
        nu = len(self.inputs)
        A = np.zeros((nu, nu)) if self.dt is None else np.eye(nu)
        return StateSpace(
            A, (self.dt or 1.0) * self.H, -np.diag(self.ki), -self.kp[:, None] * self.H, self.dt
        )

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments, as plain lists."""
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    def __repr__(self) -> str:
        return f"PIController(from {listing(self.measurements)} to {listing(self.inputs)})"
