"""MOSEK, through the conic standard form.

Pyomo's own interface would hand MOSEK a rotated cone as an indefinite quadratic row, and has no LMIs.
"""

import sys
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._clock import Termination
from sosc_pyomo.errors import SolverError
from sosc_pyomo.modeling.conic import Array, Cone, ConicForm, square_root
from sosc_pyomo.modeling.problem import CONVEX_CLASSES
from sosc_pyomo.solvers.base import Availability, SolveOptions
from sosc_pyomo.solvers.choice import register_solver
from sosc_pyomo.solvers.conic import ConicSolution, ConicSolver
from sosc_pyomo.solvers.plugin import pyomo_plugin

_LINEAR = ("zero", "nonnegative")


@cache
def _is_licensed() -> bool:
    return bool(pyo.SolverFactory("mosek_direct").license_is_valid())


@register_solver
@pyomo_plugin("sosc_mosek")
class Mosek(ConicSolver):
    name = "mosek"
    accepts = CONVEX_CLASSES | {"MILP", "MIQP", "MISOCP"}
    priority = 70
    good_for = "LMIs, and convex quadratic or cone models with or without integers"
    module = "mosek"

    def availability(self) -> Availability:
        found = super().availability()
        if found.installed and not _is_licensed():
            return Availability(True, False, "no MOSEK licence was found; set MOSEKLM_LICENSE_FILE")
        return found

    def optimize(self, form: ConicForm, options: SolveOptions) -> ConicSolution:
        import mosek

        has_cones = any(cone.kind not in _LINEAR for cone in form.cones)
        given = _with_linear_objective(form) if form.P.nnz and has_cones else form
        try:
            with mosek.Task() as task:
                _fill(task, given)
                _configure(task, options)
                found = self._solution(task, task.optimize(), given)
        except mosek.Error as cause:
            raise SolverError(f"mosek failed: {cause}") from cause
        x = None if found.x is None else found.x[: len(form.q)]
        return replace(found, x=x, z=None if found.z is None else found.z[: len(form.b)])

    def _solution(self, task: Any, code: Any, form: ConicForm) -> ConicSolution:
        import mosek

        integer, solsta, rescode, kinds = form.integer.any(), mosek.solsta, mosek.rescode, mosek.soltype
        is_cancelled = code == rescode.trm_user_callback
        stopped = code not in (rescode.ok, rescode.trm_stall, rescode.trm_numerical_problem)
        ending: Termination = "cancelled" if is_cancelled else "limit" if stopped else "solved"
        ended = ConicSolution(ending, out_of_iterations=code == rescode.trm_max_iterations)
        defined = [
            kind for kind in ([kinds.itg] if integer else [kinds.bas, kinds.itr]) if task.solutiondef(kind)
        ]
        if not defined:
            if stopped:
                return ended
            raise self.failure(code)
        # The basic solution is the more exact, unless basis identification did not finish.
        which = next((kind for kind in defined if task.getsolsta(kind) != solsta.unknown), defined[-1])
        status = task.getsolsta(which)
        if status == solsta.prim_infeas_cer:
            return ConicSolution("infeasible", z=_multipliers(task, which, form))
        if integer and task.getprosta(which) == mosek.prosta.prim_infeas:
            return ConicSolution("infeasible")
        solved = status in (solsta.optimal, solsta.integer_optimal)
        usable = solved or status in (solsta.prim_feas, solsta.prim_and_dual_feas)
        # After a stall the status is unknown, and the check decides what the last point is worth.
        usable |= not integer and status in (solsta.unknown, solsta.dual_feas)
        if not (usable or stopped):
            raise self.failure(status, unbounded=status == solsta.dual_infeas_cer)
        found = replace(
            ConicSolution("solved") if solved else ended, x=np.array(task.getxx(which)) if usable else None
        )
        if not integer:
            return replace(found, z=_multipliers(task, which, form) if usable else None)
        if task.getintinf(mosek.iinfitem.mio_obj_bound_defined):
            return replace(found, bound=task.getdouinf(mosek.dinfitem.mio_obj_bound))
        # A presolve that settles the problem leaves no bound.
        return replace(found, bound=task.getprimalobj(which) if solved else None)


def _multipliers(task: Any, which: Any, form: ConicForm) -> Array:
    linear, conic = _rows(form)
    z = np.empty(len(form.b))
    z[linear] = task.gety(which)
    if len(conic):
        z[conic] = task.getaccdotys(which)
    return z


def _rows(form: ConicForm) -> tuple[Any, Any]:
    """The form's rows that become linear constraints, and those that become affine conic ones, in order."""
    linear: list[int] = []
    conic: list[int] = []
    for cone, rows in form.cone_rows():
        (linear if cone.kind in _LINEAR else conic).extend(rows.start + cone.by_columns())
    return np.array(linear, dtype=int), np.array(conic, dtype=int)


def _fill(task: Any, form: ConicForm) -> None:
    import mosek
    from scipy import sparse

    key, n = mosek.boundkey, len(form.q)
    task.appendvars(n)
    keys = {(False, False): key.fr, (True, False): key.lo, (False, True): key.up, (True, True): key.ra}
    limits = zip(form.lower.tolist(), form.upper.tolist(), strict=True)
    kinds = [key.fx if low == high else keys[low > -np.inf, high < np.inf] for low, high in limits]
    task.putvarboundslice(0, n, kinds, form.lower, form.upper)
    for column in np.flatnonzero(form.integer).tolist():
        task.putvartype(column, mosek.variabletype.type_int)
    task.putobjsense(mosek.objsense.minimize)
    task.putcslice(0, n, form.q)
    task.putcfix(form.offset)
    if form.P.nnz:
        P = sparse.tril(form.P, format="coo")
        task.putqobj(P.row.tolist(), P.col.tolist(), P.data)

    linear, conic = _rows(form)
    rows = -form.A.tocsr()
    if len(linear):
        G = rows[linear].tocoo()
        kinds = [
            key.fx if c.kind == "zero" else key.lo
            for c in form.cones
            if c.kind in _LINEAR
            for _ in range(c.size)
        ]
        task.appendcons(len(linear))
        task.putaijlist(G.row.tolist(), G.col.tolist(), G.data)
        task.putconboundslice(0, len(linear), kinds, -form.b[linear], -form.b[linear])
    if len(conic):
        F = rows[conic].tocoo()
        task.appendafes(len(conic))
        task.putafefentrylist(F.row.tolist(), F.col.tolist(), F.data)
        task.putafegslice(0, len(conic), form.b[conic])
    start = 0
    for kind, size in (cone for cone in form.cones if cone.kind not in _LINEAR):
        domain = task.appendsvecpsdconedomain if kind == "semidefinite" else task.appendquadraticconedomain
        task.appendaccseq(domain(size), start, None)
        start += size


def _configure(task: Any, options: SolveOptions) -> None:
    import mosek

    settings = {
        "dparam.mio_tol_rel_gap": options.gap / 2,
        "dparam.mio_tol_abs_relax_int": 1e-9,
        "dparam.mio_tol_feas": 1e-9,
        "dparam.optimizer_max_time": -1.0 if options.time_limit is None else float(options.time_limit),
        "iparam.num_threads": options.threads or 0,
    }
    groups = (mosek.iparam, mosek.dparam, mosek.sparam)
    for key, value in {**settings, **options.native}.items():
        group, _, short = (str(key) if isinstance(key, groups) else key).removeprefix("mosek.").partition(".")
        name = f"MSK_{group[0]}PAR_{short}".upper() if short else group
        # MOSEK's enumerations are whole numbers, but print as names that putparam does not know.
        task.putparam(name, str(int(value) if isinstance(value, int) else value))
    if options.tee:
        task.set_Stream(mosek.streamtype.log, sys.stdout.write)


def _with_linear_objective(form: ConicForm) -> ConicForm:
    """MOSEK takes no quadratic objective beside cones, so a last variable t >= x' P x / 2 replaces it."""
    from scipy import sparse

    n, used = len(form.q), np.unique(form.P.indices)
    root = square_root(form.P[used][:, used].toarray())
    # |F x|^2 <= 2 t is |(t - 1/2, F x)| <= t + 1/2.
    rows = np.zeros((len(root) + 2, n + 1))
    rows[:2, n], rows[2:, used] = 1.0, root
    wider = replace(
        form,
        P=sparse.csc_array((n + 1, n + 1)),
        q=np.append(form.q, 1.0),
        A=sparse.hstack([form.A, sparse.csc_array((len(form.b), 1))], format="csc"),
        lower=np.append(form.lower, -np.inf),
        upper=np.append(form.upper, np.inf),
        integer=np.append(form.integer, False),
    )
    return wider.with_rows(-rows, [0.5, -0.5, *np.zeros(len(root))], [Cone("second_order", len(rows))])
