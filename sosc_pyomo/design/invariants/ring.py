"""Between a plant's symbols and the polynomials that elimination works on."""

from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import sympy

from sosc_pyomo.analysis.invariants.points import Polynomial, variables_in
from sosc_pyomo.design.invariants.symbolic import SymbolicPlant
from sosc_pyomo.results.invariants import Invariant

# How far from zero an invariant may be at an optimum, relative to the size of its input.
LARGEST_RESIDUAL = 1e-6


class PlantRing:
    """The ring of a plant's symbols. `unknowns` are the positions of all but measurements and parameters."""

    def __init__(self, plant: SymbolicPlant, symbols: Iterable[Any], also_known: Iterable[Any] = ()) -> None:
        self.plant, self.symbols = plant, list(dict.fromkeys(symbols))
        self._field = sympy.field(self.symbols, sympy.ZZ)[0]
        self.measured = {*plant.y.values(), *also_known}
        known = self.measured | plant.values.keys()
        self.unknowns = [j for j, symbol in enumerate(self.symbols) if symbol not in known]

    def fraction(self, expression: Any) -> tuple[Polynomial, Polynomial]:
        ratio = self._field.from_expr(expression) + self._field.zero
        return self._field(ratio).numer, self._field(ratio).denom

    def numerator(self, expression: Any) -> Polynomial:
        return self.fraction(expression)[0]

    def positions(self, symbols: Iterable[Any]) -> list[int]:
        return [self.symbols.index(symbol) for symbol in dict.fromkeys(symbols)]

    def invariant(
        self, polynomial: Polynomial, condition: Polynomial, *, input: str, scale: Decimal, residual: float
    ) -> Invariant:
        used = [self.symbols[j] for j in sorted(variables_in(polynomial))]
        terms = tuple(
            (
                float(int(number) / scale),
                tuple((self.symbols[j].name, powers[j]) for j in np.flatnonzero(powers)),
            )
            for powers, number in polynomial.terms()
        )
        components = self.plant.components
        by_symbol = {symbol.name: components[name] for name, symbol in self.plant.parameters.items()}
        return Invariant(
            expression=(polynomial if scale > 0 else -polynomial).as_expr(),
            condition=condition.as_expr(),
            measurements=tuple(symbol.name for symbol in used if symbol in self.measured),
            parameters={s.name: float(self.plant.values[s]) for s in used if s not in self.measured},
            input=input,
            scale=abs(float(scale)),
            residual=residual,
            _terms=terms,
            _components=by_symbol | components,
        )
