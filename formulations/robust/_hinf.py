"""Full-order H-infinity output feedback, as LMIs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import block_diag, null_space

from sosc_pyomo.modeling import LMI, Formulation, MatrixVar, as_matrix, block_matrix
from sosc_pyomo.plants.generalized import GeneralizedPlant, require_no_D22
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.state_space import StateSpace


def hinf_level(plant: GeneralizedPlant) -> Formulation:
    """The LMI for the least H-infinity norm.

    A block that is feasible for the `norm` that some controller reaches (Gahinet and Apkarian 1994).

    The bounded-real inequality must hold for X on what the inputs cannot move, and for Y on what the
    measurements do not show, with [[X, I], [I, Y]] >= 0. Minimize `norm`.

    Parameters
    ----------
    plant
        The system from [w; u] to [z; y].

    Returns
    -------
    Formulation
        With `norm`, `X` and `Y`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant = sp.GeneralizedPlant(A=-1, B1=[[1, 0]], B=1, C1=[[1], [0]], D12=[[0], [1]], C=1, D21=[[0, 1]])
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.robust.hinf_level(plant)
    >>> m.objective = pyo.Objective(expr=m.block.norm)
    >>> round(sp.solve(m).objective, 2)
    0.73
    """
    p, block = plant, Formulation()
    block.X, block.Y = MatrixVar(p.nx, symmetric=True), MatrixVar(p.nx, symmetric=True)
    block.norm = pyo.Var(bounds=(0, None))
    block.coupling = LMI(block_matrix([[block.X, np.eye(p.nx)], [..., block.Y]]) >> 0)
    sides = {
        "unmoved": (block.X, p.A.T, p.C1.T, p.B1.T, p.D11.T, np.hstack([p.B.T, p.D12.T])),
        "unseen": (block.Y, p.A, p.B1, p.C1, p.D11, np.hstack([p.C, p.D21])),
    }
    for name, (P, A, B, C, D, reached) in sides.items():
        whole = _bounded_real(P, P @ A, P @ B, C, D, block.norm, p.dt)
        N = block_diag(null_space(reached), np.eye(whole.shape[0] - reached.shape[1]))
        part = N.T @ whole @ N
        block.add_component(name, LMI((part + part.T) / 2 << 0))
    return block


def hinf_controller(plant: GeneralizedPlant, *, level: float, margin: float = 1e-7) -> ControllerBlock:
    """The LMI for an H-infinity controller.

    A block whose solutions are controllers with a norm below `level` (Scherer et al. 1997).

    `size` bounds the variables. Minimize it, since large ones give a controller with very fast poles.

    Parameters
    ----------
    plant
        The system from [w; u] to [z; y].
    level
        A norm above the least, which `hinf_level` gives.
    margin
        How strictly the inequality holds. It must exceed the solver's error.

    Returns
    -------
    Formulation
        With `size`. After a solve, `controller()` gives the controller.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant = sp.GeneralizedPlant(A=-1, B1=[[1, 0]], B=1, C1=[[1], [0]], D12=[[0], [1]], C=1, D21=[[0, 1]])
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.robust.hinf_controller(plant, level=1.0)
    >>> m.objective = pyo.Objective(expr=m.block.size)
    >>> sp.solve(m).status
    'optimal'
    """
    require_no_D22(plant, "This block, unlike hinf_synthesis,")
    return ControllerBlock(plant, level, margin)


class ControllerBlock(Formulation):
    """The closed loop's bounded-real inequality is linear in X, Y and the transformed gains [[a, b], [c, d]].

    `a` is alone in one block of it. So only the two principal parts without that block are constraints.
    """

    def __init__(self, plant: GeneralizedPlant, level: float, margin: float) -> None:
        super().__init__()
        self.plant = p = plant
        n, I = p.nx, np.eye(p.nx)
        self.X, self.Y = X, Y = MatrixVar(n, symmetric=True), MatrixVar(n, symmetric=True)
        self.b, self.c, self.d = b, c, d = MatrixVar(n, p.ny), MatrixVar(p.nu, n), MatrixVar(p.nu, p.ny)
        P = block_matrix([[X, I], [..., Y]])
        A = block_matrix([[p.A @ X + p.B @ c, p.A + p.B @ d @ p.C], [0, Y @ p.A + b @ p.C]])
        B = block_matrix([[p.B1 + p.B @ d @ p.D21], [Y @ p.B1 + b @ p.D21]])
        C = block_matrix([[p.C1 @ X + p.D12 @ c, p.C1 + p.D12 @ d @ p.C]])
        self._whole = _bounded_real(P, A, B, C, p.D11 + p.D12 @ d @ p.D21, level, p.dt)
        everything = np.arange(self._whole.shape[0])
        self._place = everything[n : 2 * n] if p.dt is None else everything[-n:], everything[:n]
        self.performance = pyo.ConstraintList()
        for left_out in self._place:
            kept = np.setdiff1d(everything, left_out)
            self.performance.add(self._whole[kept, kept] << -margin * np.eye(len(kept)))
        # I - X Y is inverted to recover the controller, so it is kept away from singular.
        self.coupling = LMI(block_matrix([[X, 1.001 * I], [..., Y]]) >> 0)
        self.size = pyo.Var()
        self.limits = pyo.ConstraintList()
        for variable in (X, Y, b, c, d):
            for entry in variable.values():
                self.limits.add(entry <= self.size)
                self.limits.add(-entry <= self.size)

    def controller(self) -> StateSpace:
        """The solved controller, for u = +K y."""
        p, n, X, Y = self.plant, self.plant.nx, self.X.value, self.Y.value
        H, (rows, columns) = self._whole.value, self._place
        rest = np.setdiff1d(np.arange(len(H)), [*rows, *columns])
        completed = H[np.ix_(rows, rest)] @ np.linalg.solve(H[np.ix_(rest, rest)], H[np.ix_(rest, columns)])
        a = completed - H[np.ix_(rows, columns)]
        gains = np.block([[a - Y @ p.A @ X, self.b.value], [self.c.value, self.d.value]])
        left, values, right = np.linalg.svd(np.eye(n) - Y @ X)
        N, Mt = left * np.sqrt(values), np.sqrt(values)[:, None] * right
        before = np.block([[N, Y @ p.B], [np.zeros((p.nu, n)), np.eye(p.nu)]])
        after = np.block([[Mt, np.zeros((n, p.ny))], [p.C @ X, np.eye(p.ny)]])
        K: Array = np.linalg.solve(after.T, np.linalg.solve(before, gains).T).T
        return StateSpace(K[:n, :n], K[:n, n:], K[n:, :n], K[n:, n:], p.dt)


def _bounded_real(P: Any, PA: Any, PB: Any, C: Any, D: Any, level: Any, dt: float | None) -> Any:
    """Negative definite for some P > 0 exactly if (A, B, C, D) is stable with a gain below `level`."""
    into, out = (as_matrix(-np.eye(size)) * level for size in (D.shape[1], D.shape[0]))
    if dt is None:
        return block_matrix([[PA + PA.T, PB, ...], [..., into, ...], [C, D, out]])
    return block_matrix([[-P, 0, ..., ...], [0, into, ..., ...], [C, D, out, 0], [PA, PB, 0, -P]])
