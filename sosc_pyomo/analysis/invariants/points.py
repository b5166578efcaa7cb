"""Polynomials as numbers: values, Jacobians, Newton's method, and points exact enough to choose factors."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal, localcontext
from math import prod
from typing import Any

import numpy as np

from sosc_pyomo._tolerances import SINGULAR
from sosc_pyomo.analysis.normalize import unit_rows
from sosc_pyomo.errors import SolverError
from sosc_pyomo.plants.labelled import Array

# An element of a SymPy ring over the integers.
Polynomial = Any
Point = Sequence[Decimal]
_DIGITS = 80
_EXACTLY_ZERO = 1e-45
# The step and the residual at which Newton's method in floats has found a point.
_CONVERGED = 1e-9


class PolynomialSystem:
    """Polynomials of one ring, in variables of the magnitudes `size`.

    Each is divided by its `weight`, its largest term at those magnitudes. The Jacobian is with respect
    to the variables in units of their size.
    """

    def __init__(self, polynomials: Sequence[Polynomial], size: Array) -> None:
        self.polynomials, self.size = list(polynomials), size
        self.weights = [_largest_term(polynomial, size) for polynomial in polynomials]
        sizes, n = as_point(size), len(size)
        powers, coefficients, slots = [], [], []
        for row, (polynomial, weight) in enumerate(zip(polynomials, self.weights, strict=True)):
            for exponents, coefficient in polynomial.items():
                scaled = float(_term(exponents, coefficient, sizes) / weight)
                powers.append(exponents)
                coefficients.append(scaled)
                slots.append(row * (n + 1) + n)
                for j in np.flatnonzero(exponents):
                    powers.append((*exponents[:j], exponents[j] - 1, *exponents[j + 1 :]))
                    coefficients.append(scaled * exponents[j])
                    slots.append(row * (n + 1) + int(j))
        self._powers = np.array(powers, dtype=int).reshape(-1, n)
        self._degrees = np.arange(self._powers.max(initial=0) + 1)
        self._coefficients, self._slots = np.array(coefficients), np.array(slots, dtype=int)

    def at(self, z: Array) -> tuple[Array, Array]:
        """The values and the Jacobian."""
        n, m = len(z), len(self.polynomials)
        table = (z / self.size)[:, None] ** self._degrees
        terms = self._coefficients * table[np.arange(n), self._powers].prod(axis=1)
        both = np.bincount(self._slots, terms, m * (n + 1)).reshape(m, n + 1).astype(float)
        return both[:, n], both[:, :n]

    def tangent(self, z: Array, movable: Sequence[int]) -> Array:
        """Orthonormal moves of the `movable` variables that keep the polynomials, which are independent."""
        jacobian = unit_rows(self.at(z)[1][:, movable])
        return np.linalg.qr(jacobian.T, mode="complete")[0][:, len(jacobian) :]

    def root(self, start: Array, movable: Sequence[int], most_steps: int = 15) -> Array | None:
        """A common zero near `start`, by the shortest Newton steps, or None."""
        z = start.copy()
        for _ in range(most_steps):
            step = self._step(z, movable)
            if not (length := np.abs(step).max()) < 1e3:
                return None
            z[movable] += step * self.size[movable] / max(length, 1.0)
            if length < _CONVERGED:
                return z if np.abs(self.at(z)[0]).max(initial=0.0) < _CONVERGED else None
        return None

    def exact_root(self, start: Array, movable: Sequence[int]) -> Point:
        """The same to about 65 digits. Only the residuals need that precision."""
        point = as_point(start)
        with localcontext(prec=_DIGITS):
            for _ in range(40):
                pairs = zip(self.polynomials, self.weights, strict=True)
                residuals = np.array(
                    [float(value(polynomial, point) / weight) for polynomial, weight in pairs]
                )
                step = self._step(np.array(point, dtype=float), movable, residuals)
                if not np.abs(step).max() < 1e3:
                    break
                if np.abs(step).max() < 1e-65 and np.abs(residuals).max(initial=0.0) < 1e-60:
                    return point
                for j, move in zip(movable, step * self.size[movable], strict=True):
                    point[j] += Decimal(move)
        raise SolverError(
            "Newton's method does not converge on the polynomial equations, so they are singular at the "
            "optimum. Remove equations that repeat others, and powers of a whole equation."
        )

    def _step(self, z: Array, movable: Sequence[int], residuals: Array | None = None) -> Array:
        values, jacobian = self.at(z)
        length = np.linalg.norm(jacobian[:, movable], axis=1)
        if not (np.isfinite(length).all() and length.all()):
            return np.full(len(movable), np.inf)
        wanted = -(values if residuals is None else residuals) / length
        return np.asarray(np.linalg.lstsq(jacobian[:, movable] / length[:, None], wanted, rcond=SINGULAR)[0])


@dataclass(frozen=True)
class Witness:
    """Two generic points of the model: one `on` the condition of optimality, and one `off` it.

    A resultant also vanishes at roots that have no physical meaning. Its factors are told apart by
    where they vanish: at both points for the model, and only at the first for the condition.
    """

    on: Point
    off: Point
    size: Array
    tolerance: float = _EXACTLY_ZERO

    def vanishes(self, polynomial: Polynomial, point: Point | None = None) -> bool:
        with localcontext(prec=_DIGITS):
            number = abs(value(polynomial, self.on if point is None else point))
            return number <= Decimal(self.tolerance) * _largest_term(polynomial, self.size)

    def is_model(self, polynomial: Polynomial) -> bool:
        return self.vanishes(polynomial) and self.vanishes(polynomial, self.off)

    def is_condition(self, polynomial: Polynomial) -> bool:
        return self.vanishes(polynomial) and not self.vanishes(polynomial, self.off)


def as_point(z: Array) -> list[Decimal]:
    return [Decimal(entry) for entry in z.tolist()]


def value(polynomial: Polynomial, point: Point) -> Decimal:
    return sum((_term(powers, number, point) for powers, number in polynomial.items()), Decimal(0))


def variables_in(polynomial: Polynomial) -> set[int]:
    return {j for j, degree in enumerate(polynomial.degrees()) if degree > 0}


def _term(exponents: Sequence[int], coefficient: int, point: Point) -> Decimal:
    factors = (entry**power for entry, power in zip(point, exponents, strict=True) if power)
    return prod(factors, start=Decimal(int(coefficient)))


def _largest_term(polynomial: Polynomial, size: Array) -> Decimal:
    if not polynomial:
        return Decimal(1)
    powers = list(polynomial)
    digits = np.array([int(number).bit_length() for number in polynomial.values()])
    largest = powers[int(np.argmax(np.array(powers) @ np.log2(size) + digits))]
    return abs(_term(largest, polynomial[largest], as_point(size)))
