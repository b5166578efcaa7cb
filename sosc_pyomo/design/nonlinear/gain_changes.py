"""The change of the gains over the disturbances, as one more error of the measurements.

A large set of measurements cancels nearly collinear ones against each other. Away from the nominal point its
H G then loses rank, and the loop has no steady state. An error du in the inputs adds H (G - Gy) du to c, so
with du as large as the loss says, that is a further noise: columns beside F Wd, which every solver of
selection takes.
"""

import casadi
import numpy as np
from scipy import sparse

from sosc_pyomo.design.nonlinear.linearize import free_inputs
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.optima import Optima
from sosc_pyomo.modeling.smooth import as_sparse
from sosc_pyomo.modeling.sparse_lu import Singular, SparseLU
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant

_MOST_HALVINGS = 4
# A change below this share of a measurement's gain is rounding.
_NO_CHANGE = 1e-9


def gain_changes(nominal: Nominal, local: SteadyStatePlant, optima: Optima) -> Array:
    """[G_1 - Gy, ..., G_N - Gy] Juu^(-1/2) / sqrt(N), at the optima for d +- sqrt(nd) Wd[:, j].

    A point that has no optimum, or whose optimum is to shut down, is taken nearer.
    """
    Wd = local.Wd if local.Wd.ndim == 2 else np.diag(local.Wd)
    steps = np.sqrt(Wd.any(axis=0).sum()) * Wd.T[Wd.any(axis=0)]
    waiting, count, changes = np.vstack([steps, -steps]), 2 * len(steps), [np.zeros((local.ny, 0))]
    size, gains = np.sqrt(local.Juu.diagonal()), _Gains(nominal)
    root = size[:, None] * np.linalg.cholesky(local.Juu / size / size[:, None])
    for _ in range(_MOST_HALVINGS + 1):
        points = nominal.d + waiting
        found = [
            None if best is None or optima.is_shut_down(best, d) else gains.at(best.x, d)
            for best, d in zip(optima.at(points, None), points, strict=True)
        ]
        changes += [np.linalg.solve(root, (G - local.Gy).T).T for G in found if G is not None]
        if not len(waiting := waiting[[G is None for G in found]] / 2):
            break
    columns = np.hstack(changes) / np.sqrt(count or 1)
    # What is only rounding would make a linear plant's design differ from the local one.
    columns[np.abs(columns) < _NO_CHANGE * np.abs(np.linalg.solve(root, local.Gy.T)).max(axis=0)[:, None]] = (
        0.0
    )
    return np.asarray(columns[:, columns.any(axis=0)])


def with_gain_changes(plant: SteadyStatePlant, changes: Array, loss: float) -> SteadyStatePlant:
    """The plant whose loss includes the `changes`, for errors of the inputs that cost about `loss`."""
    return SteadyStatePlant(
        Gy=plant.Gy, F=np.hstack([plant.FWd, np.sqrt(loss) * changes]), Juu=plant.Juu, Wd=1.0, Wn=plant.Wn,
        measurements=plant.measurements, inputs=plant.inputs, cost=plant.cost, nominal=plant.nominal,
    )  # fmt: skip


class _Gains:
    """dy/du at any point, with the nominally active limits held."""

    def __init__(self, nominal: Nominal) -> None:
        x, d = nominal.measure.sx_in()
        held = nominal.program.values(x, d)[1][nominal.held, 0]
        slopes = [casadi.jacobian(part, x) for part in (held, nominal.measure(x, d))]
        self._slopes, self._size = casadi.Function("slopes", [x, d], slopes), nominal.optimum.size
        self._inputs = list(free_inputs(nominal).values())

    def at(self, x: Array, d: Array) -> Array | None:
        held, measured = map(as_sparse, self._slopes(x, d))
        n, nu = len(x), len(self._inputs)
        pinned = sparse.csr_array((np.ones(nu), (np.arange(nu), self._inputs)), (nu, n))
        if not np.isfinite(held.data.sum() + measured.data.sum()):
            return None
        try:
            factors = SparseLU(sparse.vstack([held, pinned]) @ sparse.diags_array(self._size))
        except Singular:
            return None
        return np.asarray(measured @ (self._size[:, None] * factors.solve(np.eye(n, nu, nu - n))))
