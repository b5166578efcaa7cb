"""A linear plant about its economic optimum, with the noise that forces it off its bounds."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from sosc_pyomo.errors import InputError, either, listing, require_amount
from sosc_pyomo.plants import labelled, limits
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.labelled import Array, Axis, Data, labels_of, read_only
from sosc_pyomo.plants.state_space import LinearPlant


@dataclass(frozen=True, init=False, eq=False, repr=False)
class BackoffPlant(LinearPlant):
    """A linear plant under noise, with its limits and its economics, for `back_off`.

    dx/dt = A x + B u + G d and z = z_nominal + Zx x + Zu u + Zd d, to be kept within z_min and z_max.

    Parameters
    ----------
    A, B
        The dynamics. x and u are deviations from the nominal optimum.
    G, Bd
        The disturbances' effect. The two names mean the same.
    Sigma_d
        The intensity of the white noise d, or its diagonal. With `dt`, it is the covariance of d[k].
    Zx, Zu, Zd, z_nominal
        The outputs that have limits. A matrix that is left out is zero.
    z_min, z_max
        Their limits. One that is None, infinite or left out of a mapping is absent.
    Jx, Ju, hessian
        Away from the optimum the plant loses Jx x + Ju u + u' hessian u / 2. `hessian` is the cost's second
        derivative, as `SteadyStatePlant.Juu` is, or its diagonal.
    Juu
        Half of `hessian`, as Nabil (2014) has it. Give only one of them.
    profit
        What the plant earns at the nominal optimum.
    C
        The candidate measurements are y = C x + v.
    sigma_v, Wn
        The standard deviations of the independent white noises v. The two names mean the same.
    cost
        The measurements' prices.
    dt
        With a sampling time, the first equation gives x[k+1].
    states, inputs, disturbances, outputs, measurements
        The names of x, u, d, z and y. By default they are the data's labels, or are numbered. Labelled data
        (DataFrame, Series, dict) are aligned by name.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.BackoffPlant(A=-1, B=1, Bd=1, Sigma_d=2, Zx=1, z_nominal=0, z_max=0, Jx=-1)
    >>> round(sp.back_off(plant, gain=0).loss, 4)
    1.0
    """

    A: Array
    B: Array
    G: Array
    Zx: Array
    Zu: Array
    Zd: Array
    Sigma_d: Array
    z_nominal: Array
    z_min: Array
    z_max: Array
    Jx: Array
    Ju: Array
    Juu: Array
    profit: float
    C: Array | None
    sigma_v: Array | None
    cost: Array | None

    AXES: ClassVar[Mapping[str, str]] = {"states": "x", "inputs": "u", "disturbances": "d", "outputs": "z"}
    MATRICES: ClassVar[Mapping[str, tuple[str, str]]] = {
        "A": ("states", "states"),
        "B": ("states", "inputs"),
        "G": ("states", "disturbances"),
        "Zx": ("outputs", "states"),
        "Zu": ("outputs", "inputs"),
        "Zd": ("outputs", "disturbances"),
    }

    _SPELLINGS: ClassVar[Mapping[str, str]] = {"Bd": "G", "Wn": "sigma_v", "hessian": "Juu"}

    def __init__(
        self,
        *,
        A: Data | None = None,
        B: Data | None = None,
        Bd: Data | None = None,
        G: Data | None = None,
        Sigma_d: Data | None = None,
        Zx: Data | None = None,
        Zu: Data | None = None,
        Zd: Data | None = None,
        z_nominal: Data | None = None,
        z_min: Data | None = None,
        z_max: Data | None = None,
        Jx: Data | None = None,
        Ju: Data | None = None,
        hessian: Data | None = None,
        Juu: Data | None = None,
        profit: float = 0.0,
        C: Data | None = None,
        Wn: Data | None = None,
        sigma_v: Data | None = None,
        cost: Data | None = None,
        dt: float | None = None,
        states: Iterable[str] | None = None,
        inputs: Iterable[str] | None = None,
        disturbances: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
        measurements: Iterable[str] | None = None,
    ) -> None:
        matrices = {"A": A, "B": B, "G": either(Bd=Bd, G=G), "Zx": Zx, "Zu": Zu, "Zd": Zd}
        names = {"states": states, "inputs": inputs, "disturbances": disturbances, "outputs": outputs}
        x, u, d, z = self._store({**matrices, **names, "dt": dt}, ("A", "B", "G", "Zx")).values()
        if hessian is not None and Juu is not None:
            raise InputError("Juu is half of hessian. Give only one of them.")
        earned = labelled.numbers("profit", profit)
        if earned.size != 1 or not np.isfinite(earned).all():
            raise InputError(f"profit must be one finite number, not {profit!r}.")
        for name, value in (("Sigma_d", Sigma_d), ("z_nominal", z_nominal)):
            labelled.numbers(name, value)
        vars(self).update(
            Sigma_d=limits.square("Sigma_d", Sigma_d, d),
            z_nominal=labelled.vector("z_nominal", z_nominal, z),
            z_min=limits.limit("z_min", z_min, z, -np.inf),
            z_max=limits.limit("z_max", z_max, z, np.inf),
            Jx=labelled.vector("Jx", 0.0 if Jx is None else Jx, x),
            Ju=labelled.vector("Ju", 0.0 if Ju is None else Ju, u),
            Juu=limits.square("Juu", Juu, u)
            if hessian is None
            else read_only(limits.square("hessian", hessian, u) / 2),
            profit=earned.item(),
            **_sensors(C, either(Wn=Wn, sigma_v=sigma_v), cost, measurements, x),
        )
        limits.require_ordered("z", self.z_min, self.z_max, z)
        if not np.isfinite([self.z_min, self.z_max]).any():
            raise InputError("No output has a bound to back off from. Give z_min or z_max.")
        if not (self.Jx.any() or self.Ju.any() or self.Juu.any()):
            raise InputError("The loss is zero everywhere. Give Jx, Ju or hessian.")

    @property
    def Bd(self) -> Array:
        """The same as `G`."""
        return self.G

    @property
    def Wn(self) -> Array | None:
        """The same as `sigma_v`."""
        return self.sigma_v

    @property
    def hessian(self) -> Array:
        """The loss's second derivative in u, which is twice `Juu`."""
        return read_only(2 * self.Juu)

    @classmethod
    def from_dynamic(cls, plant: DynamicPlant, **economics: Any) -> Self:
        """The back-off plant with the dynamics, outputs and measurements of a `DynamicPlant`.

        Parameters
        ----------
        plant
            It may have no delay. Its outputs z get the limits, so list among them the inputs that have some.
            For a nonlinear model, pass `linearize_dynamics(model)`.
        economics
            `z_nominal`, `z_min` or `z_max`, and `Jx`, `Ju` or `hessian`, as for the constructor. `Sigma_d` is
            Wd Wd' by default. With `Wn`, the plant's measurements become the candidates of a filter.

        Examples
        --------
        >>> import sosc_pyomo as sp
        >>> tank = sp.DynamicPlant(A=-1, B=1, Bd=1, C=1, Wd=2)
        >>> plant = sp.BackoffPlant.from_dynamic(tank, z_nominal=0, z_max=0, Jx=-1)
        >>> round(sp.back_off(plant, gain=0).loss ** 2, 4)
        2.0
        """
        if require_kind(plant, DynamicPlant).input_delay.any() or plant.measurement_delay.any():
            raise InputError(
                "Back-off cannot allow for a delay. Use plant.sampled(dt), which makes states of it."
            )
        if "Juu" in economics:
            raise InputError(
                "Give hessian, the cost's second derivative. A back-off plant's Juu is half of that."
            )
        Wd = plant.Wd if plant.Wd.ndim == 2 else np.diag(plant.Wd)
        given: dict[str, Any] = {
            "A": plant.A,
            "B": plant.B,
            "Bd": plant.Bd,
            "Sigma_d": Wd @ Wd.T,
            "dt": plant.dt,
        }
        given |= {
            "Zx": plant.Cz,
            "Zu": plant.Dz,
            "Zd": plant.Dzd,
            **{axis: getattr(plant, axis) for axis in cls.AXES},
        }
        if economics.keys() & {"Wn", "sigma_v"} and "C" not in economics:
            if (direct := plant.Dd.any(axis=1)).any():
                raise InputError(
                    f"{listing(np.array(plant.measurements)[direct])} follows a disturbance at once, and a "
                    "filter takes only measurements of the states. Leave it out of the plant."
                )
            # The filter knows u, so what a measurement shows of that tells it nothing.
            given |= {"C": plant.C, "measurements": plant.measurements}
        return cls(**(given | economics))

    def sampled(self, dt: float) -> Self:
        """The plant with its inputs held for `dt`, and the noise that builds up in that time.

        Parameters
        ----------
        dt
            The sampling time.

        Returns
        -------
        BackoffPlant
            In discrete time.
        """
        from scipy.linalg import block_diag

        if self.dt is not None:
            raise InputError(f"The plant is already sampled, every {self.dt:g}.")
        dt = require_amount("dt", dt, positive=True)
        A, B, W = discretize(self.A, self.B, self.G @ self.Sigma_d @ self.G.T, dt)
        direct = np.flatnonzero(self.Zd.any(axis=0))
        return self.replace(
            A=A,
            B=B,
            G=np.eye(self.nx, self.nx + len(direct)),
            Zd=np.hstack([np.zeros_like(self.Zx), self.Zd[:, direct]]),
            Sigma_d=block_diag(W, self.Sigma_d[np.ix_(direct, direct)]),
            disturbances=[*(f"noise in {x}" for x in self.states), *(self.disturbances[k] for k in direct)],
            sigma_v=None if self.sigma_v is None else self.sigma_v / np.sqrt(dt),
            dt=dt,
        )

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments, as plain lists. An absent bound is None."""
        fields = {name: value for name, value in super().to_dict().items() if value != []}
        for side in ("z_min", "z_max"):
            fields[side] = [bound if np.isfinite(bound) else None for bound in fields[side]]
        return fields


def discretize(A: Array, B: Array, W: Array, dt: float) -> tuple[Array, Array, Array]:
    """A and B for a held input, and the covariance that noise of intensity W builds up in `dt`."""
    # A short series and doubling take only products, so stiffness and units do no harm.
    doublings = max(int(np.ceil(np.log2(max(dt * abs(np.linalg.eigvals(abs(A))).max(), 1)))), 0) + 2
    h = dt / 2**doublings
    terms = [np.eye(len(A)), h * B, h * W]
    F, H, V = terms
    for k in range(1, 16 + len(A)):
        spread = A @ terms[2]
        terms = [h * A @ terms[0] / k, h * A @ terms[1] / (k + 1), h * (spread + spread.T) / (k + 1)]
        F, H, V = F + terms[0], H + terms[1], V + terms[2]
    for _ in range(doublings):
        F, H, V = F @ F, H + F @ H, V + F @ V @ F.T
    return F, H, (V + V.T) / 2


def _sensors(C: Any, sigma_v: Any, cost: Any, names: Iterable[str] | None, x: Axis) -> dict[str, Any]:
    if C is None:
        if sigma_v is not None or cost is not None or (names is not None and list(names)):
            raise InputError("sigma_v, cost and measurements describe the rows of C, which is missing.")
        return {"C": None, "sigma_v": None, "cost": None, "measurements": ()}
    rows = labelled.numbers("C", C)
    size, carried = (len(rows), [labels_of(C, 0)]) if rows.ndim == 2 else (1, [])
    y = labelled.make_axis("measurement", names, carried, size, "y")
    noise = labelled.magnitudes("sigma_v", sigma_v, y)
    if exact := [name for name, deviation in zip(y.names, noise, strict=True) if deviation == 0]:
        raise InputError(f"sigma_v is zero for {listing(exact)}. A Kalman filter needs it above zero.")
    return {
        "C": labelled.matrix("C", C, y, x),
        "sigma_v": noise,
        "cost": None if cost is None else labelled.magnitudes("cost", cost, y),
        "measurements": y.names,
    }
