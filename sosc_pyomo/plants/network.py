"""A linear process model, with the accuracy and price of each sensor that it could have."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.errors import InputError, either, listing
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import PlantData
from sosc_pyomo.plants.labelled import Array, Axis, Data, Mask, labels_of, read_only
from sosc_pyomo.plants.steady_state import positive_definite

_RANK_TOLERANCE = 1e-11
# A weight that was printed to a few digits is slightly indefinite; beyond this it is wrong.
_INDEFINITE = 1e-4


@dataclass(frozen=True, init=False, eq=False, repr=False)
class SensorNetwork(PlantData):
    """A plant's balances, and the sensors that could be bought for it.

    Variables z that obey the balances A z = 0, or equally z = C x for free x.

    Parameters
    ----------
    A, C
        Give one of them. Balances may be redundant.
    sigma, Wn
        Each sensor's standard deviation. The two names mean the same. A variable whose entry is NaN, infinite
        or missing from a mapping cannot be measured.
    W, R
        Errors e in the estimates of z cost e' W e / 2, with W = R R'.
    Juu, Jud, inputs, disturbances
        In place of W: the cost's Hessians, and the variables that they refer to (Nabil 2014, (3.11)).
    cost
        Each sensor's price.
    variables
        The names of z.
    unmeasurable
        The variables that can have no sensor.
    nominal
        With it, the model holds for z - nominal.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> network = sp.SensorNetwork(A=[[1, -1, -1]], variables=["in", "out", "purge"], sigma=[1, 2, 0.5], W=1)
    >>> network.degrees_of_freedom
    2
    """

    variables: tuple[str, ...]
    A: Array | None
    C: Array
    sigma: Array
    R: Array | None
    cost: Array | None
    nominal: Array | None

    @property
    def Wn(self) -> Array:
        """The same as `sigma`."""
        return self.sigma

    def __init__(
        self,
        *,
        A: Data | None = None,
        C: Data | None = None,
        Wn: Data | None = None,
        sigma: Data | None = None,
        W: Data | None = None,
        R: Data | None = None,
        Juu: Data | None = None,
        Jud: Data | None = None,
        inputs: Iterable[str] | None = None,
        disturbances: Iterable[str] | None = None,
        cost: Data | None = None,
        variables: Iterable[str] | None = None,
        unmeasurable: Iterable[str] = (),
        nominal: Data | None = None,
    ) -> None:
        sigma = either(Wn=Wn, sigma=sigma)
        if (A is None) == (C is None):
            raise InputError(
                "Give either the balances A, with A z = 0, or the process matrix C, with z = C x."
            )
        if sum(weight is not None for weight in (W, R, Juu)) > 1:
            raise InputError("Give the economic weight in one way only: as W, as R, or as Juu and Jud.")
        model = labelled.numbers("A", A) if C is None else labelled.numbers("C", C).T
        if model.ndim not in (1, 2) or not model.size:
            raise InputError(f"{'A' if C is None else 'C'} must be a matrix, not of shape {model.shape}.")
        count, size = np.atleast_2d(model).shape
        z = labelled.make_axis("variable", variables, [labels_of(A, 1), labels_of(C, 0)], size, "z")
        balances = None
        if C is None:
            balances = labelled.matrix(
                "A", A, labelled.make_axis("balance", None, [labels_of(A, 0)], count, "row "), z
            )
            basis = _null_space(balances)
        else:
            basis = _column_space(labelled.matrix("C", C, z, _free_axis(C, count)))
        if not basis.size:
            raise InputError("The model fixes every variable, so there is nothing to measure.")

        deviation = _partial("sigma", sigma, z)
        deviation[z.positions(unmeasurable, "unmeasurable")] = np.nan
        if (deviation <= 0).any():
            raise InputError(f"sigma must be above zero, but is not for {_named(z, deviation <= 0)}.")
        price = None if cost is None else np.where(np.isnan(deviation), 0.0, _partial("cost", cost, z))
        vars(self).update(
            variables=z.names,
            A=balances,
            C=read_only(basis),
            sigma=read_only(deviation),
            R=_weight_root(W, R, z)
            if Juu is None and Jud is None
            else _economic_root(Juu, Jud, inputs, disturbances, z),
            cost=None if price is None else labelled.magnitudes("cost", price, z),
            nominal=None if nominal is None else labelled.vector("nominal", nominal, z),
            _given_C=None if C is None else labelled.matrix("C", C, z, _free_axis(C, count)),
        )

    @property
    def W(self) -> Array | None:
        """The weight of the errors in the loss, or None."""
        return None if self.R is None else self.R @ self.R.T

    @property
    def degrees_of_freedom(self) -> int:
        """The fewest sensors that can make every variable observable."""
        return int(self.C.shape[1])

    @cached_property
    def candidates(self) -> tuple[str, ...]:
        """The variables that can be measured."""
        return tuple(name for name, sigma in zip(self.variables, self.sigma, strict=True) if sigma > 0)

    @cached_property
    def _axis(self) -> Axis:
        return Axis("variable", self.variables)

    def positions(self, variables: Iterable[str] | str, where: str = "variables") -> list[int]:
        """The position of each variable in z.

        Parameters
        ----------
        variables
            Their names.
        where
            What an error calls these names.

        Returns
        -------
        list of int
            From 0.
        """
        return self._axis.positions(variables, where)

    def sensor_positions(self, sensors: Iterable[str] | str, where: str = "sensors") -> list[int]:
        """As `positions`, for variables that must be measurable.

        Parameters
        ----------
        sensors
            Their names.
        where
            What an error calls these names.

        Returns
        -------
        list of int
            From 0.
        """
        rows = self.positions(sensors, where)
        if lacking := [self.variables[row] for row in rows if np.isnan(self.sigma[row])]:
            raise InputError(
                f"{where}: {listing(lacking)} cannot be measured; the network has no sigma for it."
            )
        return rows

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments, as plain data."""
        rows = self.positions(self.candidates)
        matrices = {"A": self.A, "C": vars(self)["_given_C"], "R": self.R, "nominal": self.nominal}
        by_sensor = {"sigma": self.sigma, "cost": self.cost}
        return {
            "variables": list(self.variables),
            **{name: value.tolist() for name, value in matrices.items() if value is not None},
            **{
                name: dict(zip(self.candidates, value[rows].tolist(), strict=True))
                for name, value in by_sensor.items()
                if value is not None
            },
        }

    def __repr__(self) -> str:
        return (
            f"SensorNetwork({len(self.variables)} variables: {listing(self.variables)}; "
            f"{len(self.candidates)} measurable; {self.degrees_of_freedom} degrees of freedom)"
        )


def _named(axis: Axis, where: Mask) -> str:
    return listing(axis.names[position] for position in np.flatnonzero(where))


def _free_axis(value: Data, count: int) -> Axis:
    return labelled.make_axis("column", None, [labels_of(value, 1)], count, "column ")


def _partial(name: str, value: Any, axis: Axis) -> Array:
    """A value for each variable, or NaN where it is missing or infinite."""
    if isinstance(value, pd.DataFrame) and 1 in value.shape:
        value = value.iloc[:, 0] if value.shape[1] == 1 else value.iloc[0]
    given, labels = labelled.numbers(name, value), labels_of(value, 0)
    values = np.full(len(axis), np.nan)
    if labels is not None or isinstance(value, Mapping):
        values[axis.positions(labels or (), name)] = given
    elif given.ndim == 0 or (given.size == len(axis) == max(given.shape)):
        values[:] = given.ravel()
    else:
        raise InputError(
            f"{name} has shape {given.shape}, but needs {len(axis)} values: one for each variable."
        )
    return np.where(values == np.inf, np.nan, values)


def _equilibrated(matrix: Array) -> tuple[Array, Array]:
    """The matrix scaled so that its nonzero entries are near 1, and the factors of its columns."""
    is_entry = np.abs(matrix) > 1e-13 * np.sqrt(
        np.outer(np.abs(matrix).max(axis=1), np.abs(matrix).max(axis=0))
    )
    logs = np.log2(np.abs(matrix), where=is_entry, out=np.zeros(matrix.shape))
    columns = np.zeros(matrix.shape[1])
    for _ in range(30):
        rows = -((logs + columns) * is_entry).sum(axis=1) / np.maximum(is_entry.sum(axis=1), 1)
        columns = -((logs + rows[:, None]) * is_entry).sum(axis=0) / np.maximum(is_entry.sum(axis=0), 1)
    factors = 2.0 ** np.round(columns)
    return matrix * 2.0 ** np.round(rows)[:, None] * factors, factors


def _null_space(A: Array) -> Array:
    scaled, factors = _equilibrated(A)
    _, sizes, directions = np.linalg.svd(scaled)
    return _without_dust(directions[int((sizes > _RANK_TOLERANCE * sizes[0]).sum()) :].T) * factors[:, None]


def _column_space(C: Array) -> Array:
    scaled, factors = _equilibrated(C.T)
    _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
    return _without_dust(directions[: int((sizes > _RANK_TOLERANCE * sizes[0]).sum())].T) / factors[:, None]


def _without_dust(basis: Array) -> Array:
    """A variable that the model fixes has a row of rounding errors, which must not pass for a direction."""
    return np.asarray(basis * (np.linalg.norm(basis, axis=1, keepdims=True) > _RANK_TOLERANCE))


def _weight_root(W: Data | None, R: Data | None, z: Axis) -> Array | None:
    if R is not None:
        given = labelled.numbers("R", R)
        return labelled.matrix("R", R, z, _free_axis(R, given.shape[1] if given.ndim == 2 else 1))
    if W is None:
        return None
    weight = labelled.weights("W", W, z)
    if weight.ndim == 1:
        return read_only(np.diag(np.sqrt(weight))[:, weight > 0])
    largest = np.abs(weight).max()
    if np.abs(weight - weight.T).max() > _INDEFINITE * largest:
        raise InputError("W is not symmetric.")
    if (least := np.linalg.eigvalsh(weight)[0]) < -_INDEFINITE * largest:
        raise InputError(f"W is not positive semidefinite: it has the eigenvalue {least:.3g}.")
    size = np.sqrt(np.maximum(weight.diagonal(), 0))
    divisor = np.where(size > 0, size, np.inf)
    values, vectors = np.linalg.eigh((weight + weight.T) / 2 / divisor / divisor[:, None])
    kept = values > 1e-13 * values[-1]
    return read_only(size[:, None] * vectors[:, kept] * np.sqrt(values[kept]))


def _economic_root(
    Juu: Data | None,
    Jud: Data | None,
    inputs: Iterable[str] | None,
    disturbances: Iterable[str] | None,
    z: Axis,
) -> Array:
    """An error costs |Juu^(1/2) (e_u + Juu^-1 Jud e_d)|^2 / 2, so R has only a column for each input."""
    u = labelled.make_axis("input", inputs, [labels_of(Juu, 1)], 0, "")
    d = labelled.make_axis("disturbance", disturbances, [labels_of(Jud, 1)], 0, "")
    if not len(u) or (Jud is not None) != bool(len(d)):
        raise InputError("With Juu and Jud, say which variables are the inputs and which the disturbances.")
    factor = np.linalg.cholesky(positive_definite(labelled.matrix("Juu", Juu, u, u), u))
    rows = z.positions([*u.names, *d.names], "inputs and disturbances")
    R = np.zeros((len(z), len(u)))
    R[rows[: len(u)]] = factor
    if Jud is not None:
        R[rows[len(u) :]] = np.linalg.solve(factor, labelled.matrix("Jud", Jud, u, d)).T
    return read_only(R)
