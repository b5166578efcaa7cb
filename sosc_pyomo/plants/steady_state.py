"""The local steady-state model of a plant around its optimum."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from sosc_pyomo._tolerances import INVOLVED, SINGULAR
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import PlantData, plain_list
from sosc_pyomo.plants.labelled import Array, Axis, Data, labels_of, read_only

RANK_TOLERANCE = 1e-12
# A finite-difference Hessian is a little asymmetric; more than this is a mistake in the data.
_ASYMMETRY_TOLERANCE = 0.05


class Origin(NamedTuple):
    """What a plant is, if it was fitted to data. `check` says whether those decide a selection, if it can."""

    title: str
    check: Callable[..., Any] | None = None


@dataclass(frozen=True, init=False, eq=False, repr=False)
class SteadyStatePlant(PlantData):
    """The local model of a plant near its optimum, from which measurements are selected.

    Measurements y = Gy u + Gyd d + noise, and a cost with Hessian blocks Juu and Jud.

    Parameters
    ----------
    Gy
        The gains from the inputs, with a row for each measurement.
    Gyd, Jud
        The gains from the disturbances, and the cost's mixed second derivatives. Leave them and F out for a
        plant with no disturbance.
    Juu
        The cost's Hessian in the inputs. It must be positive definite.
    F
        The optimal sensitivity Gyd - Gy Juu^-1 Jud, in place of those two.
    Wd, Wn
        The sizes of the disturbances and of the noise: numbers, vectors or square matrices. They are kept as
        vectors where diagonal.
    measurements, inputs, disturbances
        The names. By default they are the data's labels, or are numbered. Labelled data (DataFrame, Series,
        dict) are aligned by name.
    cost
        The price of each measurement.
    nominal
        Each measurement's value at the optimum, which gives the setpoints.
    units
        {name: text} for measurements, inputs, disturbances and the "objective". Results show them; files do
        not keep them.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.SteadyStatePlant(Gy=[[0.1], [20]], Gyd=[[-0.1], [0]], Juu=2, Jud=-2, Wd=1, Wn=1)
    >>> plant.F.round(6).tolist()
    [[0.0], [20.0]]
    """

    Gy: Array
    Gyd: Array | None
    Juu: Array
    Jud: Array | None
    F: Array
    Wd: Array
    Wn: Array
    measurements: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    cost: Array | None
    nominal: Array | None
    units: Mapping[str, str]
    _origin: Origin | None = None

    def __init__(
        self,
        *,
        Gy: Data | None = None,
        Gyd: Data | None = None,
        Juu: Data | None = None,
        Jud: Data | None = None,
        F: Data | None = None,
        Wd: Data | None = None,
        Wn: Data | None = None,
        measurements: Iterable[str] | None = None,
        inputs: Iterable[str] | None = None,
        disturbances: Iterable[str] | None = None,
        cost: Data | None = None,
        nominal: Data | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        if F is not None and (Gyd is not None or Jud is not None):
            raise InputError("Give either F, or Gyd and Jud, not both: F = Gyd - Gy Juu^-1 Jud.")
        if (Gyd is None) != (Jud is None):
            missing = "Gyd" if Gyd is None else "Jud"
            raise InputError(f"{missing} is missing. Give both Gyd and Jud, or give F in their place.")
        sensitivity = F if F is not None else Gyd
        ny, nu = _shape("Gy", Gy)
        if ny == 0 or nu == 0:
            raise InputError("Gy is empty. A plant needs at least one measurement and one input.")
        if ny < nu and Juu is not None and labelled.numbers("Juu", Juu).size == ny**2:
            raise InputError(
                f"Gy has {ny} row(s) and {nu} columns, and Juu is for {ny} input(s), so Gy seems to be "
                "transposed. It needs one row for each measurement."
            )
        nd = 0 if sensitivity is None else _shape("Gyd" if F is None else "F", sensitivity)[1]

        y = labelled.make_axis(
            "measurement", measurements, [labels_of(Gy, 0), labels_of(sensitivity, 0)], ny, "y"
        )
        u = labelled.make_axis("input", inputs, [labels_of(Gy, 1), labels_of(Juu, 1)], nu, "u")
        d = labelled.make_axis(
            "disturbance", disturbances, [labels_of(sensitivity, 1), labels_of(Jud, 1)], nd, "d"
        )
        if sensitivity is None:
            if len(d) or (Wd is not None and labelled.numbers("Wd", Wd).any()):
                raise InputError("Gyd and Jud (or F) are missing, though the plant has disturbances or Wd.")
            F, Wd = np.zeros((len(y), 0)), 0.0

        gain = labelled.matrix("Gy", Gy, y, u)
        hessian = positive_definite(labelled.matrix("Juu", Juu, u, u), u)
        _require_full_rank(gain, hessian, u)
        disturbance_gain = cross_hessian = None
        if F is None:
            disturbance_gain = labelled.matrix("Gyd", Gyd, y, d)
            cross_hessian = labelled.matrix("Jud", Jud, u, d)
            size = np.sqrt(np.diag(hessian))
            shift = np.linalg.solve(hessian / np.outer(size, size), cross_hessian / size[:, None])
            F = disturbance_gain - (gain / size) @ shift

        vars(self).update(
            Gy=gain,
            Gyd=disturbance_gain,
            Juu=hessian,
            Jud=cross_hessian,
            F=labelled.matrix("F", F, y, d),
            Wd=labelled.weights("Wd", 0.0 if Wd is None and not len(d) else Wd, d),
            Wn=labelled.weights("Wn", Wn, y),
            measurements=y.names,
            inputs=u.names,
            disturbances=d.names,
            cost=None if cost is None else labelled.magnitudes("cost", cost, y),
            nominal=None if nominal is None else labelled.vector("nominal", nominal, y),
            units=labelled.units(units, [*y.names, *u.names, *d.names, "objective"]),
        )

    @property
    def ny(self) -> int:
        """The number of candidate measurements."""
        return len(self.measurements)

    @property
    def nu(self) -> int:
        """The number of inputs."""
        return len(self.inputs)

    @property
    def nd(self) -> int:
        """The number of disturbances."""
        return len(self.disturbances)

    @property
    def has_correlated_noise(self) -> bool:
        """Whether Wn is a full matrix."""
        return self.Wn.ndim == 2

    @cached_property
    def FWd(self) -> Array:
        """How far the optimal measurements move for disturbances of the expected size."""
        return read_only(self.F @ self.Wd if self.Wd.ndim == 2 else self.F * self.Wd)

    @cached_property
    def _typical_loss(self) -> float:
        gain = np.square(self.Gy / np.sqrt(self.Juu.diagonal())).sum(axis=1)
        noise = np.square(self.Wn).sum(axis=1) if self.has_correlated_noise else np.square(self.Wn)
        error = np.square(self.FWd).sum(axis=1) + noise
        informative = (gain > 0) & (error > 0)
        ratios = np.sort(error[informative] / gain[informative])
        return float(ratios[(len(ratios) - 1) // 2]) if len(ratios) else 1.0

    @cached_property
    def _axis(self) -> Axis:
        return Axis("measurement", self.measurements)

    def positions(self, measurements: Iterable[str] | str, where: str = "measurements") -> list[int]:
        """The row of Gy that belongs to each name.

        Parameters
        ----------
        measurements
            Their names.
        where
            What an error calls these names.

        Returns
        -------
        list of int
            From 0.
        """
        return self._axis.positions(measurements, where)

    def replace(self, **changes: Any) -> Self:
        """A plant with some of the constructor's arguments changed, such as `plant.replace(Wn=0.1)`.

        Parameters
        ----------
        changes
            Any of the constructor's arguments.

        Returns
        -------
        Self
            A new one. This one stays as it is.
        """
        arguments = self._arguments()
        if "F" in changes:
            arguments |= {"Gyd": None, "Jud": None}
        elif "Gyd" in changes:
            arguments |= {"F": None}
        plant = type(self)(**(arguments | changes))
        vars(plant).update(units=plant.units or self.units)
        return (
            plant._from(self._origin) if changes.keys() <= {"Wd", "Wn", "cost", "units", "nominal"} else plant
        )

    def _from(self, origin: Origin | None) -> Self:
        vars(self).update(_origin=origin)
        return self

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments, as plain lists."""
        return {name: plain_list(value) for name, value in self._arguments().items()}

    def _arguments(self) -> dict[str, Any]:
        names = ["measurements", "inputs", "Gy", "Juu", "Wn", "cost", "nominal"]
        if self.nd:
            names += ["disturbances", *(["F"] if self.Gyd is None else ["Gyd", "Jud"]), "Wd"]
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def __repr__(self) -> str:
        return (
            f"SteadyStatePlant({self.ny} measurements: {listing(self.measurements)}; "
            f"inputs: {listing(self.inputs)}; disturbances: {listing(self.disturbances) or 'none'})"
        )


def unseen_direction(Gy: Array, Juu: Array) -> Array | None:
    """A move of the inputs that these rows of Gy do not show, or None. It is independent of units."""
    scaled = Gy / np.sqrt(Juu.diagonal())
    lengths = np.sqrt((scaled * scaled).sum(axis=1))
    scaled = scaled[lengths > 0] / lengths[lengths > 0, None]
    nu = len(Juu)
    if len(scaled) < nu:
        scaled = np.vstack([scaled, np.zeros((nu - len(scaled), nu))])
    _, singular, directions = np.linalg.svd(scaled, full_matrices=False)
    return None if singular[-1] > RANK_TOLERANCE * singular[0] else np.asarray(directions[-1])


def inputs_along(direction: Array, names: Iterable[str]) -> str:
    """The names of the inputs that take part in a direction."""
    return listing(name for name, part in zip(names, direction, strict=True) if abs(part) > INVOLVED)


def _shape(name: str, value: Data | None) -> tuple[int, int]:
    array = labelled.numbers(name, value)
    if array.ndim > 2:
        raise InputError(f"{name} has shape {array.shape}, but must be a matrix.")
    return (array.shape[0], array.shape[1]) if array.ndim == 2 else (array.size, min(array.size, 1))


def positive_definite(Juu: Array, inputs: Axis) -> Array:
    advice = "The nominal point must be a strict minimum of the cost; for a profit, negate Juu and Jud."
    diagonal = np.diag(Juu)
    if (diagonal <= 0).any():
        flat = inputs_along((diagonal <= 0).astype(float), inputs.names)
        raise InputError(f"Juu is not positive definite: its diagonal is not positive for {flat}. {advice}")
    scaled = Juu / np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    asymmetry = np.abs(scaled - scaled.T)
    if asymmetry.max() > _ASYMMETRY_TOLERANCE:
        i, k = divmod(int(asymmetry.argmax()), len(Juu))
        a, b = inputs.names[i], inputs.names[k]
        raise InputError(
            f"Juu is not symmetric: Juu[{a}, {b}] is {Juu[i, k]:g} but Juu[{b}, {a}] is {Juu[k, i]:g}."
        )
    curvatures, directions = np.linalg.eigh((scaled + scaled.T) / 2)
    if curvatures[0] <= SINGULAR * curvatures[-1]:
        kind = "indefinite" if curvatures[0] < -SINGULAR else "singular"
        raise InputError(
            f"Juu is {kind}, not positive definite: the cost does not rise along a combination of "
            f"{inputs_along(directions[:, 0], inputs.names)}. {advice}"
        )
    return read_only((Juu + Juu.T) / 2)


def _require_full_rank(Gy: Array, Juu: Array, inputs: Axis) -> None:
    direction = unseen_direction(Gy, Juu)
    if direction is not None:
        raise InputError(
            f"Gy is rank deficient: no measurement responds to a move of "
            f"{inputs_along(direction, inputs.names)}, so H Gy is singular for every H. "
            "Add a measurement that does, or remove an input."
        )
