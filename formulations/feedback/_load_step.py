"""One convex step towards the PI settings that reject loads best, within limits on Ms and Mt."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.modeling import Formulation, MatrixVar, as_matrix, block_matrix, entrywise
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import Complex


class LimitPoint(NamedTuple):
    """A limit on Ms or Mt at one frequency, for `load_step`.

    One limit at one frequency, in which W D L inv(D) is `left` [Kp Q, Ki Q] `right`.

    Parameters
    ----------
    left, right
        The constant factors on either side of the gains.
    W
        The unitary matrix of `load_step`.
    c, r
        Each as its value at no excess, and its slope by the excess.

    Examples
    --------
    >>> import numpy as np
    >>> from sosc_pyomo.formulations.feedback import LimitPoint
    >>> one = np.ones((1, 1))
    >>> LimitPoint(one, np.array([[0.5], [-1j]]), one, c=(1.0, 0.0), r=(0.625, -0.625)).r
    (0.625, -0.625)
    """

    left: Complex
    right: Complex
    W: Complex
    c: tuple[float, float]
    r: tuple[float, float]


def load_step(
    kp: Array,
    ki: Array,
    *,
    kp_scale: Array,
    mixing_scale: Array,
    points: Iterable[LimitPoint],
    slopes: tuple[Array, Array, Array],
    radius: float,
    penalty: float,
    max_integral_time: float | None = None,
) -> Formulation:
    """One convex step towards the PI settings that reject loads best.

    A block whose `cost` predicts the change in log J, plus a penalty on any `excess` over the limits.

    The settings become kp + kp_scale p and ki (1 + q), and H becomes Q H with Q = I + mixing_scale E.
    With the loop L broken at the inputs, a limit M on the scaled gain of S or T says that

        the least singular value of D L inv(D) + c I is at least r,

    where c = 1 and r = 1 / M for S, and c = M^2 / (M^2 - 1) and r = M / (M^2 - 1) for T. For a unitary W,

        X + X' >= 2 r I,   X = W (D L inv(D) + c I),

    is sufficient and linear. It is tight for the W that makes X Hermitian at the present settings. Both
    limits grow by the factor exp(excess).

    Parameters
    ----------
    kp, ki
        The present settings. Each keeps its sign.
    kp_scale, mixing_scale
        The sizes of a step of 1. An entry of Q whose scale is zero stays as it is.
    points
        The limits, at the frequencies where they are nearly reached.
    slopes
        The derivatives of log J by kp, by ki and by Q.
    radius
        The longest step.
    penalty
        The price of the excess.
    max_integral_time
        A limit on kp / ki.

    Returns
    -------
    Formulation
        With the steps `p`, `q` and `E`, the `excess` and the `cost`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> import numpy as np
    >>> one, none = np.ones(1), np.zeros((1, 1))
    >>> step = dict(kp_scale=one, mixing_scale=none, slopes=(0 * one, -one, none), radius=0.5, penalty=10)
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.feedback.load_step(one, one, points=[], **step)
    >>> m.objective = pyo.Objective(expr=m.block.cost)
    >>> sp.solve(m).status, round(m.block.q[0, 0].value, 3)
    ('optimal', 0.5)
    """
    block, n, mixes = Formulation(), len(kp), mixing_scale != 0
    block.p = p = MatrixVar(n, diagonal=True, bounds=(-radius, radius))
    block.q = q = MatrixVar(n, diagonal=True, bounds=(-radius / (1 + radius), radius))
    block.E = E = pyo.Var(
        list(map(tuple, np.argwhere(mixes).tolist())), bounds=(-radius, radius), initialize=0.0
    )
    block.excess = excess = pyo.Var(bounds=(0, None))
    mixing = as_matrix(
        [[mixing_scale[i, j] * E[i, j] if mixes[i, j] else 0.0 for j in range(n)] for i in range(n)]
    )
    Kp, Ki = np.diag(kp) + p @ np.diag(kp_scale), np.diag(ki) + q @ np.diag(ki)
    gains = block_matrix([[Kp + np.diag(kp) @ mixing, Ki + np.diag(ki) @ mixing]])

    block.limits, single = pyo.ConstraintList(), []
    for point in points:
        left, right, W, c, r = point
        if len(W) == 1:
            single.append(point)
            continue
        I = np.eye(len(W))
        X = left @ gains @ right + (c[0] * W - r[0] * I) + excess * as_matrix(c[1] * W - r[1] * I)
        block.limits.add(X + X.H >> 0)
    if single:
        # For one loop the inequality is a plain row, in the entries of the gains and the excess.
        rows = np.array([np.outer(each.left, each.right).real.ravel() for each in single])
        rest = np.array([each.W.real.item() * np.array(each.c) - each.r for each in single])
        entries = block_matrix([[gains[[i], :].T] for i in range(n)])
        block.single_limits = entrywise(
            rows @ entries + rest[:, :1] + excess * as_matrix(rest[:, 1:]), lower=0.0
        )

    block.signs, block.reset = pyo.ConstraintList(), pyo.ConstraintList()
    for i in range(n):
        block.signs.add(kp[i] / kp_scale[i] + p[i, i] >= 0)
        if max_integral_time is not None:
            block.reset.add(
                kp[i] / kp_scale[i] + p[i, i] <= max_integral_time * ki[i] / kp_scale[i] * (1 + q[i, i])
            )

    by_kp, by_ki, by_mixing = slopes[0] * kp_scale, slopes[1] * ki, slopes[2] * mixing_scale
    damping = 1e-3 / radius
    block.cost = pyo.Expression(
        expr=penalty * excess
        + sum(by_kp[i] * p[i, i] + damping * p[i, i] ** 2 for i in range(n))
        # J is about 1 / ki, whose logarithm has this curvature.
        + sum(by_ki[i] * q[i, i] + q[i, i] ** 2 / (2 * n * (1 + radius)) for i in range(n))
        + sum(by_mixing[at] * E[at] + damping * E[at] ** 2 for at in E)
    )
    return block
