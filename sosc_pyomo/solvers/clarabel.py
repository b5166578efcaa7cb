"""Clarabel, an open interior-point solver for convex conic problems."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import current_thread, main_thread
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sosc_pyomo.errors import InputError, SolverError
from sosc_pyomo.modeling.conic import ConicForm
from sosc_pyomo.modeling.problem import CONVEX_CLASSES
from sosc_pyomo.solvers.base import DEFAULT_OPTIONS, NoSolutionFound, SolveOptions
from sosc_pyomo.solvers.choice import register_solver
from sosc_pyomo.solvers.conic import ConicSolution, ConicSolver, objective_scale
from sosc_pyomo.solvers.plugin import pyomo_plugin

_TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas", "tol_infeas_abs", "tol_infeas_rel"), 1e-12)
_TIGHT |= {"static_regularization_constant": 1e-11}

# This saves more time than the check takes, and an answer that fails the check is solved again.
_HASTY = SolveOptions(native={"iterative_refinement_enable": False})


@register_solver
@pyomo_plugin("clarabel")
class Clarabel(ConicSolver):
    name = "clarabel"
    accepts = CONVEX_CLASSES
    priority = 90
    good_for = "LMIs and other continuous convex models, with no licence"
    module = "clarabel"

    retries = (
        {"chordal_decomposition_enable": False},
        {"chordal_decomposition_enable": False, **_TIGHT},
    )

    def optimize(self, form: ConicForm, options: SolveOptions) -> ConicSolution:
        with _failures(), _noting_interrupts() as interrupts:
            solver = _solver(form.with_bounds_as_rows(), options, {})
            solver.set_termination_callback(lambda _: bool(interrupts))
            answer = solver.solve()
        if interrupts:
            return ConicSolution("cancelled", np.array(answer.x), np.array(answer.z[: len(form.b)]))
        if options._needs == "try" and str(answer.status) in ("NumericalError", "InsufficientProgress"):
            raise self.failure(answer.status)
        return self._solution(answer, len(form.b))

    def prepare(
        self, form: ConicForm, options: SolveOptions = DEFAULT_OPTIONS
    ) -> Callable[[ArrayLike], ConicSolution]:
        if form.dependence is None or not len(form.q):
            return super().prepare(form, options)
        self._check_integers(form)
        whole, scale, options = (
            form.with_bounds_as_rows(),
            objective_scale(form),
            options.beside(self._own_options),
        )
        with _failures():
            # Clarabel updates the data of a problem only if it has not restructured it.
            as_given = {"presolve_enable": False, "chordal_decomposition_enable": False}
            solver = _solver(whole.with_objective_over(scale), options.beside(_HASTY), as_given)
        bounds, has_moving_cost = whole.b[len(form.b) :].tolist(), bool(form.dependence.q.nnz)

        def solve(values: ArrayLike) -> ConicSolution:
            now = form.at(values)
            try:
                with _failures():
                    if has_moving_cost:
                        solver.update(q=(now.q / scale).tolist())
                    solver.update(b=now.b.tolist() + bounds)
                    answer = solver.solve()
                first = self._solution(answer, len(form.b)).with_objective_times(scale)
            except NoSolutionFound:
                first = None
            return self._checked(now, options, first)

        return solve

    def _solution(self, answer: Any, rows: int) -> ConicSolution:
        """Whatever the status, the check decides what the last point and its multipliers are worth."""
        status, z = str(answer.status), np.array(answer.z[:rows])
        if status.endswith("PrimalInfeasible"):
            return ConicSolution("infeasible", z=z)
        if status in ("MaxTime", "MaxIterations"):
            return ConicSolution("limit", np.array(answer.x), z, out_of_iterations=status == "MaxIterations")
        if status.endswith("DualInfeasible") or status == "Unsolved":
            raise self.failure(status, unbounded=status == "DualInfeasible")
        return ConicSolution("solved", np.array(answer.x), z)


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
def _noting_interrupts() -> Iterator[list[int]]:
    """Python would raise Ctrl-C only when Clarabel returns, and so lose what it has found."""
    interrupts: list[int] = []
    is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_ours := is_default and current_thread() is main_thread():
        signal.signal(signal.SIGINT, lambda number, _: interrupts.append(number))
    try:
        yield interrupts
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as cause:  # A panic in Rust is not an Exception.
        raise SolverError(f"clarabel failed: {cause}") from cause
