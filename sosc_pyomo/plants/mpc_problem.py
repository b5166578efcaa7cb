"""The model, cost and bounds of a linear model predictive controller."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from sosc_pyomo._immutable import Immutable
from sosc_pyomo.errors import InputError, listing, require_amount, require_choice, require_count
from sosc_pyomo.plants import labelled, limits
from sosc_pyomo.plants.labelled import Array, Axis, Data, labels_of


@dataclass(frozen=True, init=False, eq=False, repr=False)
class MPCProblem(Immutable):
    """The model, cost and bounds of a linear model predictive controller.

    For x[k+1] = A x[k] + B u[k] and z = Zx x + Zu u, with dx = x - x_ref and du = u - u_ref:

        minimize  sum over k < horizon of  dx' Q dx + 2 dx' M du + du' R du + Jx dx + Ju du,
                  plus dx' terminal dx at k = horizon.

    The first `control_horizon` inputs are free and keep to `u_min` and `u_max`. The rest repeat the last
    of them (`tail="hold"`) or equal u_ref (`tail="reference"`, as when the input is a move).

    Parameters
    ----------
    A, B
        The sampled model.
    horizon
        The number of steps that are predicted.
    Zx, Zu
        The outputs. A matrix that is left out is zero, but Zx is the identity if both are.
    Q, R, M, Jx, Ju, terminal
        The weights; zero if left out. Q, R and `terminal` may be given as their diagonals.
    control_horizon
        So many inputs are free; by default all.
    tail
        The rest repeat the last of them ("hold"), or equal u_ref ("reference", as when the input is a move).
    u_min, u_max
        Hard limits on the free inputs. A limit that is None, infinite or left out of a mapping is absent.
    z_min, z_max
        Soft limits. They hold at steps 1 to horizon, or 0 to horizon - 1 for an output with a row in Zu.
    hard
        The outputs whose limits are hard.
    penalty
        A violation s costs penalty (s + s^2), in units where the bounds and the weights are near 1.
    states, inputs, outputs
        The names of x, u and z.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> problem = sp.MPCProblem(A=1, B=1, Q=1, R=0.01, horizon=5, u_min=-1, u_max=1)
    >>> sp.LinearMPC(problem).move([5.0]).round(6).tolist()
    [-1.0]
    """

    A: Array
    B: Array
    Zx: Array
    Zu: Array
    Q: Array
    R: Array
    M: Array
    Jx: Array
    Ju: Array
    terminal: Array
    horizon: int
    control_horizon: int
    tail: str
    u_min: Array
    u_max: Array
    z_min: Array
    z_max: Array
    hard: tuple[str, ...]
    penalty: float
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    def __init__(
        self,
        *,
        A: Data,
        B: Data,
        horizon: int,
        Zx: Data | None = None,
        Zu: Data | None = None,
        Q: Data | None = None,
        R: Data | None = None,
        M: Data | None = None,
        Jx: Data | None = None,
        Ju: Data | None = None,
        terminal: Data | None = None,
        control_horizon: int | None = None,
        tail: Literal["hold", "reference"] = "hold",
        u_min: Data | None = None,
        u_max: Data | None = None,
        z_min: Data | None = None,
        z_max: Data | None = None,
        hard: Iterable[str] = (),
        penalty: float = 1e3,
        states: Iterable[str] | None = None,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
    ) -> None:
        x = _axis("state", states, "A", A, 0, "x")
        u = _axis("input", inputs, "B", B, 1, "u")
        if Zx is None and Zu is None:
            Zx, outputs = np.eye(len(x)), x.names if outputs is None else outputs
        z = _axis("output", outputs, *(("Zu", Zu) if Zx is None else ("Zx", Zx)), 0, "z")
        matrices = {"A": (A, x, x), "B": (B, x, u), "Zx": (Zx, z, x), "Zu": (Zu, z, u), "M": (M, x, u)}
        for name, (value, rows, columns) in matrices.items():
            zero = np.zeros((len(rows), len(columns)))
            vars(self)[name] = labelled.matrix(name, zero if value is None else value, rows, columns)
        require_choice("tail", tail, ("hold", "reference"))
        free = horizon if control_horizon is None else control_horizon
        vars(self).update(
            Q=limits.square("Q", Q, x),
            R=limits.square("R", R, u),
            terminal=limits.square("terminal", terminal, x),
            Jx=labelled.vector("Jx", 0.0 if Jx is None else Jx, x),
            Ju=labelled.vector("Ju", 0.0 if Ju is None else Ju, u),
            horizon=require_count("horizon", horizon, 1),
            control_horizon=require_count("control_horizon", free, 1),
            tail=tail,
            u_min=limits.limit("u_min", u_min, u, -np.inf),
            u_max=limits.limit("u_max", u_max, u, np.inf),
            z_min=limits.limit("z_min", z_min, z, -np.inf),
            z_max=limits.limit("z_max", z_max, z, np.inf),
            hard=tuple(z.names[position] for position in z.positions(hard, "hard")),
            penalty=require_amount("penalty", penalty, positive=True),
            states=x.names,
            inputs=u.names,
            outputs=z.names,
        )
        if free > horizon:
            raise InputError(f"control_horizon is {free}, and cannot exceed the horizon of {horizon}.")
        limits.semidefinite("The stage weight [[Q, M], [M', R]]", self.stage_weight)
        limits.require_ordered("u", self.u_min, self.u_max, u)
        limits.require_ordered("z", self.z_min, self.z_max, z)

    @property
    def stage_weight(self) -> Array:
        """The matrix [[Q, M], [M', R]]."""
        return np.block([[self.Q, self.M], [self.M.T, self.R]])

    def replace(self, **changes: Any) -> Self:
        """A problem with some arguments changed. A control horizon that is the horizon follows it.

        Parameters
        ----------
        changes
            Any of the constructor's arguments.

        Returns
        -------
        Self
            A new one. This one stays as it is.
        """
        follows: dict[str, Any] = {"control_horizon": None} if self.control_horizon == self.horizon else {}
        return type(self)(**(vars(self) | follows | changes))

    def __repr__(self) -> str:
        names = f"inputs: {listing(self.inputs, 5)}; outputs: {listing(self.outputs, 5)}"
        return f"MPCProblem({len(self.states)} states, horizon {self.horizon}; {names})"


def _axis(noun: str, names: Iterable[str] | None, name: str, value: Any, side: int, prefix: str) -> Axis:
    array = labelled.numbers(name, value)
    size, carried = (array.shape[side], [labels_of(value, side)]) if array.ndim == 2 else (1, [])
    if not len(axis := labelled.make_axis(noun, names, carried, size, prefix)):
        raise InputError(f"{name} is empty. The problem needs at least one {noun}.")
    return axis
