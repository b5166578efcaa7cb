"""Frequency weights: stable transfer functions with a delay."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sosc_pyomo.errors import InputError, listing, require_amount
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.delayed import pade
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.plants.perturbation import Complex
from sosc_pyomo.plants.state_space import StateSpace, series

# A pole with less damping is not stable.
_LEAST_DAMPING = 1e-14


@dataclass(frozen=True, init=False)
class Weight:
    """A transfer function, as a weight over frequency.

    numerator(s) / denominator(s) * exp(-delay s), with the coefficients in falling powers of s.

    Parameters
    ----------
    numerator, denominator
        The coefficients. `Weight([1, 0.2], [0.5, 1])` is (s + 0.2) / (0.5 s + 1). It must be stable and
        proper.
    delay
        A dead time.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> error = sp.Uncertainty("input", sp.Weight([1, 0.2], [0.5, 1]))
    >>> error.kind
    'input'
    """

    numerator: tuple[float, ...]
    denominator: tuple[float, ...]
    delay: float

    def __init__(self, numerator: Data, denominator: Data = 1.0, *, delay: float = 0.0) -> None:
        top, bottom = _polynomial("numerator", numerator), _polynomial("denominator", denominator)
        vars(self).update(numerator=top, denominator=bottom, delay=require_amount("delay", delay))
        text = f"The weight {list(top)} / {list(bottom)}"
        if not any(bottom):
            raise InputError(f"{text} divides by zero.")
        if len(top) > len(bottom):
            raise InputError(f"{text} is improper: it has more zeros than poles. Add a fast pole.")
        if unstable := [pole for pole in np.roots(bottom) if pole.real >= -_LEAST_DAMPING * abs(pole)]:
            poles = listing(f"{pole if pole.imag else pole.real + 0:.4g}" for pole in unstable)
            raise InputError(
                f"{text} is unstable: it has a pole at {poles}. Only its size counts, so mirror such a "
                "pole, and move an integrator slightly to the left, as in 1 / (s + 1e-4)."
            )

    def to_plain(self) -> float | dict[str, Any]:
        """The number that a constant weight is, or else the constructor's arguments."""
        if (len(self.numerator), self.denominator, self.delay) == (1, (1.0,), 0):
            return self.numerator[0]
        return {"numerator": list(self.numerator), "denominator": list(self.denominator), "delay": self.delay}

    def response(self, frequencies: Array) -> Complex:
        """The frequency response, with the exact delay.

        Parameters
        ----------
        frequencies
            In radians per unit of time.

        Returns
        -------
        numpy.ndarray
            A complex number for each frequency.
        """
        s = 1j * frequencies
        rational = np.polyval(self.numerator, s) / np.polyval(self.denominator, s)
        return np.asarray(rational * np.exp(-self.delay * s))

    @property
    def corners(self) -> list[float]:
        """The frequencies at which it changes."""
        roots = [*np.roots(self.numerator), *np.roots(self.denominator)]
        return [float(abs(root)) for root in roots if root] + ([1 / self.delay] if self.delay else [])

    def times(self, other: Weight) -> Weight:
        """The product of two weights.

        Parameters
        ----------
        other
            The second factor.

        Returns
        -------
        Weight
            The two in series.
        """
        top = np.convolve(self.numerator, other.numerator)
        return Weight(top, np.convolve(self.denominator, other.denominator), delay=self.delay + other.delay)

    def state_space(self) -> StateSpace:
        """A realization, with the second-order Pade approximation of the delay."""
        return self._approximated(2)

    def _approximated(self, order: int) -> StateSpace:
        return series(pade(self.delay, order), StateSpace.of_fraction(self.numerator, self.denominator))


Weights = float | Weight | Sequence[float | Weight] | Mapping[str, float | Weight]


def as_weight(name: str, value: Any) -> Weight:
    """From a `Weight`, a number, a mapping of its arguments, or a python-control or scipy.signal system."""
    try:
        if isinstance(value, Weight):
            return value
        if _is_one_weight(value):
            if unknown := set(value) - {"numerator", "denominator", "delay"}:
                raise InputError(
                    f"A weight has a numerator, a denominator and a delay, not {listing(unknown)}."
                )
            return Weight(**value)
        if hasattr(value, "num") and not value.dt:
            return Weight(np.squeeze(value.num), np.squeeze(value.den))
        if isinstance(value, int | float | np.number) and not isinstance(value, bool):
            return Weight(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    raise InputError(f"{name} must be a number or a Weight(numerator, denominator), not {value!r}.")


def weights_on(name: str, value: Any, axis: Axis) -> dict[str, Weight]:
    """A weight for each name: from one for all, a list, or a mapping from names."""
    if hasattr(value, "items") and not _is_one_weight(value):
        given = {str(key): entry for key, entry in value.items()}
        axis.order_of(list(given), name)
        return {key: as_weight(f"{name}[{key}]", given[key]) for key in axis.names}
    if isinstance(value, Sequence | np.ndarray) and not isinstance(value, str):
        if len(value) != len(axis):
            raise InputError(
                f"{name} has {len(value)} entries, but needs one for each {axis.noun}: {len(axis)}."
            )
        return weights_on(name, dict(zip(axis.names, value, strict=True)), axis)
    return dict.fromkeys(axis.names, as_weight(name, value))


def _is_one_weight(value: Any) -> bool:
    return isinstance(value, Mapping) and "numerator" in value


def _polynomial(name: str, value: Any) -> tuple[float, ...]:
    coefficients = np.atleast_1d(labelled.numbers(f"The {name}", value))
    if coefficients.ndim != 1 or not coefficients.size or not np.isfinite(coefficients).all():
        raise InputError(f"The {name} must be a list of finite coefficients, not {value!r}.")
    return tuple(np.trim_zeros(coefficients, "f").tolist()) or (0.0,)
