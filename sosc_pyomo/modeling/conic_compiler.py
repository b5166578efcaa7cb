"""Compile a convex Pyomo model to the conic standard form."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.param import Param
from pyomo.core.expr.visitor import identify_mutable_parameters, replace_expressions
from pyomo.repn import generate_standard_repn

from sosc_pyomo._clock import checkpoint
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.modeling.conic import (
    Array,
    Cone,
    ConeKind,
    ConicForm,
    Dependence,
    RowOrigin,
    pack,
    square_root,
)
from sosc_pyomo.modeling.problem import CONVEX_CLASSES, Problem, Row, is_convex, quadratic_form


def conic_form(model: BlockData | Problem, *, parameters: Iterable[Param] = ()) -> ConicForm:
    """The standard form of a model, or `Problem`, with linear, convex quadratic, cone and LMI parts.

    Parameters
    ----------
    model
        Its mutable Params and fixed variables count with their present values.
    parameters
        Mutable Params, scalar or indexed, that `ConicForm.at` can change without compiling again. They may
        enter linear rows, bounds and LMIs as added terms, and the objective as a variable could in a
        quadratic.

    Returns
    -------
    ConicForm
        The matrices that a `ConicSolver` takes.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var([0, 1], bounds=(0, 4))
    >>> m.enough = pyo.Constraint(expr=m.x[0] + m.x[1] >= 3)
    >>> m.objective = pyo.Objective(expr=m.x[0] + 2 * m.x[1])
    >>> sp.modeling.conic_form(m).A.shape
    (1, 2)
    """
    problem = model if isinstance(model, Problem) else Problem(model)
    if others := [*problem.foreign_components, *problem.sos_constraints]:
        raise InputError(f"The conic form has no place for {listing(part.name for part in others)}.")
    if problem.problem_class.removeprefix("MI") not in CONVEX_CLASSES:
        raise InputError(f"The conic form is for convex models, and this one is {problem.problem_class}.")
    members = [
        member
        for parameter in parameters
        for member in (parameter.values() if hasattr(parameter, "values") else [parameter])
    ]
    if not all(getattr(member, "ctype", None) is pyo.Param for member in members):
        raise InputError("parameters must be a list of Pyomo Params that were made with mutable=True.")
    if len(set(map(id, members))) < len(members):
        raise InputError("parameters lists a Param twice.")
    return _Compiler(problem, members).form()


class _Rows:
    """Rows s = constant + sum of value * x[column], which all lie in one cone."""

    def __init__(self, kind: ConeKind) -> None:
        self.kind = kind
        self.constant: Any = []
        self.row: Any = []
        self.column: Any = []
        self.value: Any = []
        self.origins: list[RowOrigin] = []

    def add(self, constant: float, columns: Sequence[int], values: Iterable[float]) -> None:
        self.row += [len(self.constant)] * len(columns)
        self.column += columns
        self.value += values
        self.constant.append(constant)


class _Compiler:
    """Each parameter is compiled as one more variable, and its column is split off at the end."""

    def __init__(self, problem: Problem, parameters: list[Any]) -> None:
        self.problem, self.parameters = problem, parameters
        self.stand_ins = {id(parameter): pyo.Var(name=parameter.name) for parameter in parameters}
        for stand_in in self.stand_ins.values():
            stand_in.construct()
        self.variables = self._variables()
        columns = [*self.variables, *self.stand_ins.values()]
        self.position = {id(variable): number for number, variable in enumerate(columns)}
        self.equalities, self.inequalities = _Rows("zero"), _Rows("nonnegative")
        self.groups = [self.equalities, self.inequalities]

    def form(self) -> ConicForm:
        from scipy import sparse

        for constraint in self.problem.rows:
            checkpoint()
            self._add(constraint)
        lower, upper = self._bounds()
        groups = [group for group in self.groups if len(group.constant)] or [self.equalities]
        starts = np.cumsum([0, *(len(group.constant) for group in groups)]).tolist()
        origins = [
            origin._replace(rows=slice(start + origin.rows.start, start + origin.rows.stop))
            for group, start in zip(groups, starts, strict=False)
            for origin in group.origins
        ]
        value = np.concatenate([group.value for group in groups], dtype=float)
        row = np.concatenate([np.add(group.row, start) for group, start in zip(groups, starts, strict=False)])
        column = np.concatenate([group.column for group in groups])
        places = row.astype(int), column.astype(int)
        A = sparse.csc_array((-value, places), shape=(starts[-1], len(self.position)))
        b = np.concatenate([group.constant for group in groups], dtype=float)
        P, q, offset = self._objective()
        if not all(np.isfinite(part).all() for part in (value, b, P.data, q, offset)):
            raise InputError("The model has a coefficient that is NaN or infinite.")

        dependence, n = None, len(self.variables)
        if self.parameters:
            p = np.array([pyo.value(parameter) for parameter in self.parameters], dtype=float)
            dependence = Dependence(p, -A[:, n:].tocsr(), P[:n, n:].tocsr(), q[n:] + P[n:, n:] @ p, P[n:, n:])
            offset += float(q[n:] @ p + p @ (dependence.curvature @ p) / 2)
            P, q, A, b = P[:n, :n], q[:n] + dependence.q @ p, A[:, :n], b + dependence.b @ p
        cones = tuple(Cone(group.kind, len(group.constant)) for group in groups if len(group.constant))
        integer = np.array([not variable.is_continuous() for variable in self.variables], dtype=bool)
        return ConicForm(
            P,
            q,
            offset,
            A,
            b,
            cones,
            lower,
            upper,
            integer,
            self.variables,
            self.problem.sense,
            origins,
            dependence,
        )

    def _variables(self) -> list[Any]:
        found = list(self.problem.variables)
        if self.parameters and self.problem.objective is not None:
            # A parameter that is zero now hides the variable that it multiplies.
            terms = self._terms(self.problem.objective.expr)
            found += [variable for pair in terms.quadratic_vars for variable in pair]
        stand_ins = set(map(id, self.stand_ins.values()))
        return list({id(variable): variable for variable in found if id(variable) not in stand_ins}.values())

    def _varies(self, *expressions: Any) -> bool:
        return bool(self.parameters) and any(
            id(parameter) in self.stand_ins
            for expression in expressions
            if expression is not None
            for parameter in identify_mutable_parameters(expression)
        )

    def _terms(self, expression: Any) -> Any:
        return generate_standard_repn(
            replace_expressions(expression, self.stand_ins) if self.parameters else expression
        )

    def _linear_terms(self, expression: Any, owner: Any) -> Any:
        terms = self._terms(expression)
        if not terms.is_linear():
            raise InputError(f"In {owner.name}, a parameter may only be an added term with a fixed factor.")
        return terms

    def _columns(self, variables: Iterable[Any]) -> list[int]:
        return [self.position[id(variable)] for variable in variables]

    def _add(self, row: Row) -> None:
        if row.terms is None:
            self._add_lmi(row)
        elif row.terms.quadratic_vars:
            self._add_quadratic(row)
        else:
            self._add_linear(row)

    def _add_side(self, rows: _Rows, sign: int, terms: Any, limit: float) -> None:
        values = [sign * coefficient for coefficient in terms.linear_coefs]
        rows.add(sign * (terms.constant - limit), self._columns(terms.linear_vars), values)

    def _add_linear(self, row: Row) -> None:
        lower, body, upper = row.constraint.to_bounded_expression()
        varies = self._varies(lower, body, upper)
        equal = row.constraint.equality or (row.lower == row.upper and not varies)
        rows = self.equalities if equal else self.inequalities
        for sign, limit, expression in [(1, row.lower, lower), (-1, row.upper, upper)][: 1 if equal else 2]:
            if limit is not None:
                place = len(rows.constant)
                rows.origins.append(RowOrigin(row.constraint, "linear", slice(place, place + 1), sign))
                if varies:
                    self._add_side(rows, sign, self._linear_terms(body - expression, row.constraint), 0.0)
                else:
                    self._add_side(rows, sign, row.terms, limit)

    def _bounds(self) -> tuple[Array, Array]:
        limits = np.array([variable.bounds for variable in self.variables], dtype=float).reshape(-1, 2)
        for number, variable in enumerate(self.variables if self.parameters else ()):
            for side, (sign, limit) in enumerate([(1, variable.lower), (-1, variable.upper)]):
                if self._varies(limit):
                    limits[number, side] = np.nan
                    self._add_side(
                        self.inequalities, sign, self._linear_terms(variable - limit, variable), 0.0
                    )
        limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
        return limits[:, 0].copy(), limits[:, 1].copy()

    def _add_quadratic(self, row: Row) -> None:
        if self._varies(row.constraint.expr):
            raise InputError(f"A parameter cannot be in the quadratic constraint {row.constraint.name}.")
        if row.lower is None and row.upper is None:
            return
        sign, limit = (1, row.upper) if row.upper is not None else (-1, row.lower)
        rows = _Rows("second_order")
        if is_convex(row.terms, sign):
            self._convex_rows(rows, row.terms, sign, sign * (limit - row.terms.constant))
        else:
            self._cone_rows(rows, row.terms, sign)
        rows.origins.append(RowOrigin(row.constraint, "quadratic", slice(0, len(rows.constant)), -sign))
        self.groups.append(rows)

    def _convex_rows(self, rows: _Rows, terms: Any, sign: int, room: float) -> None:
        """x' Q x + l' x <= room, with the square completed: |F x + g|^2 <= t for an affine t."""
        variables, Q = quadratic_form(terms)
        F, columns = square_root(sign * Q), self._columns(variables)
        linear = dict(zip(self._columns(terms.linear_vars), sign * np.array(terms.linear_coefs), strict=True))
        l = np.array([linear.pop(column, 0.0) for column in columns])
        g = F @ l / (2 * (F**2).sum(axis=1))
        rest = l - 2 * F.T @ g
        if not linear and abs(rest).max() <= 1e-12 * abs(l).max() and room + g @ g >= 0:
            rows.add(np.sqrt(room + g @ g), [], [])
        else:
            # |u|^2 <= t is |(t / c - c, 2 u)| <= t / c + c for any c > 0. With an open t, completing
            # the square could only add large terms that cancel.
            linear.update(zip(columns, l, strict=True))
            g, c = 0 * g, np.sqrt(max(abs(room), *map(abs, linear.values())))
            for shift in (c, -c):
                rows.add(
                    (room / c + shift) / 2, list(linear), [-value / (2 * c) for value in linear.values()]
                )
        for line, constant in zip(F, g, strict=True):
            rows.add(constant, [columns[k] for k in np.flatnonzero(line)], line[line != 0].tolist())

    def _cone_rows(self, rows: _Rows, terms: Any, sign: int) -> None:
        """A sum of squares <= a y z, which is |(sqrt(a) (y - z) / 2, ...)| <= sqrt(a) (y + z) / 2."""
        products = [
            (sign * c, pair) for c, pair in zip(terms.quadratic_coefs, terms.quadratic_vars, strict=True)
        ]
        weight, head = min(products, key=lambda product: product[0])
        half = np.sqrt(-weight) / 2
        rows.add(0.0, self._columns(head), [half, half])
        if head[0] is not head[1]:
            rows.add(0.0, self._columns(head), [half, -half])
        for weight, pair in products:
            if weight > 0:
                rows.add(0.0, self._columns(pair[:1]), [np.sqrt(weight)])

    def _add_lmi(self, row: Row) -> None:
        from scipy import sparse

        if self.parameters and self._varies(row.constraint.lower):
            raise InputError(f"A parameter cannot be the margin of {row.constraint.name}; add it as a term.")
        pencil, scalars = row.body.data, row.body.args
        i, j, term, value = pencil.entries
        rows = _Rows("semidefinite")
        rows.constant = pack(pencil.constant - (row.lower or 0.0) * np.eye(len(pencil.constant)))
        rows.row, rows.value = i * (i + 1) // 2 + j, np.where(i == j, value, np.sqrt(2) * value)
        size = len(rows.constant)
        if all(id(scalar) in self.position for scalar in scalars):
            rows.column = np.array(self._columns(scalars), dtype=int)[term]
        else:
            expanded = _Rows("zero")
            for scalar in scalars:
                self._add_side(expanded, 1, self._linear_terms(scalar, row.constraint), 0.0)
            by_scalar = sparse.csr_array((rows.value, (rows.row, term)), shape=(size, len(scalars)))
            shape = (len(scalars), len(self.position))
            product = (
                by_scalar @ sparse.csr_array((expanded.value, (expanded.row, expanded.column)), shape)
            ).tocoo()
            rows.constant = rows.constant + by_scalar @ np.array(expanded.constant)
            rows.row, rows.column, rows.value = product.row, product.col, product.data
        rows.origins.append(
            RowOrigin(row.constraint, "hermitian" if pencil.embedded else "symmetric", slice(0, size), 1)
        )
        self.groups.append(rows)

    def _objective(self) -> tuple[Any, Array, float]:
        from scipy import sparse

        problem, size = self.problem, len(self.position)
        terms = problem.objective_terms
        if problem.objective is not None and self._varies(problem.objective.expr):
            terms = self._terms(problem.objective.expr)
            if terms.nonlinear_expr is not None:
                raise InputError("The objective must be quadratic in its variables and parameters together.")
        q = np.zeros(size)
        q[self._columns(terms.linear_vars)] = terms.linear_coefs
        left, right = (self._columns(pair[side] for pair in terms.quadratic_vars) for side in (0, 1))
        values = problem.sense * np.array(2 * list(terms.quadratic_coefs), dtype=float)
        places = np.array([left + right, right + left], dtype=int)
        P = sparse.csc_array((values, (places[0], places[1])), shape=(size, size))
        return P, problem.sense * q, problem.sense * float(terms.constant)
