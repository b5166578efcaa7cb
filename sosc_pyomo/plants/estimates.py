"""Local estimates of a plant's states, which may overlap only in part."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from sosc_pyomo._tolerances import ASYMMETRY, INVOLVED, SINGULAR
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array, Axis, Data, labels_of, read_only


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Estimate:
    """The `mean` and error `covariance` of some `states`. A vector or a number gives the variances.

    Parameters
    ----------
    mean
        The estimated values.
    covariance
        That of their errors. A vector or a number gives the variances.
    states
        The states' names; by default the data's labels, or x1, x2, ...

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.Estimate({"level": 1.0, "flow": 2.0}, 0.01).states
    ('level', 'flow')
    """

    mean: Array
    covariance: Array
    states: tuple[str, ...]

    def __init__(self, mean: Data, covariance: Data, *, states: Iterable[str] | None = None) -> None:
        labels = [labels_of(mean, 0), labels_of(covariance, 0)]
        axis = labelled.make_axis("state", states, labels, labelled.numbers("mean", mean).size, "x")
        if not len(axis):
            raise InputError("mean is empty. An estimate needs at least one state.")
        vars(self).update(
            mean=labelled.vector("mean", mean, axis),
            covariance=covariance_matrix("The covariance", covariance, axis),
            states=axis.names,
        )

    def __repr__(self) -> str:
        parts = zip(self.states, self.mean, np.sqrt(self.covariance.diagonal()), strict=True)
        return f"Estimate({listing(f'{name} = {mean:.6g} +- {spread:.3g}' for name, mean, spread in parts)})"


def computed_estimate(mean: Array, covariance: Array, states: tuple[str, ...]) -> Estimate:
    """An estimate from a filter's own arithmetic, without the checks, which cost as much as its step."""
    estimate = object.__new__(Estimate)
    vars(estimate).update(
        mean=read_only(mean), covariance=read_only((covariance + covariance.T) / 2), states=states
    )
    return estimate


def covariance_matrix(name: str, value: Data, axis: Axis, *, definite: bool = True) -> Array:
    """A symmetric matrix that is positive definite, or semidefinite, whatever the units."""
    if labelled.numbers(name, value).ndim < 2:
        matrix = np.diag(labelled.vector(name, value, axis))
    else:
        matrix = labelled.matrix(name, value, axis, axis)
    wanted = "positive definite" if definite else "positive semidefinite"
    variances = matrix.diagonal()
    if (wrong := variances <= 0 if definite else variances < 0).any():
        j = int(wrong.argmax())
        raise InputError(f"{name} is not {wanted}: the variance of {axis.names[j]} is {variances[j]:g}.")
    size = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlation = matrix / np.outer(size, size)
    if (skew := np.abs(correlation - correlation.T)).max() > ASYMMETRY:
        a, b = (axis.names[j] for j in divmod(int(skew.argmax()), len(matrix)))
        raise InputError(f"{name} is not symmetric: its entries for {a}, {b} and for {b}, {a} differ.")
    spectrum, directions = np.linalg.eigh(correlation)
    if spectrum[0] < (SINGULAR if definite else -1e-12):
        names = listing(axis.names[j] for j in np.flatnonzero(np.abs(directions[:, 0]) > INVOLVED))
        kind = "a negative" if spectrum[0] < -SINGULAR else "no"
        raise InputError(
            f"{name} is not {wanted}: a combination of {names} has {kind} variance. Check their correlations."
        )
    return read_only((matrix + matrix.T) / 2)


class Overlap:
    """Estimates placed among all their `states`, in coordinates where their information adds up to I.

    Estimate i has the covariance C[i] C[i]' on the states at `places[i]`. The whitened state z is
    defined by x = T z, and R[i]' z = C[i]^-1 x[places[i]], so the estimate's information is R[i] R[i]'.
    """

    def __init__(self, estimates: Iterable[Estimate]) -> None:
        self.estimates: Sequence[Estimate] = tuple(estimates) if isinstance(estimates, Iterable) else ()
        if not self.estimates or not all(isinstance(estimate, Estimate) for estimate in self.estimates):
            raise InputError(
                "estimates must be a list of one or more sp.Estimate(mean, covariance, states=)."
            )
        self.states = tuple(dict.fromkeys(name for estimate in self.estimates for name in estimate.states))
        position = {name: j for j, name in enumerate(self.states)}
        self.places = [[position[name] for name in estimate.states] for estimate in self.estimates]
        self.C = [_factor(estimate) for estimate in self.estimates]
        self.C_inverse = [np.linalg.inv(factor) for factor in self.C]
        identity = np.eye(len(self.states))
        stacked = np.vstack(
            [inverse @ identity[place] for inverse, place in zip(self.C_inverse, self.places, strict=True)]
        )
        size = np.linalg.norm(stacked, axis=0)
        Q, triangle = np.linalg.qr(stacked / size)
        self.T = np.linalg.inv(triangle) / size[:, None]
        self.R = np.split(Q.T, np.cumsum([len(place) for place in self.places])[:-1], axis=1)
        # det(covariance)^(1/n) in the user's units, for a whitened covariance of determinant 1.
        self.unit = float(np.exp(-2 * np.log(np.abs(triangle.diagonal()) * size).mean()))


def _factor(estimate: Estimate) -> Array:
    try:
        return np.asarray(np.linalg.cholesky(estimate.covariance))
    except np.linalg.LinAlgError:
        raise InputError(
            f"The covariance of {listing(estimate.states)} is not positive definite. Add some noise."
        ) from None
