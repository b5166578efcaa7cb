"""A pyomo.dae model as dx/dt = F(x) + G(x) u, and its Lie brackets (Jaschke 2011, (8.12) to (8.15))."""

from typing import Any

import sympy
from pyomo.core.expr import identify_variables

from sosc_pyomo.design.invariants.symbolic import SymbolicPlant
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.plants.time_domain import split_time


class AffineDynamics:
    """The `states`, the `inputs` by name, and the rates and algebraic variables made `explicit` in them.

    `input_rates` are the inputs' time derivatives that the brackets so far have needed.
    """

    def __init__(self, plant: SymbolicPlant) -> None:
        self._plant = plant
        if not plant.rates:
            raise InputError("The model has no DerivativeVar. For a steady state, use sp.invariants.")
        if not plant.model.inputs:
            raise InputError("The plant names no inputs. Give the Vars that are manipulated over time.")
        if missing := [state for state in plant.rates if state not in plant.x]:
            raise InputError(
                f"The state {listing(missing)} affects nothing, or is fixed. Remove it, or unfix it."
            )
        self.inputs = {name: plant.x[own] for name, own in plant.model.inputs.items()}
        self.states = [plant.x[state] for state in plant.rates]
        plant.components |= {u.name: (plant.plant.inputs or {})[name] for name, u in self.inputs.items()}
        self.input_rates: list[Any] = []
        self._rate_of: dict[Any, Any] = {}
        self.explicit = self._solved()
        self._flow = sympy.Matrix([self.explicit[rate] for rate in plant.rates.values()])
        controls = set(self.inputs.values())
        for state, rate in zip(plant.rates, self._flow, strict=True):
            if curved := [u for u in controls if sympy.cancel(rate.diff(u)).free_symbols & controls]:
                raise InputError(
                    f"The rate of {state} is not affine in {listing(curved)}, so there is no singular arc: "
                    "the best input then depends on the adjoints."
                )
        self._require_final_cost()

    def brackets(self, name: str) -> Any:
        """The matrix [A0, ..., A(n-1)] of an input: the k-th derivative of dH/du is the adjoint times Ak."""
        flow, states = self._flow, sympy.Matrix(self.states)
        columns, jacobian = [flow.diff(self.inputs[name]).applyfunc(sympy.cancel)], flow.jacobian(states)
        for _ in self.states[1:]:
            last = columns[-1]
            bracket = last.jacobian(states) * flow - jacobian * last
            for u in [*self.inputs.values(), *self.input_rates]:
                if u in last.free_symbols:
                    bracket += last.diff(u) * self._rate(u)
            columns.append(bracket.applyfunc(sympy.cancel))
        return sympy.Matrix.hstack(*columns)

    def _rate(self, u: Any) -> Any:
        if u not in self._rate_of:
            self._rate_of[u] = self._plant.new_symbol(f"d_{u.name}")
            self.input_rates.append(self._rate_of[u])
        return self._rate_of[u]

    def _solved(self) -> dict[Any, Any]:
        plant = self._plant
        algebraic = [x for x in plant.x.values() if x not in self.states and x not in self.inputs.values()]
        wanted = [*plant.rates.values(), *algebraic]
        if len(plant.equations) != len(wanted):
            raise InputError(
                f"The model has {len(plant.equations)} equation(s) at each time, but needs one for each of "
                f"{listing(wanted, 12)}. Name every manipulated variable in inputs."
            )
        solutions = sympy.solve(plant.equations, wanted, dict=True, simplify=False, check=False)
        if len(solutions) != 1 or set(solutions[0]) != set(wanted):
            raise InputError(
                f"The equations do not give {listing(wanted, 12)} as one rational function each of the "
                "states and the inputs. Write the algebraic variables explicitly."
            )
        return {symbol: solutions[0][symbol] for symbol in wanted}

    def _require_final_cost(self) -> None:
        objective: Any = Problem(self._plant.plant.model).objective
        domain = self._plant.plant.time
        inputs = self._plant.model.inputs.values()
        for variable in identify_variables(objective.expr, include_fixed=False):
            name, time = split_time(variable, domain)
            if name in inputs or time not in (None, domain.last()):
                raise InputError(
                    f"The objective depends on {variable.name}, and must depend on the final state alone. "
                    "Make a running cost a state of its own, and put its final value in the objective."
                )
