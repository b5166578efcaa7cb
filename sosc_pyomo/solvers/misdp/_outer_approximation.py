"""Outer approximation with conic certificates (Coey, Lubin and Vielma 2020).

Each vector z of a cone's dual gives a linear cut z' (b - A x) >= 0. A MILP over such cuts proposes
integers, and the conic solve at those integers returns the z that make the MILP exact there.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._progress import progress
from sosc_pyomo.modeling.conic import Array, Cone, pack, unpack
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.conic import ConicSolution, objective_scale
from sosc_pyomo.solvers.misdp._incumbent import Incumbent
from sosc_pyomo.solvers.run import solve_once

# How often the MILP may return to integers that the conic solver cannot decide.
_MOST_VISITS = 5
# A cut is added if the point breaks it by more than this.
_VIOLATED = 1e-9


def outer_approximation(incumbent: Incumbent, milp: SolverChoice) -> None:
    form, master = incumbent.form, _Master(incumbent)
    relaxed = incumbent.relax(form.lower, form.upper)
    if relaxed is None or relaxed.bound is None:
        if relaxed is None or relaxed.termination != "infeasible":
            incumbent.give_up_on(-math.inf, form.lower, form.upper)
        return
    incumbent.bound = relaxed.bound
    master.model.level.setlb(relaxed.bound / master.scale)
    master.learn_from(relaxed)
    visits: Counter[bytes] = Counter()
    with progress("Outer approximation") as update:
        while incumbent.bound < incumbent.cutoff and not incumbent.is_out_of_time:
            update(None, f"best {incumbent.value:.6g}, bound {incumbent.bound:.6g}")
            options = incumbent.remaining
            outcome = solve_once(
                Problem(master.model), milp, replace(options, gap=options.gap / 4, _needs="point")
            )[1]
            if outcome.termination == "cancelled":
                raise KeyboardInterrupt
            if outcome.bound is not None or outcome.termination == "infeasible":
                incumbent.bound = max(
                    incumbent.bound, math.inf if outcome.bound is None else outcome.bound * master.scale
                )
            if outcome.values is None or incumbent.bound >= incumbent.cutoff:
                return
            values = pyo.ComponentMap(outcome.values)
            x = np.clip([values.get(variable, 0.0) for variable in master.x], form.lower, form.upper)
            visits[key := (x[form.integer] + 0.0).tobytes()] += 1
            master.separate(x)
            solution = incumbent.try_integers(x) if visits[key] == 1 else None
            if solution is not None:
                master.learn_from(solution)
            is_decided = solution is not None and (
                solution.x is None or (solution.bound or -math.inf) >= incumbent.cutoff
            )
            if not is_decided and visits[key] >= _MOST_VISITS:
                incumbent.give_up_on(incumbent.bound, *incumbent.fixing(x))
                if not master.exclude(x):
                    return
            elif is_decided:
                master.exclude(x)


class _Master:
    """The MILP: the form's linear rows, and cuts for its cones and its quadratic objective."""

    def __init__(self, incumbent: Incumbent) -> None:
        self.form = form = incumbent.form
        self.scale, self.A = objective_scale(form), form.A.tocsr()
        self.model = model = pyo.ConcreteModel()
        model.x = pyo.Var(range(len(form.q)))
        self.x = list(model.x.values())
        for variable, lower, upper, integer in zip(self.x, form.lower, form.upper, form.integer, strict=True):
            variable.bounds = float(lower), float(upper)
            variable.domain = pyo.Integers if integer else pyo.Reals
        model.level = pyo.Var()
        model.objective = pyo.Objective(expr=model.level)
        model.rows = pyo.ConstraintList()
        self._add_tangent(np.zeros(len(form.q)))
        for cone, rows in form.cone_rows():
            if cone.kind in ("zero", "nonnegative"):
                vectors = np.eye(cone.size)
            elif cone.kind == "semidefinite":
                vectors = np.array([pack(np.diag(axis)) for axis in np.eye(cone.order)])
            else:
                vectors = np.eye(1, cone.size)
            for z in vectors:
                self._add_cut(rows, z, is_equality=cone.kind == "zero")

    def learn_from(self, solution: ConicSolution) -> None:
        if solution.x is not None and self.form.P.nnz:
            self._add_tangent(solution.x)
        for cone, rows in self.form.cone_rows() if solution.z is not None else ():
            for z in _extreme_parts(cone, np.asarray(solution.z)[rows]):
                self._add_cut(rows, z)

    def separate(self, x: Array) -> None:
        """Cut off a point that is outside a cone: the nearest point of the dual cone to -s does that."""
        slack = self.form.b - self.A @ x
        if self.form.P.nnz:
            self._add_tangent(x)
        for cone, rows in self.form.cone_rows():
            for z in _extreme_parts(cone, -slack[rows]):
                if z @ slack[rows] < -_VIOLATED:
                    self._add_cut(rows, z)

    def exclude(self, x: Array) -> bool:
        """Rule out these integers, which a linear row can do only if each is at one of its bounds."""
        form, terms = self.form, []
        for k in np.flatnonzero(form.integer):
            if x[k] not in (form.lower[k], form.upper[k]):
                return False
            terms.append(self.x[k] - x[k] if x[k] == form.lower[k] else x[k] - self.x[k])
        self.model.rows.add(sum(terms) >= 1)
        return True

    def _add_tangent(self, x: Array) -> None:
        slope = self.form.P @ x + self.form.q
        constant = self.form.objective(x) - float(slope @ x)
        self.model.rows.add(self.model.level >= constant / self.scale + self._linear(slope / self.scale))

    def _add_cut(self, rows: slice, z: Array, *, is_equality: bool = False) -> None:
        slope, limit = z @ self.A[rows], float(z @ self.form.b[rows])
        if size := float(np.abs(slope).max()):
            self.model.rows.add(
                (limit / size if is_equality else None, self._linear(slope / size), limit / size)
            )

    def _linear(self, slope: Array) -> Any:
        return pyo.quicksum(float(slope[k]) * self.x[k] for k in np.flatnonzero(np.abs(slope) > 1e-9))


def _extreme_parts(cone: Cone, z: Array) -> Iterator[Array]:
    """The extreme rays of a second-order or semidefinite cone that make up z's part within it."""
    if cone.kind == "semidefinite":
        values, vectors = np.linalg.eigh(unpack(z))
        yield from (
            pack(np.outer(vector, vector)) for vector in vectors.T[values > 1e-7 * np.abs(values).max()]
        )
    elif cone.kind == "second_order" and (length := np.linalg.norm(z[1:])) > 1e-12:
        yield np.concatenate([[1.0], z[1:] / length])
