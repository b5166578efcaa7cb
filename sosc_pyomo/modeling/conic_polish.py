"""An LP's or QP's answer made exact, from its optimality conditions with the active rows held."""

import numpy as np

from sosc_pyomo.modeling.conic import Array, ConicForm

_ROUNDS, _REFINEMENTS, _SHIFT = 6, 6, 1e-9


@np.errstate(all="ignore")
def polished(form: ConicForm, x: Array, z: Array | None) -> tuple[Array, Array] | None:
    """A point and multipliers that are still to be checked, or None if the form has other cones."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    if any(cone.kind not in ("zero", "nonnegative") for cone in form.cones):
        return None
    check, whole, n = form._check, form.with_bounds_as_rows(), len(x)
    size = np.abs(x) + 1e-2 * check.units.x
    A = whole.A.tocsr() @ sparse.diags_array(size)
    unit = np.abs(whole.b) + abs(A) @ np.ones(n) + 1e-150
    A, b = (sparse.diags_array(1 / unit) @ A).tocsr(), whole.b / unit
    # Measured against the value, a penalty that is not paid stays large, and does not hide the real costs.
    costs = np.abs(form.q) * size + abs(form.P) @ size * size
    paid = costs[(np.abs(x) > size / 2) & (costs > 0)]
    cost = float(paid.max() if len(paid) else costs[costs > 0].min(initial=1.0))
    P, q = sparse.diags_array(size) @ form.P @ sparse.diags_array(size / cost), form.q * size / cost

    is_equation = np.concatenate(
        [np.zeros(0, dtype=bool), *(np.full(c.size, c.kind == "zero") for c in whole.cones)]
    )
    y, w, m = x / size, np.zeros(len(b)), len(form.b)
    if z is not None:
        w[:m] = z * unit[:m] / cost
        w[m:] = np.maximum(-(whole.A[m:] @ check.reduced_costs(form, x, z)), 0.0) * unit[m:] / cost
    active = is_equation | (b - A @ y < np.clip(w, 1e-7, 1e-2))
    for _ in range(_ROUNDS):
        exact = sparse.block_array([[P, A[active].T], [A[active], None]], format="csc")
        shift = _SHIFT * np.append(np.ones(n), -np.ones(active.sum()))
        if not np.isfinite(exact.data.sum() + q.sum() + w.sum()):
            return None
        factors, v = splu((exact + sparse.diags_array(shift)).tocsc()), np.append(y, w[active])
        for _ in range(_REFINEMENTS):
            v += factors.solve(np.append(-q, b[active]) - exact @ v)
        w[:], w[active] = 0.0, v[n:]
        # Go as far as the other rows allow, and hold the one that ends the step.
        slack, approach = np.maximum(b - A @ y, 0.0), A @ (v[:n] - y)
        share = np.where(~active & (approach > slack + 1e-13), slack / np.maximum(approach, 1e-300), 1.0)
        y = y + share.min(initial=1.0) * (v[:n] - y)
        is_released = active & ~is_equation & (w < -1e-11)
        if share.min(initial=1.0) < 1:
            active[share.argmin()] = True
        elif is_released.any():
            active[np.where(is_released, w, 0.0).argmin()] = False
        else:
            break
    x = np.clip(y * size, form.lower, form.upper)
    on_bounds = whole.A[m:].tocsr()[active[m:]]
    x[on_bounds.indices] = whole.b[m:][active[m:]] / on_bounds.data
    return x, (w * cost / unit)[:m]
