"""An LP's or QP's answer made exact, from its optimality conditions with the active rows held."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sosc_pyomo._tolerances import ROOT_OF_TINY, TINY
from sosc_pyomo.modeling.conic import MOST_DENSE, Array, ConicForm

_ROUNDS, _REFINEMENTS, _SHIFT = 6, 6, 1e-9


@np.errstate(all="ignore")
def polished(form: ConicForm, x: Array, z: Array | None) -> tuple[Array, Array] | None:
    """A point and multipliers that are still to be checked, or None if the form has other cones."""
    from scipy import sparse

    if any(cone.kind not in ("zero", "nonnegative") for cone in form.cones):
        return None
    check, whole, n = form._check, form.with_bounds_as_rows(), len(x)
    size = np.abs(x) + 1e-2 * check.units.x
    is_small = n + len(whole.b) <= MOST_DENSE
    rows, P = (matrix.toarray() if is_small else sparse.csr_array(matrix) for matrix in (whole.A, form.P))
    unit = np.abs(whole.b) + abs(rows) @ size + ROOT_OF_TINY
    A, b = _scaled(1 / unit, rows, size), whole.b / unit
    # Measured against the value, a penalty that is not paid stays large, and does not hide the real costs.
    costs = np.abs(form.q) * size + abs(P) @ size * size
    paid = costs[(np.abs(x) > size / 2) & (costs > 0)]
    cost = float(paid.max() if len(paid) else costs[costs > 0].min(initial=1.0))
    P, q = _scaled(size, P, size / cost), form.q * size / cost

    is_equation = np.concatenate(
        [np.zeros(0, dtype=bool), *(np.full(c.size, c.kind == "zero") for c in whole.cones)]
    )
    y, w, m = x / size, np.zeros(len(b)), len(form.b)
    if z is not None:
        w[:m] = z * unit[:m] / cost
        w[m:] = np.maximum(-(rows[m:] @ check.reduced_costs(form, x, z)), 0.0) * unit[m:] / cost
    active = is_equation | (b - A @ y < np.clip(w, 1e-7, 1e-2))
    for _ in range(_ROUNDS):
        if not np.isfinite(P.sum() + A.sum() + q.sum() + w.sum()):
            return None
        (exact, solve), v = _conditions(P, A[active]), np.append(y, w[active])
        right = np.append(-q, b[active])
        for _ in range(_REFINEMENTS):
            v += solve(right - exact @ v)
        w[:], w[active] = 0.0, v[n:]
        # Go as far as the other rows allow, and hold the one that ends the step.
        slack, approach = np.maximum(b - A @ y, 0.0), A @ (v[:n] - y)
        share = np.where(~active & (approach > slack + 1e-13), slack / np.maximum(approach, TINY), 1.0)
        y = y + share.min(initial=1.0) * (v[:n] - y)
        is_released = active & ~is_equation & (w < -1e-11)
        if share.min(initial=1.0) < 1:
            active[share.argmin()] = True
        elif is_released.any():
            active[np.where(is_released, w, 0.0).argmin()] = False
        else:
            break
    x = np.clip(y * size, form.lower, form.upper)
    bound, column = rows[m:][active[m:]].nonzero()
    x[column] = (whole.b[m:] * (rows[m:] @ np.ones(n)))[active[m:]][bound]
    return x, (w * cost / unit)[:m]


def _scaled(left: Array, matrix: Any, right: Array) -> Any:
    scaled = matrix * right * left[:, None]
    return scaled if isinstance(scaled, np.ndarray) else scaled.tocsr()


def _conditions(P: Any, A: Any) -> tuple[Any, Callable[[Array], Array]]:
    """The matrix [P, A'; A, 0], and what solves with it once it is shifted to be regular."""
    from scipy import linalg, sparse
    from scipy.sparse.linalg import splu

    m, n = A.shape
    shift = _SHIFT * np.append(np.ones(n), -np.ones(m))
    if not isinstance(A, np.ndarray):
        whole = sparse.block_array([[P, A.T], [A, None]], format="csc")
        return whole, splu((whole + sparse.diags_array(shift)).tocsc()).solve
    exact = np.zeros((n + m, n + m))
    exact[:n, :n], exact[:n, n:], exact[n:, :n] = P, A.T, A
    lu, pivots, _ = linalg.lapack.dgetrf(exact + np.diag(shift))
    return exact, lambda right: linalg.lapack.dgetrs(lu, pivots, right)[0]
