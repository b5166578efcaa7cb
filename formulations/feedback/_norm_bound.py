"""One matrix inequality for Theorems 7.3, 7.5, 7.7 and 7.9 of Klemets (2019)."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.feedback.norms import NORMS
from sosc_pyomo.errors import InputError, require_choice
from sosc_pyomo.modeling import LMI, Formulation, MatrixVar, as_matrix, trace
from sosc_pyomo.modeling.matrix import MatrixLike
from sosc_pyomo.plants.generalized import GeneralizedPlant, require_finite_h2, require_no_D22


def norm_bound(
    plant: GeneralizedPlant,
    *,
    Phi1: MatrixLike,
    Phi2: MatrixLike,
    auxiliary: MatrixLike,
    norm: Literal["h2", "hinf"] = "h2",
    margin: float = 1e-8,
) -> Formulation:
    """The LMI that bounds a closed loop's H2 or H-infinity norm.

    A block whose `squared_norm` is at least the squared norm of the loop closed by u = Phi1^-1 Phi2 y.

    With v = [x; w; u], G = [A, B1, B], Z = [C1, D11, D12] and Sx, Sw, Su picking the parts of v, it holds

        Sx' P G + G' P Sx + Z' Z - gamma^2 Sw' Sw + N + N' < 0,   P > 0,
        N = (Su - auxiliary [Sx; Sw])' (Phi2 [C, D21, 0] - Phi1 Su).

    N vanishes along u = K y, which leaves the bounded real lemma. In discrete time the first two terms
    are G' P G - Sx' P Sx. For H2, w is left out of v and the bound is the energy that an impulse stores.

    Parameters
    ----------
    plant
        The system from [w; u] to [z; y].
    Phi1, Phi2
        The factors of the gain, such as those of `static_gain`.
    auxiliary
        A stabilizing gain from [x; w] to u. Either it or the pair Phi1, Phi2 may hold variables.
    norm
        "h2" or "hinf".
    margin
        How strictly the inequalities hold.

    Returns
    -------
    Formulation
        With `squared_norm`, which is to be minimized, and the Lyapunov matrix `P`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant = sp.GeneralizedPlant(A=1, B1=1, B=1, C1=[[1], [0]], D12=[[0], [1]], C=1)
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.feedback.norm_bound(plant, Phi1=[[10]], Phi2=[[-20]], auxiliary=[[-2, 0]])
    >>> m.objective = pyo.Objective(expr=m.block.squared_norm)
    >>> round(sp.solve(m).objective, 3)
    2.507
    """
    require_choice("norm", norm, NORMS)
    require_no_D22(plant, "This inequality")
    nx, nw, nu = plant.nx, len(plant.disturbances), plant.nu
    Phi1, Phi2 = as_matrix(Phi1, (nu, nu)), as_matrix(Phi2, (nu, plant.ny))
    auxiliary = as_matrix(auxiliary, (nu, nx + nw))
    if auxiliary.terms and (Phi1.terms or Phi2.terms):
        raise InputError("The inequality is bilinear. Give numbers for auxiliary, or for Phi1 and Phi2.")

    block = Formulation()
    block.P = P = MatrixVar(nx, symmetric=True)
    block.positive = LMI(P >> 0, margin=margin)

    def supply(*parts: slice) -> tuple[Any, Any, Any, Any]:
        """Sx, Sw, G and Z' Z + N + N', for a v made of u and these parts of [x; w]."""
        I = np.eye(nx + nw + nu)
        Sx, Sw, Su = np.vsplit(
            np.hstack([I[:, part] for part in (*parts, slice(nx + nw, None))]), [nx, nx + nw]
        )
        Z = plant.C1 @ Sx + plant.D11 @ Sw + plant.D12 @ Su
        N = (Su - auxiliary @ np.vstack([Sx, Sw])).T @ (Phi2 @ (plant.C @ Sx + plant.D21 @ Sw) - Phi1 @ Su)
        return Sx, Sw, plant.A @ Sx + plant.B1 @ Sw + plant.B @ Su, Z.T @ Z + N + N.T

    x, w = slice(nx), slice(nx, nx + nw)
    Sx, Sw, G, rest = supply(x, w) if norm == "hinf" else supply(x)
    storage = Sx.T @ P @ G + G.T @ P @ Sx if plant.dt is None else G.T @ P @ G - Sx.T @ P @ Sx
    if norm == "hinf":
        block.gamma_squared = pyo.Var()
        block.dissipation = LMI(storage + rest << block.gamma_squared * as_matrix(Sw.T @ Sw), margin=margin)
        block.squared_norm = pyo.Expression(expr=block.gamma_squared)
        return block

    require_finite_h2(plant)
    block.dissipation = LMI(storage + rest << 0, margin=margin)
    if plant.D21.any():
        # An impulse in w also moves u, so what it stores needs an inequality of its own.
        Sx, Sw, G, rest = supply(w)
        block.W = MatrixVar(nw, symmetric=True)
        block.impulse = LMI(G.T @ P @ G + rest << Sw.T @ block.W @ Sw, margin=margin)
        block.squared_norm = pyo.Expression(expr=trace(block.W))
    else:
        block.squared_norm = pyo.Expression(expr=trace(plant.B1.T @ P @ plant.B1 + plant.D11.T @ plant.D11))
    return block
