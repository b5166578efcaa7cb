"""A plant's Pyomo model as rational functions in SymPy."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

import pyomo.environ as pyo
import sympy
from pyomo.core.expr import identify_mutable_parameters, identify_variables

from sosc_pyomo.errors import InputError
from sosc_pyomo.formulations.nonlinear import steady_state
from sosc_pyomo.modeling.expressions import Rewriter, is_number
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Axis
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.plants.time_domain import split_time


class SymbolicPlant(Rewriter):
    """Symbols for a plant's variables `x`, `rates`, disturbances `d`, `parameters` and measurements `y`.

    The parameters are the mutable Params. In `plant` they follow the disturbances, so that the flat
    `model` keeps them. A measurement of one variable shares its symbol and gives it its name; any other
    has a symbol of its own, with an equation in `readings`.
    """

    def __init__(self, given: NonlinearPlant, measurements: Iterable[str] | None) -> None:
        super().__init__(lambda component: self._symbols[id(component)])
        sensors = Axis("measurement", tuple(require_kind(given, NonlinearPlant).measurements))
        rows = (
            range(len(sensors)) if measurements is None else sensors.positions(measurements, "measurements")
        )
        measured = {sensors.names[row]: given.measurements[sensors.names[row]] for row in rows}
        parameters = _parameters(given, measured.values())
        self.plant = NonlinearPlant(
            given.model,
            inputs=given.inputs,
            disturbances={**given.disturbances, **parameters},
            measurements=measured,
            Wd=0.0,
            Wn=0.0,
            time=given._time,
        )
        m = self.model = steady_state(self.plant)
        self.components = {**parameters, **measured}
        self._taken = set(measured)
        self.y = {name: sympy.Symbol(name) for name in measured}
        self._symbols: dict[int, Any] = {}
        for name in measured:
            if not is_number(reading := m.y[name].expr) and not reading.is_expression_type():
                self._symbols.setdefault(id(reading), self.y[name])
        self.x = {name: self._symbol(name, variable) for name, variable in m.x.items()}
        self.d = {name: self._symbol(name, m.d[name]) for name in given.disturbances}
        self.parameters = {name: self._symbol(name, m.d[name]) for name in parameters}
        self.rates = {state: self._symbol(f"d_{state}", rate) for state, rate in m.rate.items()}
        self.values = {symbol: m.d[name].value for name, symbol in self.parameters.items()}
        self.equations = [self.rational(row.body - row.upper, name) for name, row in m.equations.items()]
        self.readings = {
            symbol: reading
            for name, symbol in self.y.items()
            if (reading := self.rational(m.y[name].expr, f"The measurement {name}")) != symbol
        }

    def new_symbol(self, name: str) -> Any:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return sympy.Symbol(name)

    def rational(self, expression: Any, where: str) -> Any:
        """A Pyomo expression as a ratio of polynomials with exact coefficients."""
        converted = sympy.sympify(self(expression))
        if converted.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
            raise InputError(f"{where} has a constant that is not finite.")
        converted = converted.replace(self._is_constant_power, self._evaluated)
        converted = converted.xreplace({number: exact(number) for number in converted.atoms(sympy.Float)})
        for part in sympy.preorder_traversal(converted):
            if part.is_Function or (part.is_Pow and not part.exp.is_Integer):
                raise InputError(
                    f"{where} has the term {part}, which is not polynomial. Write a root r as a variable "
                    "with an equation such as r**2 == x. Make any other such term a disturbance of its own, "
                    "or replace it with a polynomial fit."
                )
        return converted

    def function(self, node: Any, operands: list[Any]) -> Any:
        arguments = [sympy.sympify(operand) for operand in operands if not isinstance(operand, str)]
        if len(arguments) == len(operands) and all(
            part.free_symbols <= self.values.keys() for part in arguments
        ):
            return node._apply_operation([float(part.xreplace(self.values)) for part in arguments])
        return sympy.Function(node.getname())(*arguments)

    def _symbol(self, name: str, component: Any) -> Any:
        if id(component) not in self._symbols:
            self._symbols[id(component)] = self.new_symbol(name)
        return self._symbols[id(component)]

    def _is_constant_power(self, part: Any) -> bool:
        return bool(part.is_Pow and not part.exp.is_Integer and part.exp.free_symbols <= self.values.keys())

    def _evaluated(self, power: Any) -> Any:
        """A power with its exponent as a number, or the whole as one if it is a root of parameters."""
        power = power.base ** exact(power.exp.xreplace(self.values))
        is_root = not power.is_rational_function() or power.is_number
        return (
            exact(power.xreplace(self.values))
            if is_root and power.free_symbols <= self.values.keys()
            else power
        )


def exact(number: Any) -> Any:
    """The fraction that a float was most likely meant to be, such as 1/3 or 7/500."""
    value = float(number)
    simple = Fraction(value).limit_denominator(10_000)
    return sympy.Rational(simple if abs(simple - value) <= 4e-16 * abs(value) else f"{value:.15g}")


def _parameters(plant: NonlinearPlant, measurements: Iterable[Any]) -> dict[str, Any]:
    """The mutable Params that are not disturbances, apart from those in initial conditions alone."""
    parts: list[Any] = [*measurements]
    time = plant.time
    for row in plant.model.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
        timeless = all(split_time(variable, time)[1] is None for variable in identify_variables(row.expr))
        if timeless or split_time(row, time)[1] is not None or row.ctype is pyo.Objective:
            parts.append(row.expr)
    free = {id(x): x for part in parts for x in identify_variables(part, include_fixed=False)}
    parts += [bound for x in free.values() for bound in (x.lower, x.upper) if bound is not None]
    disturbances = {split_time(member, time)[0] for member in plant.disturbances.values()} | set(
        plant.disturbances
    )
    found = {
        split_time(parameter, time)[0]: parameter
        for part in parts
        if not is_number(part)
        for parameter in _mutable_in(part)
    }
    return {name: found[name] for name in sorted(found) if name not in disturbances}


def _mutable_in(part: Any) -> Sequence[Any]:
    leaves = identify_mutable_parameters(part)
    return [leaf for leaf in leaves if leaf.is_component_type() and leaf.is_parameter_type()]
