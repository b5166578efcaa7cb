"""SciPy's `milp` as a solver of linear models, with or without integers."""

import numpy as np
from scipy import optimize

from sosc_pyomo.solvers import ConicSolution, ConicSolver, register_solver


@register_solver
class ScipyMilp(ConicSolver):
    name, accepts = "scipy", frozenset({"LP", "MILP"})

    def optimize(self, form, options):
        # A linear model has two kinds of rows: A x = b in the zero cone, and A x <= b.
        lower = np.full(len(form.b), -np.inf)
        for cone, rows in form.cone_rows():
            if cone.kind == "zero":
                lower[rows] = form.b[rows]
        settings = {"time_limit": options.time_limit, "mip_rel_gap": options.gap / 2, "disp": options.tee}
        found = optimize.milp(
            form.q,
            constraints=optimize.LinearConstraint(form.A, lower, form.b),
            bounds=optimize.Bounds(form.lower, form.upper),
            integrality=form.integer,
            options={**settings, **options.native},
        )
        termination = {0: "solved", 1: "limit", 2: "infeasible"}.get(found.status)
        if termination is None:
            raise self.failure(found.message, unbounded=found.status == 3)
        bound = found.mip_dual_bound if form.integer.any() else found.fun if found.success else None
        return ConicSolution(termination, found.x, bound=None if bound is None else bound + form.offset)
