"""Clarabel, an open interior-point solver for convex conic problems."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sosc_pyomo.errors import InputError, SolverError
from sosc_pyomo.modeling.conic import ConicForm
from sosc_pyomo.modeling.problem import CONVEX_CLASSES
from sosc_pyomo.solvers.base import DEFAULT_OPTIONS, SolveOptions
from sosc_pyomo.solvers.choice import register_solver
from sosc_pyomo.solvers.conic import ConicSolution, ConicSolver, objective_scale
from sosc_pyomo.solvers.plugin import pyomo_plugin


@register_solver
@pyomo_plugin("clarabel")
class Clarabel(ConicSolver):
    name = "clarabel"
    accepts = CONVEX_CLASSES
    priority = 90
    good_for = "LMIs and other continuous convex models, with no licence"
    module = "clarabel"

    def optimize(self, form: ConicForm, options: SolveOptions) -> ConicSolution:
        with _failures():
            answer = _solver(form.with_bounds_as_rows(), options, {}).solve()
        return self._solution(answer, len(form.b), form.offset)

    def prepare(
        self, form: ConicForm, options: SolveOptions = DEFAULT_OPTIONS
    ) -> Callable[[ArrayLike], ConicSolution]:
        if form.dependence is None or not len(form.q):
            return super().prepare(form, options)
        self._check_integers(form)
        whole, scale = form.with_bounds_as_rows(), objective_scale(form)
        with _failures():
            # Clarabel updates the data of a problem only if it has not restructured it.
            as_given = {"presolve_enable": False, "chordal_decomposition_enable": False}
            solver = _solver(whole.with_objective_over(scale), options, as_given)

        def solve(values: ArrayLike) -> ConicSolution:
            now = whole.at(values)
            with _failures():
                solver.update(q=(now.q / scale).tolist(), b=now.b.tolist())
                answer = solver.solve()
            return self._solution(answer, len(form.b), now.offset / scale).with_objective_times(scale)

        return solve

    def _solution(self, answer: Any, rows: int, offset: float) -> ConicSolution:
        status, z = str(answer.status), np.array(answer.z[:rows])
        if status == "PrimalInfeasible":
            return ConicSolution("infeasible", z=z)
        if status in ("MaxTime", "MaxIterations"):
            return ConicSolution("limit", np.array(answer.x))
        if status not in ("Solved", "AlmostSolved"):
            raise self.failure(status, unbounded=status == "DualInfeasible")
        # The dual objective is a bound only at a dual point that is feasible.
        bound = answer.obj_val_dual + offset if status == "Solved" or answer.r_dual < 1e-8 else None
        return ConicSolution("solved", np.array(answer.x), z, bound)


def _solver(form: ConicForm, options: SolveOptions, needed: dict[str, Any]) -> Any:
    import clarabel
    from scipy import sparse

    settings = clarabel.DefaultSettings()
    tolerance = max(options.gap / 1000, 1e-12)
    chosen = {
        "verbose": options.tee,
        "time_limit": np.inf if options.time_limit is None else float(options.time_limit),
        "max_threads": options.threads or 0,
        "tol_gap_abs": min(tolerance, 1e-8) / 10,
        "tol_gap_rel": min(tolerance, 1e-8),
        "reduced_tol_feas": 1e-6,
    }
    for name, value in {**chosen, **options.native, **needed}.items():
        if not hasattr(settings, name):
            raise InputError(f"Clarabel has no setting {name!r}.")
        setattr(settings, name, value)
    types = {
        "zero": clarabel.ZeroConeT,
        "nonnegative": clarabel.NonnegativeConeT,
        "second_order": clarabel.SecondOrderConeT,
    }
    cones = [
        clarabel.PSDTriangleConeT(cone.order) if cone.kind == "semidefinite" else types[cone.kind](cone.size)
        for cone in form.cones
    ]
    P = sparse.triu(form.P, format="csc") if form.P.nnz else form.P
    return clarabel.DefaultSolver(P, form.q, form.A, form.b, cones, settings)


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as cause:  # A panic in Rust is not an Exception.
        raise SolverError(f"clarabel failed: {cause}") from cause
