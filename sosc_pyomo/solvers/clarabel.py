"""Clarabel, an open interior-point solver for convex conic problems."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import current_thread, main_thread
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sosc_pyomo._clock import NoAnswerInTime, can_afford, require_seconds
from sosc_pyomo.errors import InputError, SolverError
from sosc_pyomo.modeling.conic import ConicForm
from sosc_pyomo.modeling.problem import CONVEX_CLASSES
from sosc_pyomo.solvers.base import DEFAULT_OPTIONS, NoSolutionFound, SolveOptions
from sosc_pyomo.solvers.choice import register_solver
from sosc_pyomo.solvers.conic import ConicSolution, ConicSolver, objective_scale
from sosc_pyomo.solvers.factor_size import dense_entries, memory
from sosc_pyomo.solvers.plugin import pyomo_plugin

_TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas", "tol_infeas_abs", "tol_infeas_rel"), 1e-12)
_TIGHT |= {"static_regularization_constant": 1e-11}

# This saves more time than the check takes, and an answer that fails the check is solved again.
_HASTY = SolveOptions(native={"iterative_refinement_enable": False})
# For each entry of the matrix that it factors. With fewer steps than these, it has nothing to show.
_BYTES_AN_ENTRY, _FEWEST_STEPS = 100, 4
_SOLVING = "The start of clarabel's work on this model"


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
        self._require_room(form, options)
        with _failures(), _noting_interrupts() as interrupts:
            solver = _solver(form.with_bounds_as_rows(), options, {})
            require_seconds(_FEWEST_STEPS * _step_seconds(solver.get_info().linsolver.nnzL), _SOLVING)
            last = perf_counter()

            def stops(_: Any) -> bool:
                """Its own limit is looked at only after a step, however long that takes."""
                nonlocal last
                step, last = perf_counter() - last, perf_counter()
                return bool(interrupts) or not can_afford(step)

            solver.set_termination_callback(stops)
            answer = solver.solve()
        if interrupts:
            return ConicSolution("cancelled", np.array(answer.x), np.array(answer.z[: len(form.b)]))
        if options._needs == "try" and str(answer.status) in ("NumericalError", "InsufficientProgress"):
            raise self.failure(answer.status)
        return self._solution(answer, len(form.b))

    def _require_room(self, form: ConicForm, options: SolveOptions) -> None:
        """Setting up cannot be interrupted, and Rust ends the whole process if memory runs out."""
        is_decomposed = options.native.get("chordal_decomposition_enable", True)
        entries = dense_entries(form, is_decomposed=is_decomposed)
        require_seconds(_FEWEST_STEPS * _step_seconds(2 * entries), _SOLVING)
        if entries and _BYTES_AN_ENTRY * entries > memory():
            raise SolverError(
                f"clarabel needs about {_BYTES_AN_ENTRY * entries / 1e9:,.0f} GB for LMIs of this order, "
                "which is more than this computer has. Reduce the model, or use solver='scs'."
            )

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
        if status in ("MaxTime", "MaxIterations", "CallbackTerminated"):
            return ConicSolution("limit", np.array(answer.x), z, out_of_iterations=status == "MaxIterations")
        if status.endswith("DualInfeasible") or status == "Unsolved":
            raise self.failure(status, unbounded=status == "DualInfeasible")
        return ConicSolution("solved", np.array(answer.x), z)


def _step_seconds(entries: float) -> float:
    """The time of one step, for a factor with so many entries."""
    return float(max(6e-8 * entries, 7e-12 * entries**1.5))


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
    except (InputError, NoAnswerInTime, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as cause:  # A panic in Rust is not an Exception.
        raise SolverError(f"clarabel failed: {cause}") from cause
