"""The invariants of one region of active constraints, derived and then checked."""

from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.analysis.invariants.elimination import eliminate, reduced_gradient
from sosc_pyomo.analysis.invariants.matrices import Reducer
from sosc_pyomo.analysis.invariants.points import Polynomial, PolynomialSystem, Witness, as_point
from sosc_pyomo.analysis.invariants.zeros import other_zeros
from sosc_pyomo.analysis.normalize import unit_rows
from sosc_pyomo.design.invariants.ring import LARGEST_RESIDUAL, PlantRing
from sosc_pyomo.design.invariants.survey import Sample
from sosc_pyomo.design.invariants.symbolic import SymbolicPlant, exact
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.errors import SolverError, listing
from sosc_pyomo.modeling.casadi_bridge import flat
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.results.invariants import Invariant, Region

_SEARCHES = 3
# Active constraints whose unit gradients have a smaller singular value are dependent.
_DEPENDENT = 1e-9


class RegionProblem:
    """The model with the `samples`' active constraints held. The first sample is the most central."""

    def __init__(self, plant: SymbolicPlant, nominal: Nominal, samples: list[Sample], cost: Any) -> None:
        self.plant, self.nominal, self.samples, self._cost = plant, nominal, samples, cost
        self.active = tuple(nominal.program.rows[row] for row in samples[0].active)
        self.name = " & ".join(self.active) or "unconstrained"
        self.notes: list[str] = []
        given = [*plant.d.values(), *plant.parameters.values()]
        self.ring = PlantRing(plant, [*plant.x.values(), *plant.readings, *given])
        self._movable = list(range(len(plant.x) + len(plant.readings)))
        self._readings = [list(plant.y.values()).index(symbol) for symbol in plant.readings]
        self._points = [self._point(sample.optimum.x, sample.d) for sample in samples]
        largest = np.abs(self._points).max(axis=0)
        self._size = np.where(largest > 1e-12, largest, 1.0)
        self._size[: len(plant.x)] = np.max([sample.optimum.size for sample in samples], axis=0)
        self._inputs = self._choose_inputs()
        names = {own: name for name, own in (plant.model.inputs or {}).items()}
        self.inputs = tuple(names.get(own, own) for own in (list(plant.x)[j] for j in self._inputs))

    def derive(self, method: str, rng: np.random.Generator) -> list[tuple[Polynomial, Polynomial]]:
        """For each free input, its invariant and the reduced gradient behind that."""
        plant, ring, size, movable = self.plant, self.ring, self._size, self._movable
        steady = dict.fromkeys(plant.rates.values(), 0)
        rows = [*plant.equations, *map(self._limit, self.samples[0].active)]
        constraints = [ring.numerator(row.xreplace(steady)) for row in rows]
        model = constraints + [
            ring.numerator(y - reading.xreplace(steady)) for y, reading in plant.readings.items()
        ]
        self._model = PolynomialSystem(model, size)

        optimum = self._points[0]
        rough = Witness(as_point(optimum), as_point(optimum), size, 1e-9)
        cost = ring.fraction(self._cost.xreplace(steady))
        slopes = reduced_gradient(cost, constraints, range(len(plant.x)), self._inputs, rough)
        # Moving the parameters too keeps a factor from vanishing by a coincidence of their values.
        nearby = optimum + 1e-4 * size * rng.uniform(0.5, 1.0, len(size)) * rng.choice([-1, 1], len(size))
        at = Witness(
            PolynomialSystem([*model, *slopes], size).exact_root(nearby, movable),
            self._model.exact_root(nearby, movable),
            size,
        )
        conditions = [Reducer(at).factor([slope], at.is_condition) or slope for slope in slopes]
        return [
            (eliminate(condition, model, ring.unknowns, at, method), condition) for condition in conditions
        ]

    def region(self, derived: list[tuple[Polynomial, Polynomial]] | None, rng: np.random.Generator) -> Region:
        """The result, with the invariants checked at every optimum and searched for false zeros."""
        optima = pd.DataFrame([self._record_at(z) for z in self._points])
        return Region(
            active=self.active,
            inputs=self.inputs,
            invariants=None if derived is None else self._checked(derived),
            optima=optima.sort_values(list(self.plant.d), ignore_index=True),
            false_zeros=pd.DataFrame(
                self._false_zeros(derived, rng) if derived else [], columns=[*optima, "loss"]
            ),
        )

    def record(self, sample: Sample) -> dict[str, float]:
        """The disturbances, inputs, measurements and objective at a sample, by name."""
        return self._record_at(self._point(sample.optimum.x, sample.d))

    def _checked(self, derived: list[tuple[Polynomial, Polynomial]]) -> tuple[Invariant, ...]:
        if not derived:
            return ()
        found = PolynomialSystem([invariant for invariant, _ in derived], self._size)
        values, gains = [], []
        for z in self._points:
            value, jacobian = found.at(z)
            tangent = self._model.tangent(z, self._movable)
            values.append(value)
            gains.append(jacobian[:, self._movable] @ tangent @ np.linalg.pinv(tangent[self._inputs]))
        if np.linalg.svd(unit_rows(gains[0]), compute_uv=False)[-1] < _DEPENDENT:
            raise SolverError(
                f"The invariants do not respond independently to {listing(self.inputs)}, so they cannot be "
                "controlled. Try another method, or measure more."
            )
        if len(set(np.sign(np.linalg.det(np.array(gains))))) > 1:
            self.notes.append(
                f"In the region {self.name}, the gain from the inputs to the invariants changes its sign. "
                "One controller cannot hold them throughout; measure more, or narrow the ranges."
            )
        invariants = []
        for row, (polynomial, condition) in enumerate(derived):
            column = int(np.abs(gains[0][row]).argmax())
            gain = gains[0][row, column]
            residual = float(np.abs(values)[:, row].max() / abs(gain))
            if not residual <= LARGEST_RESIDUAL:
                raise SolverError(
                    f"The invariant is not zero at every optimum: it is off by {residual:.1e} of the input. "
                    "The optima lie on several branches, or it is badly conditioned. Narrow the ranges."
                )
            scale = found.weights[row] * Decimal(gain / self._size[self._inputs[column]])
            invariants.append(
                self.ring.invariant(
                    polynomial, condition, input=self.inputs[column], scale=scale, residual=residual
                )
            )
        return tuple(invariants)

    def _false_zeros(
        self, derived: list[tuple[Polynomial, Polynomial]], rng: np.random.Generator
    ) -> list[dict[str, float]]:
        program = self.nominal.program
        closed = PolynomialSystem(
            [*self._model.polynomials, *(invariant for invariant, _ in derived)], self._size
        )
        slack = [
            row for row in range(program.n_equations, len(program.rows)) if row not in self.samples[0].active
        ]
        margin = 1e-7 * np.abs(flat(program.values(*self._split(self._points[0]))[1]))[slack]

        def allowed(z: Array) -> bool:
            cost, rows = map(flat, program.values(*self._split(z)))
            return bool(np.isfinite([*cost, *rows]).all() and (rows[slack] < -margin).all())

        records = []
        for optimum in [self._points[0], *self._points[1:][1 - _SEARCHES :]]:
            for zero in other_zeros(self._model, closed, optimum, self._movable, allowed, rng):
                costs = [float(program.values(*self._split(z))[0]) for z in (zero, optimum)]
                records.append(self._record_at(zero) | {"loss": costs[0] - costs[1]})
        return records

    def _limit(self, row: int) -> Any:
        """The active row of the program, as an expression that is zero."""
        plant, program = self.plant, self.nominal.program
        if (name := program.rows[row]) in plant.model.limits:
            limit = plant.model.limits[name]
            return plant.rational(limit.body - limit.upper, name)
        bounds = [(j, program.original.lower[j]) for j in program.floors]
        bounds += [(j, program.original.upper[j]) for j in program.ceilings]
        j, bound = bounds[row - len(program.rows)]
        return self.ring.symbols[j] - exact(bound)

    def _choose_inputs(self) -> list[int]:
        """Variables that the active constraints leave free, the plant's own inputs first."""
        optimum, own = self.samples[0].optimum, (self.plant.model.inputs or {}).values()
        if not optimum.free.shape[1]:
            return []
        measured = self.ring.measured
        preference = [
            (1e4 if name in own else 1) * (10 if x in measured else 1) for name, x in self.plant.x.items()
        ]
        return optimum.independent_variables(np.array(preference))

    def _point(self, x: Array, d: Array) -> Array:
        return np.concatenate([x, flat(self.nominal.measure(x, d))[self._readings], d])

    def _split(self, z: Array) -> tuple[Array, Array]:
        return z[: len(self.plant.x)], z[len(self._movable) :]

    def _record_at(self, z: Array) -> dict[str, float]:
        x, d = self._split(z)
        objective = self.plant.model.sense * float(self.nominal.program.values(x, d)[0])
        return {
            **dict(zip(self.plant.d, d.tolist(), strict=False)),
            **{
                name: float(x[list(self.plant.x).index(own)])
                for name, own in (self.plant.model.inputs or {}).items()
            },
            **dict(zip(self.plant.y, flat(self.nominal.measure(x, d)).tolist(), strict=True)),
            "objective": objective,
        }
