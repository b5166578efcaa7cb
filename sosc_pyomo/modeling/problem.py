"""Read a Pyomo model once, and say what class of problem it is."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from time import thread_time
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.repn import generate_standard_repn

from sosc_pyomo._clock import checkpoint, require_seconds
from sosc_pyomo.errors import InputError
from sosc_pyomo.modeling.conic_scaling import objective_unit
from sosc_pyomo.modeling.structured_expression import StructuredExpression
from sosc_pyomo.modeling.values import set_values, values_restored

# Each class contains those before it; "QCQP" is any quadratic problem, convex or not.
CONTINUOUS_CLASSES = ("LP", "QP", "SOCP", "SDP", "QCQP", "NLP")
PROBLEM_CLASSES = (*CONTINUOUS_CLASSES, *(f"MI{name}" for name in CONTINUOUS_CLASSES), "INFORMATION")
CONVEX_CLASSES = frozenset(CONTINUOUS_CLASSES[:4])
# The classes that ordinary Pyomo expressions can state.
ALGEBRAIC_CLASSES = frozenset(PROBLEM_CLASSES) - {"SDP", "MISDP", "INFORMATION"}
_UNDERSTOOD = {pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.Suffix}
# A form is not convex if an eigenvalue is below minus this share of the largest.
_INDEFINITE = 1e-12
_FEW_PRODUCTS = 500


@dataclass(frozen=True)
class Row:
    """An active constraint. `terms` is Pyomo's standard form of its body, or None if that is structured."""

    constraint: Any
    lower: float | None
    body: Any
    upper: float | None
    terms: Any

    @cached_property
    def problem_class(self) -> str:
        if self.terms is None:
            if self.body.problem_class == "SDP" and (self.upper is not None or self.lower is None):
                raise InputError(
                    f"In {self.constraint.name}, a smallest eigenvalue needs a lower limit only."
                )
            return str(self.body.problem_class)
        if self.terms.nonlinear_expr is not None:
            return "NLP"
        if not self.terms.quadratic_vars:
            return "LP"
        if self.lower is not None and self.upper is not None:
            return "QCQP"
        sign, limit = (1, self.upper) if self.upper is not None else (-1, self.lower)
        is_cone = not self.terms.linear_vars and self.terms.constant == limit and _is_cone(self.terms, sign)
        return "SOCP" if is_cone or is_convex(self.terms, sign) else "QCQP"


class Problem:
    """The active parts of a model, as they are now. Each is read when it is first asked for.

    Parameters
    ----------
    model
        A Pyomo model or block.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var([0, 1], bounds=(0, 4))
    >>> m.enough = pyo.Constraint(expr=m.x[0] + m.x[1] >= 3)
    >>> m.objective = pyo.Objective(expr=m.x[0] + 2 * m.x[1])
    >>> sp.solvers.Problem(m).problem_class
    'LP'
    """

    def __init__(self, model: BlockData) -> None:
        if not hasattr(model, "component_data_objects") or not model.is_constructed():
            raise InputError(f"Expected a Pyomo ConcreteModel or Block, not {type(model).__name__}.")
        self.model = model
        self.blocks = list(model.block_data_objects(active=True))
        self._components = [
            component for block in self.blocks for component in block.component_map(active=True).values()
        ]
        objectives = self.active(pyo.Objective)
        if len(objectives) > 1:
            names = ", ".join(objective.name for objective in objectives)
            raise InputError(f"The model has several active objectives ({names}). Deactivate all but one.")
        self.objective = objectives[0] if objectives else None
        self.sense = 1 if self.objective is None else int(self.objective.sense)
        self.constraints = self.active(pyo.Constraint)
        self.sos_constraints = self.active(pyo.SOSConstraint)
        self._rows: dict[int, Row] = {}
        self._reading_seconds = 0.0

    def active(self, ctype: Any) -> list[Any]:
        """The model's active components of one type.

        Parameters
        ----------
        ctype
            A type of component, such as `pyo.Constraint`.

        Returns
        -------
        list
            Their members, one by one.
        """
        return [
            data
            for component in self._components
            if component.ctype is ctype
            for data in component.values()
            if data.active
        ]

    @cached_property
    def foreign_components(self) -> list[Any]:
        """Active components, such as disjunctions, that a solver would skip unless they are transformed."""
        return [
            component
            for component in self._components
            if hasattr(component, "deactivate") and component.ctype not in _UNDERSTOOD
        ]

    @cached_property
    def rows(self) -> list[Row]:
        """Each active constraint, with its terms and sides."""
        started, rows = thread_time(), []
        for constraint in self.constraints:
            checkpoint()
            rows.append(self._row(constraint))
        self._reading_seconds = thread_time() - started
        return rows

    def _row(self, constraint: Any) -> Row:
        if (row := self._rows.get(id(constraint))) is None:
            row = self._rows[id(constraint)] = read_row(constraint)
        return row

    @cached_property
    def objective_terms(self) -> Any:
        """The objective as a Pyomo standard representation, or None."""
        return generate_standard_repn(0 if self.objective is None else self.objective.expr)

    @cached_property
    def _costs(self) -> Any:
        """The sizes of the objective's linear coefficients and of its squares, or else of its products."""
        terms = self.objective_terms
        pairs = list(zip(terms.quadratic_coefs, terms.quadratic_vars, strict=True))
        quadratic = [c for c, (x, y) in pairs if x is y] or [c for c, _ in pairs]
        sizes = np.abs(np.array([*terms.linear_coefs, *quadratic], dtype=float))
        return sizes[sizes > 0]

    @property
    def objective_size(self) -> float:
        """The objective's largest coefficient."""
        return float(self._costs.max(initial=0.0))

    @property
    def _least_cost(self) -> float:
        return float(self._costs.min()) if len(self._costs) else 0.0

    def _objective_unit(self) -> float:
        return 1.0 if self.objective_terms.nonlinear_expr is not None else objective_unit(self._costs)

    def _objective_rounding(self, value: float, terms: float) -> float:
        """A gap that counts as none: rounding in `terms`, or at a value of zero, 1e-9 of the least cost."""
        zero = 1e-9 * (self._least_cost or float(self.objective_terms.nonlinear_expr is not None))
        zero = zero * self._data_size if abs(value) <= zero else 0.0
        return zero + 1e-13 * (terms + abs(float(self.objective_terms.constant)))

    @cached_property
    def _data_size(self) -> float:
        """1, unless every right-hand side and bound says that the variables are smaller."""
        sizes = [abs(bound) for variable in self.variables for bound in variable.bounds if bound]
        for row in self.rows:
            if row.terms is not None and (largest := max(map(abs, row.terms.linear_coefs), default=0.0)):
                limits = (limit for limit in (row.lower, row.upper) if limit is not None)
                sizes += [abs(limit - row.terms.constant) / largest for limit in limits]
        return min(max(sizes, default=0.0), 1.0) or 1.0

    def objective_at(self, values: Sequence[tuple[Any, float]]) -> float:
        """The objective at these values, which are not left in the model.

        Parameters
        ----------
        values
            Pairs of a variable and a value.

        Returns
        -------
        float
            With the model's own sign.
        """
        with values_restored(variable for variable, _ in values):
            set_values(values)
            return 0.0 if self.objective is None else float(pyo.value(self.objective))

    @cached_property
    def wants_duals(self) -> bool:
        """Whether the model has a suffix for duals or reduced costs. Set it to ask for them anyway."""
        return any(self._import_suffix(name) is not None for name in ("dual", "rc"))

    def _import_suffix(self, name: str) -> Any:
        suffix = self.model.component(name)
        return suffix if isinstance(suffix, pyo.Suffix) and suffix.import_enabled() else None

    @cached_property
    def variables(self) -> list[Any]:
        """The unfixed variables that occur in the objective or a constraint."""
        found = [*_variables_in(self.objective_terms)]
        for row in self.rows:
            found += _variables_under(row) if row.terms is None else _variables_in(row.terms)
        for constraint in self.sos_constraints:
            found += constraint.get_variables()
        return list({id(variable): variable for variable in found if not variable.fixed}.values())

    @cached_property
    def problem_class(self) -> str:
        """One of `PROBLEM_CLASSES`."""
        structured = (getattr(constraint.body, "problem_class", None) for constraint in self.constraints)
        if "INFORMATION" in structured:
            return "INFORMATION"
        classes = {self._objective_class(), *(row.problem_class for row in self.rows)}
        name = max(classes, key=CONTINUOUS_CLASSES.index)
        if name != "SDP" and "SDP" in classes:
            raise InputError("The model has both LMIs and nonconvex terms, which no solver takes together.")
        discrete = self.sos_constraints or not all(variable.is_continuous() for variable in self.variables)
        return f"MI{name}" if discrete else name

    def _objective_class(self) -> str:
        terms = self.objective_terms
        if terms.nonlinear_expr is not None:
            return "NLP"
        if not terms.quadratic_vars:
            return "LP"
        return "QP" if is_convex(terms, self.sense) else "QCQP"


def read_row(constraint: Any) -> Row:
    lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    terms = None if isinstance(body, StructuredExpression) else generate_standard_repn(body)
    return Row(constraint, lower, body, upper, terms)


def _products(terms: Any) -> tuple[list[Any], Any, Any]:
    """The variables of the quadratic terms, and the places of each term's two factors among them."""
    variables = list({id(variable): variable for pair in terms.quadratic_vars for variable in pair}.values())
    position = {id(variable): number for number, variable in enumerate(variables)}
    places = np.array([(position[id(left)], position[id(right)]) for left, right in terms.quadratic_vars])
    return variables, places[:, 0], places[:, 1]


def quadratic_form(terms: Any) -> tuple[list[Any], Any]:
    """The variables x of the quadratic terms, and the symmetric Q with which those are x' Q x."""
    variables, left, right = _products(terms)
    Q = np.zeros((len(variables), len(variables)))
    np.add.at(Q, (left, right), np.array(terms.quadratic_coefs, dtype=float))
    return variables, (Q + Q.T) / 2


def is_convex(terms: Any, sign: int) -> bool:
    """Whether `sign` times the quadratic terms is convex."""
    if all(left is right for left, right in terms.quadratic_vars):
        return all(sign * coefficient >= 0 for coefficient in terms.quadratic_coefs)
    eigenvalues = sign * np.concatenate([np.linalg.eigvalsh(Q).ravel() for Q in _diagonal_blocks(terms)])
    return bool(eigenvalues.min() >= -_INDEFINITE * abs(eigenvalues).max())


def _diagonal_blocks(terms: Any) -> Iterator[Any]:
    """Q in its independent parts, such as the stages of a long horizon."""
    if len(terms.quadratic_vars) <= _FEW_PRODUCTS:
        yield quadratic_form(terms)[1]
        return
    from scipy import sparse

    variables, left, right = _products(terms)
    Q = sparse.csr_array((np.array(terms.quadratic_coefs, float) / 2, (left, right)), (len(variables),) * 2)
    Q, part = Q + Q.T, sparse.csgraph.connected_components(Q, directed=False)[1]
    sizes = np.bincount(part)
    yield Q.diagonal()[sizes[part] == 1, None, None]
    for number in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(part == number)
        require_seconds(1e-10 * len(members) ** 3, "The test for convexity")
        yield Q[members][:, members].toarray()


def _is_cone(terms: Any, sign: int) -> bool:
    """Whether the terms are a sum of squares less one product, or square, of nonnegative variables."""
    signed = list(zip(terms.quadratic_vars, terms.quadratic_coefs, strict=True))
    heads = [pair for pair, coefficient in signed if sign * coefficient < 0]
    return (
        len(heads) == 1
        and all(variable.lb is not None and variable.lb >= 0 for variable in heads[0])
        and all(left is right for (left, right), coefficient in signed if sign * coefficient > 0)
    )


def _variables_in(terms: Any) -> Iterator[Any]:
    yield from terms.linear_vars
    for pair in terms.quadratic_vars:
        yield from pair
    yield from terms.nonlinear_vars


def _variables_under(row: Row) -> Iterator[Any]:
    """The variables of a structured body, whose arguments are variables or linear expressions."""
    for argument in row.body.args:
        if hasattr(argument, "is_variable_type") and argument.is_variable_type():
            yield argument
            continue
        terms = generate_standard_repn(argument, compute_values=False, quadratic=False)
        if not terms.is_linear():
            raise InputError(f"{row.constraint.name} must be affine in its variables, but holds {argument}.")
        yield from terms.linear_vars
