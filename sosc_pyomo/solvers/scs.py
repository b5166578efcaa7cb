"""SCS, an open first-order solver for convex conic problems."""

import numpy as np

from sosc_pyomo.errors import SolverError
from sosc_pyomo.modeling.conic import Cone, ConicForm
from sosc_pyomo.modeling.problem import CONVEX_CLASSES
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import register_solver
from sosc_pyomo.solvers.conic import ConicSolution, ConicSolver
from sosc_pyomo.solvers.plugin import pyomo_plugin

_KINDS = ("zero", "nonnegative", "second_order", "semidefinite")


@register_solver
@pyomo_plugin("scs")
class Scs(ConicSolver):
    name = "scs"
    accepts = CONVEX_CLASSES
    priority = 20
    good_for = "LMIs too large for an interior-point solver, at lower accuracy"
    module = "scs"
    retries = ({"eps_abs": 1e-9, "eps_rel": 1e-9, "eps_infeas": 1e-10},)
    _is_first_order = True

    def optimize(self, form: ConicForm, options: SolveOptions) -> ConicSolution:
        import scs
        from scipy import sparse

        whole = form.with_bounds_as_rows()
        if not whole.cones:  # SCS needs a row.
            whole = whole.with_rows(np.zeros((1, len(form.q))), [1.0], [Cone("nonnegative", 1)])
        cones = sorted(whole.cone_rows(), key=lambda pair: _KINDS.index(pair[0].kind))
        order = np.concatenate([rows.start + cone.by_columns() for cone, rows in cones])
        zero, nonnegative, second_order, semidefinite = (
            [cone for cone, _ in cones if cone.kind == kind] for kind in _KINDS
        )
        sizes = {
            "z": sum(cone.size for cone in zero),
            "l": sum(cone.size for cone in nonnegative),
            "q": [cone.size for cone in second_order],
            "s": [cone.order for cone in semidefinite],
        }
        data = {
            "P": sparse.csc_matrix(sparse.triu(form.P)),
            "c": form.q,
            "A": sparse.csc_matrix(whole.A.tocsr()[order]),
            "b": whole.b[order],
        }
        tolerance = float(np.clip(options.gap / 100, 1e-10, 1e-6))
        settings = {"verbose": options.tee, "eps_abs": tolerance, "eps_rel": tolerance}
        if options.time_limit is not None:
            settings["time_limit_secs"] = max(options.time_limit, 1e-9)  # To SCS, 0 is no limit.
        try:
            answer = scs.SCS(data, sizes, **{**settings, **options.native}).solve()
        except Exception as cause:
            raise SolverError(f"scs failed: {cause}") from cause

        info = answer["info"]
        status, z = info["status_val"], answer["y"][np.argsort(order)][: len(form.b)]
        if status == scs.SOLVED:
            return ConicSolution("solved", answer["x"], z, info["dobj"] + form.offset)
        if status == scs.INFEASIBLE:
            return ConicSolution("infeasible", z=z)
        if status == scs.SIGINT:
            return ConicSolution("cancelled")
        if "time_limit" in info["status"] or status == scs.SOLVED_INACCURATE:
            x = answer["x"] if status == scs.SOLVED_INACCURATE else None
            return ConicSolution("limit", x, z, out_of_iterations="time_limit" not in info["status"])
        raise self.failure(info["status"], unbounded=status == scs.UNBOUNDED)
