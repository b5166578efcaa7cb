"""Invariants of the singular arcs of a batch process (Jaschke 2011, chapter 8)."""

from __future__ import annotations

from collections.abc import Iterable
from decimal import Decimal
from math import prod
from time import perf_counter
from typing import Any, Literal

import numpy as np
import pandas as pd
import sympy
from sympy.polys.matrices import DomainMatrix

from sosc_pyomo.analysis.invariants.deadline import within
from sosc_pyomo.analysis.invariants.elimination import METHODS, OUT_OF_TIME, eliminate
from sosc_pyomo.analysis.invariants.matrices import factors
from sosc_pyomo.analysis.invariants.points import Polynomial, PolynomialSystem, Witness, variables_in
from sosc_pyomo.design.invariants.lie_brackets import AffineDynamics
from sosc_pyomo.design.invariants.ring import LARGEST_RESIDUAL, PlantRing
from sosc_pyomo.design.invariants.symbolic import SymbolicPlant
from sosc_pyomo.errors import InputError, SolverError, listing, require_choice, require_count
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.results.invariants import Invariant, SingularArcResult
from sosc_pyomo.solvers.base import SolveOptions

_STARTS, _POINTS, _MOST_FALSE_ZEROS = 300, 20, 5
# A state is off the arc if it is further from it than this.
_OFF_ARC = 1e-5


def singular_arc(
    plant: NonlinearPlant,
    *,
    measurements: Iterable[str] | None = None,
    method: Literal["auto", "resultants", "sparse_resultant", "determinant"] = "auto",
    seed: int = 0,
    time_limit: float | None = 60.0,
) -> SingularArcResult:
    """Polynomials of the measurements and inputs that are zero while an input is off its bounds.

    The plant is a pyomo.dae model dx/dt = F(x) + G(x) u, with a cost on the final state. With A0 the
    column of G for an input, and A(k+1) the Lie bracket of F + G u with A(k), optimality requires

        det [A0, ..., A(n-1)] = 0.

    Parameters
    ----------
    plant
        The dynamic model. A DerivativeVar may be a measurement.
    measurements, method
        As for `invariants`, which eliminates what is not measured in the same way.
    seed
        The seed of the random numbers.
    time_limit
        The seconds for the elimination.

    Returns
    -------
    SingularArcResult
        With the `invariants`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> len(sp.singular_arc(sp.casestudies.load("fed-batch", sp.NonlinearPlant)).invariants)
    1
    """
    started = perf_counter()
    require_choice("method", method, METHODS)
    limit, rng = SolveOptions(time_limit).time_limit, np.random.default_rng(require_count("seed", seed))
    symbolic = SymbolicPlant(plant, measurements)

    def derive() -> SingularArcResult:
        arcs = _Arcs(symbolic, rng)
        found = [arc for name in arcs.dynamics.inputs for arc in arcs.invariants(name, method)]
        if not found:
            raise InputError(" ".join(arcs.notes))
        return SingularArcResult(
            status="feasible",
            bound=None,
            gap=None,
            solver="closed form",
            seconds=perf_counter() - started,
            notes=tuple(arcs.notes),
            invariants=tuple(found),
            brackets=arcs.brackets,
            points=arcs.points,
            false_zeros=pd.DataFrame(arcs.false_zeros),
        )

    try:
        return within(limit, derive)
    except TimeoutError:
        raise SolverError(OUT_OF_TIME.format(limit)) from None


class _Arcs:
    def __init__(self, plant: SymbolicPlant, rng: np.random.Generator) -> None:
        self._plant, self._rng = plant, rng
        dynamics = self.dynamics = AffineDynamics(plant)
        self.brackets = {name: dynamics.brackets(name) for name in dynamics.inputs}
        self.notes: list[str] = []
        self.false_zeros: list[dict[str, float]] = []
        self.points = 0

        varying = [*plant.x.values(), *plant.rates.values(), *plant.readings, *dynamics.input_rates]
        controls = [*dynamics.inputs.values(), *dynamics.input_rates]
        ring = self._ring = PlantRing(plant, [*varying, *plant.d.values(), *plant.values], controls)
        self._movable, self._controls = ring.positions(varying), ring.positions(controls)
        self._model = [ring.numerator(row) for row in plant.equations]
        self._model += [ring.numerator(y - reading) for y, reading in plant.readings.items()]
        bounds = np.array([x.bounds for x in plant.model.x.values()], dtype=float)
        self._lower = np.nan_to_num(bounds[:, 0], nan=-np.inf)
        self._upper = np.nan_to_num(bounds[:, 1], nan=np.inf)
        self._starts = self._random_states()
        typical = np.median(np.abs(self._starts), axis=0)
        self._size = np.where(typical > 0, typical, 1.0)

    def invariants(self, name: str, method: str) -> list[Invariant]:
        """One for each factor of this input's determinant that can vanish within the bounds."""
        if not (determinant := self._determinant(name)):
            self.notes.append(
                f"The brackets of {name} are dependent everywhere: it cannot steer the states "
                f"{listing(self._plant.rates)} independently. Write a state that follows from the others, as "
                "a product's concentration does from a balance, with an algebraic equation."
            )
            return []
        moving = [factor for factor in factors(determinant) if variables_in(factor) & set(self._movable)]
        # A factor without an input is a surface that the states only pass through, unless it is alone.
        candidates = [factor for factor in moving if variables_in(factor) & set(self._controls)] or moving
        arcs = [(factor, points) for factor in candidates if (points := self._zeros(factor))]
        if not arcs:
            self.notes.append(
                f"No singular arc of {name} was found within the variables' bounds and near their present "
                "values. If there is none, it switches between its bounds."
            )
        if len(arcs) > 1:
            self.notes.append(f"{name} has {len(arcs)} singular arcs. Only one invariant holds at a time.")
        return [self._invariant(name, condition, points, method) for condition, points in arcs]

    def _determinant(self, name: str) -> Polynomial:
        ring, columns = self._ring, []
        for column in self.brackets[name].T.tolist():
            fractions = [ring.fraction(entry) for entry in column]
            common: Polynomial = prod({bottom for _, bottom in fractions})
            columns.append([top * common.exquo(bottom) for top, bottom in fractions])
        domain = columns[0][0].ring.to_domain()
        return DomainMatrix(columns, (len(columns), len(columns)), domain).det()

    def _invariant(self, name: str, condition: Polynomial, points: list[Array], method: str) -> Invariant:
        size, movable, ring = self._size, self._movable, self._ring
        model, on_arc = PolynomialSystem(self._model, size), PolynomialSystem([*self._model, condition], size)
        nearby = points[0] + 1e-4 * size * self._rng.uniform(0.5, 1.0, len(size))
        at = Witness(on_arc.exact_root(nearby, movable), model.exact_root(nearby, movable), size)
        polynomial = eliminate(condition, self._model, ring.unknowns, at, method)

        found = PolynomialSystem([polynomial], size)
        # The states cannot jump, so an input acts at once only through the rates and the algebraic variables.
        held = set(ring.positions([*self.dynamics.states, *self.dynamics.input_rates]))
        own = ring.symbols.index(self.dynamics.inputs[name])
        following = [j for j in movable if j not in held and j not in self._controls]
        slope, jacobian = found.at(points[0])[1][0], model.at(points[0])[1]
        gain = slope[own] - slope[following] @ np.linalg.solve(jacobian[:, following], jacobian[:, own])
        if abs(gain) < 1e-9 * np.linalg.norm(slope[movable]):
            gain = np.linalg.norm(slope[movable])
        residual = float(max(abs(found.at(z)[0][0]) for z in points) / abs(gain))
        if not residual <= LARGEST_RESIDUAL:
            raise SolverError(
                f"The invariant of {name} is off by {residual:.1e} on the arc. Try another method."
            )
        self.points += len(points)
        for z in self._zeros(polynomial):
            values, jacobian = on_arc.at(z)
            is_off_arc = abs(values[-1]) > _OFF_ARC * np.linalg.norm(jacobian[-1, movable])
            if is_off_arc and len(self.false_zeros) < _MOST_FALSE_ZEROS:
                self.false_zeros.append({ring.symbols[j].name: float(z[j]) for j in movable})
        scale = found.weights[0] * Decimal(gain / size[own])
        return ring.invariant(polynomial, condition, input=name, scale=scale, residual=residual)

    def _zeros(self, polynomial: Polynomial) -> list[Array]:
        """Points of the model, strictly within the bounds, at which the polynomial vanishes."""
        system, count = PolynomialSystem([*self._model, polynomial], self._size), len(self._lower)
        margin = 1e-6 * self._size[:count]
        points: list[Array] = []
        for start in self._starts:
            z = system.root(start, self._movable)
            if (
                z is not None
                and ((self._lower + margin < z[:count]) & (z[:count] < self._upper - margin)).all()
            ):
                points.append(z)
            if len(points) == _POINTS:
                break
        return points

    def _random_states(self) -> Array:
        """Points of the model near the variables' present values, or else anywhere between their bounds."""
        plant, rng, dynamics = self._plant, self._rng, self.dynamics
        values: dict[Any, Any] = {symbol: plant.model.d[name].value for name, symbol in plant.d.items()}
        values |= plant.values
        for (name, symbol), low, high in zip(plant.x.items(), self._lower, self._upper, strict=True):
            if present := plant.model.x[name].value:
                values[symbol] = np.clip(present * rng.lognormal(0.0, 0.5, _STARTS), low, high)
            else:
                low = low if np.isfinite(low) else min(high, 1.0) - 2.0
                values[symbol] = rng.uniform(low, high if np.isfinite(high) else low + 2.0, _STARTS)
        values |= {symbol: rng.normal(size=_STARTS) for symbol in dynamics.input_rates}
        for symbol, expression in [*dynamics.explicit.items(), *plant.readings.items()]:
            with np.errstate(all="ignore"):
                values[symbol] = sympy.lambdify(list(values), expression, dummify=True)(*values.values())
        starts = np.column_stack([np.broadcast_to(values[symbol], _STARTS) for symbol in self._ring.symbols])
        return np.asarray(starts[np.isfinite(starts).all(axis=1)], dtype=float)
