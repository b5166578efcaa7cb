"""The user's model as one flat steady-state problem, in new variables that can be changed freely."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.PyomoModel import ConcreteModel
from pyomo.core.expr import identify_variables

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.modeling.expressions import Rewriter, is_number, value_of
from sosc_pyomo.modeling.package_bounds import FLOOR, in_property_package, package_bounds
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.plants.time_domain import find_time, require_discretized, split_time

# A limit on constants alone is kept if it is passed by no more than this.
_KEPT = 1e-8


def steady_state(plant: NonlinearPlant) -> ConcreteModel:
    """A plant's economic optimization at steady state.

    A new model: minimize cost(x, d) subject to equations(x, d) = 0, limits(x, d) <= 0 and bounds on x.

    Each component is indexed by the names in the user's model: the Var `x`, the mutable Param `d`, the
    Constraints `equations` and `limits`, and the Expressions `y` of measurements and `z` of outputs.
    `cost` is `sense` times the user's objective. `inputs` maps each input to its index in `x`, and `declared`
    lists the indices of `x` in the order of the user's declarations.

    A model with a time is read at its last one, with the mutable Param `rate[state]`, which is zero, in
    place of each time derivative. Initial conditions and the discretization in time are left out.

    A property package's lower bound of 1e-8 or less becomes zero: it is there to keep a solver away from
    zero, and the equations often give a trace below it.

    Parameters
    ----------
    plant
        The nonlinear model.

    Returns
    -------
    pyomo.environ.ConcreteModel
        A new model, with an objective. The plant's own is not changed.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("evaporator", sp.NonlinearPlant)
    >>> m = sp.formulations.nonlinear.steady_state(plant)
    >>> round(sp.solve(m).objective, 2)
    -582.23
    """
    return SteadyStateView(plant).model


def all_rows(steady: Any) -> list[Any]:
    """The left sides of the equations (= 0), then of the limits, lower bounds and upper bounds (<= 0)."""
    rows = [row.body for row in (*steady.equations.values(), *steady.limits.values())]
    rows += [x.lb - x for x in steady.x.values() if x.has_lb()]
    return rows + [x - x.ub for x in steady.x.values() if x.has_ub()]


class SteadyStateView:
    """`model` is the `steady_state` of a plant. `variables` and `constraints` are the user's own, by name.

    `package_bounds` has (variable, "lower" or "upper") for each bound that a property package set. `on_time`
    says how its ContinuousSets were read, if it has any, and `is_guess` whether the user left that open.
    """

    def __init__(self, plant: NonlinearPlant) -> None:
        problem = _algebraic(Problem(require_kind(plant, NonlinearPlant).model))
        if problem.objective is None:
            raise InputError("The model has no active objective. Add the cost of operation as an Objective.")
        self.objective = problem.objective
        self.time, self.is_guess = find_time(plant.model, plant._time)
        require_discretized(plant.model, self.time)
        self._end = None if self.time is None else self.time.last()
        declared = list(plant.model.component_data_objects(pyo.Var))
        self._latest: dict[str, Any] = {}
        self._earlier: dict[str, list[Any]] = {}
        if self.time is not None:
            timed = [(*self._split(variable), variable) for variable in declared]
            for name, time, variable in sorted(
                (each for each in timed if each[1] is not None), key=lambda each: -(each[1] or 0)
            ):
                if time == self._end:
                    self._latest[name] = variable
                else:
                    self._earlier.setdefault(name, []).append(variable)
        self._inputs = {self._split(member)[0]: name for name, member in (plant.inputs or {}).items()}
        self.disturbances = {self._split(member)[0]: name for name, member in plant.disturbances.items()}
        self._unused = dict.fromkeys(plant.disturbances)
        self.variables: dict[str, Any] = {}
        self.constraints: dict[str, Any] = {}
        self._limits_seen: set[str] = set()
        self._rewrite = Rewriter(self._stand_in)

        m = self.model = pyo.ConcreteModel()
        m.x = pyo.Var(pyo.Any, dense=False)
        m.d = pyo.Param(pyo.Any, mutable=True, within=pyo.Reals)
        m.rate = pyo.Param(pyo.Any, mutable=True, within=pyo.Reals)
        m.equations, m.limits = pyo.Constraint(pyo.Any), pyo.Constraint(pyo.Any)
        m.y, m.z = pyo.Expression(pyo.Any), pyo.Expression(pyo.Any)
        m.sense = problem.sense
        m.inputs = None if plant.inputs is None else {name: own for own, name in self._inputs.items()}
        for name, member in plant.disturbances.items():
            m.d[name] = value_of(member)

        dropped = []
        rows = [(*self._split(constraint), constraint) for constraint in problem.constraints]
        times: dict[str, list[Any]] = {}
        for name, time, _ in rows:
            times.setdefault(name, []).append(time)
        for name, time, constraint in rows:
            if self._holds_at_steady_state(constraint, time, times[name]):
                self.constraints[name] = constraint
                self._add_row(name, *map(self._rewrite, constraint.to_bounded_expression()))
            elif constraint.equality and not self._is_time_step(constraint):
                dropped.append((name, constraint))
        m.cost = pyo.Objective(expr=problem.sense * self._rewrite(problem.objective.expr))
        if idle := [name for own, name in self._inputs.items() if own not in m.x]:
            raise InputError(f"The input {listing(idle)} occurs in no active constraint or objective.")
        determined = len(self.variables)
        for name, expression in plant.measurements.items():
            m.y[name] = self._rewrite(expression)
        for name, expression in (plant.outputs or {}).items():
            m.z[name] = self._rewrite(expression)
        if loose := list(self.variables)[determined:]:
            way_out = (
                "It only integrates, so write its controller into the model."
                if loose[0] in m.rate
                else "Add its equation."
            )
            raise InputError(
                f"{listing(loose)} is measured, but occurs in no active constraint or objective at steady "
                f"state, so nothing determines it. {way_out}"
            )
        for name, variable in self.variables.items():
            self._add_bounds(name, variable)
        self.package_bounds = package_bounds(declared, self.variables)
        rank = {id(variable): k for k, variable in enumerate(declared)}
        m.declared = sorted(self.variables, key=lambda name: rank.get(id(self.variables[name]), -1))
        self.on_time = self._on_time(declared, dropped) if self.is_guess or self.time is not None else ""
        if self._unused:
            raise InputError(
                f"The disturbance {listing(self._unused)} occurs nowhere in the model. Write the equations "
                "with the component itself, not with its value."
            )

    def _split(self, member: Any) -> tuple[str, float | None]:
        return split_time(member, self.time)

    def _on_time(self, declared: list[Any], dropped: list[tuple[str, Any]]) -> str:
        """What was made of the model's ContinuousSets, and how to say otherwise."""
        if self.time is None:
            return (
                "No ContinuousSet is read as time, so the model is solved as it stands. If one is time, give "
                "it as time=; time=None confirms this reading."
            )
        states = (
            variable for variable in declared if variable.fixed and self._split(variable)[1] is not None
        )
        conditions = [
            x.name for x in states if self._split(x)[0] in self.variables.keys() & self.model.rate.keys()
        ]
        conditions += [row.name for name, row in dropped if name not in self.constraints]
        left_out = (
            f", and the initial conditions ({listing(conditions, 6)}) are dropped" if conditions else ""
        )
        confirm = f"; time=model.{self.time.name} confirms this reading" if self.is_guess else ""
        return (
            f"{self.time.name} is read as time: its derivatives are set to zero{left_out}. If it is a "
            f"length, or the model is a batch, give time=None{confirm}."
        )

    def _is_time_step(self, constraint: Any) -> bool:
        """Whether pyomo.dae added this equation when it discretized time."""
        name = constraint.parent_component().local_name
        if name.endswith("_disc_eq"):
            derivative = constraint.parent_block().component(name.removesuffix("_disc_eq"))
            return self._is_time_derivative(derivative)
        return bool(name.endswith(f"_{self.time.local_name}_cont_eq"))

    def _is_time_derivative(self, component: Any) -> bool:
        is_derivative = hasattr(component, "get_state_var")
        return is_derivative and any(over is self.time for over in component.get_continuousset_list())

    def _holds_at_steady_state(self, constraint: Any, time: float | None, written_at: list[Any]) -> bool:
        if self._end is None:
            return True
        if time is not None:
            # An equation at one earlier time alone is an initial condition.
            is_lasting = time == self._end or len(written_at) > 1 or not constraint.equality
            return time == max(written_at) and is_lasting and not self._is_time_step(constraint)
        times = {self._split(variable)[1] for variable in identify_variables(constraint.expr)} - {None}
        if constraint.equality or not times:
            return times <= {self._end}
        # A limit holds at whatever time it is written, but counts once if it is written at several.
        text = ", ".join(str(self._rewrite(part)) for part in constraint.to_bounded_expression())
        is_new = len(times) == 1 and text not in self._limits_seen
        self._limits_seen.add(text)
        return is_new

    def _stand_in(self, member: Any) -> Any:
        """What takes the place of a Var, Param or unit of the user's model."""
        m = self.model
        if not member.is_component_type():
            return value_of(member)
        name = self._split(member)[0]
        if name in self.disturbances:
            self._unused.pop(self.disturbances[name], None)
            return m.d[self.disturbances[name]]
        if not member.is_variable_type():
            return value_of(member)
        if self._is_time_derivative(derivative := member.parent_component()):
            if len(derivative.get_continuousset_list()) > 1:
                raise InputError(f"{name} is a higher derivative. Write it as first-order equations.")
            state = self._split(derivative.get_state_var()[member.index()])[0]
            m.rate[state] = 0.0
            return m.rate[state]
        variable = self._latest.get(name, member)
        if variable.fixed and name not in self._inputs:
            return value_of(variable)
        if not variable.is_continuous():
            raise InputError(f"{name} is an integer variable, which has no derivative. Fix it.")
        if name not in m.x:
            m.x[name].set_value(variable.value, skip_validation=True)
            self.variables[name] = variable
        return m.x[name]

    def _add_row(self, name: str, lower: Any, body: Any, upper: Any) -> None:
        m = self.model
        is_equation = lower is upper or (is_number(lower) and is_number(upper) and lower == upper)
        sides = {}
        if lower is not None and not (is_number(lower) and lower == -float("inf")):
            sides["lower"] = lower - body
        if upper is not None and not (is_number(upper) and upper == float("inf")):
            sides["upper"] = body - upper
        if is_number(body) or not body.is_potentially_variable():
            if is_equation and not all(map(is_number, sides.values())):
                raise InputError(
                    f"{name} has no free variable, so it cannot hold when a disturbance or a state moves. "
                    "Deactivate it, or unfix a variable in it."
                )
            if not all(pyo.value(excess) <= _KEPT for excess in sides.values()):
                raise InputError(f"{name} does not hold, and has no free variable. Unfix one in it.")
        elif is_equation and sides:
            m.equations[name] = sides["upper"] == 0
        else:
            for side, excess in sides.items():
                m.limits[name if len(sides) == 1 else f"{name} ({side})"] = excess <= 0

    def _add_bounds(self, name: str, source: Any) -> None:
        """A bound that moves with a disturbance becomes a limit, so that it is differentiated too."""
        # A bound holds at whatever time it is written; the latest counts.
        earlier = (x for x in self._earlier.get(name, ()) if not x.fixed and x.lb != x.ub)
        candidates = [source, *earlier]
        least = next((x.lower for x in candidates if x.lower is not None), None)
        most = next((x.upper for x in candidates if x.upper is not None), None)
        variable, lower, upper = self.model.x[name], *map(self._rewrite, (least, most))
        if lower is not None and upper is not None:
            if is_number(lower) and is_number(upper) and lower > upper:
                raise InputError(f"The bounds of {name} cross: {lower:g} is above {upper:g}.")
            if lower is upper or (is_number(lower) and is_number(upper) and lower == upper):
                self._add_row(f"{name} == {most}", lower, variable, upper)
                return
        if is_number(lower):
            is_floor = lower is not None and 0 < lower <= FLOOR and in_property_package(source)
            variable.setlb(0.0 if is_floor else lower)
        else:
            self._add_row(f"{name} >= {least}", lower, variable, None)
        if is_number(upper):
            variable.setub(upper)
        else:
            self._add_row(f"{name} <= {most}", None, variable, upper)


def _algebraic(problem: Problem) -> Problem:
    foreign = [*problem.sos_constraints, *problem.foreign_components]
    if foreign := [part.name for part in foreign if part.ctype.__name__ != "Integral"]:
        raise InputError(
            f"{listing(foreign)} is not an algebraic constraint. Apply its Pyomo transformation and fix any "
            "integer variables, or deactivate it."
        )
    return problem
