"""Back-off as a convex-concave sequence of SDPs (Nabil 2014, (5.27) and (6.20))."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.backoff.problem import LEAST_STD, BackoffProblem, confidence, not_empty
from sosc_pyomo.formulations.backoff._covariance import CovarianceBlock, ExplicitGainBlock
from sosc_pyomo.formulations.backoff._sequence import Sequence
from sosc_pyomo.formulations.backoff.point import PointBlock
from sosc_pyomo.modeling import MatrixVar
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.modeling.own_parts import rows_with
from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.plants.labelled import Array, Data
from sosc_pyomo.results.backoff import BackoffResult

# An entry of L below this share of the largest is rounding.
_ZERO_GAIN = 1e-10


def convex_concave(
    plant: BackoffPlant,
    *,
    alpha: Data | None = None,
    probability: Data | None = None,
    measurements: Iterable[str] | None = None,
) -> ConvexConcaveBlock:
    """The model that `back_off` solves, to be put in a model of your own. Minimize its `loss`.

    Parameters
    ----------
    plant
        The dynamics, the limits and the economics.
    alpha, probability, measurements
        As for `back_off`.

    Returns
    -------
    Formulation
        With `loss` and `result()`. In the plant's units, `z[name]`, `x[name]` and `u[name]` are the operating
        point, and `L[input, state]` is the gain.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant = sp.casestudies.load("mass-spring-damper")
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.backoff.convex_concave(plant)
    >>> m.objective = pyo.Objective(expr=m.block.loss)
    >>> round(sp.solve(m).objective, 2)
    0.36
    """
    p = BackoffProblem(plant, confidence(plant, alpha, probability), not_empty(measurements))
    start = p.first_regulator()
    b = ConvexConcaveBlock(p, start.L, start.std)
    b.sequence = Sequence(start.L, start.std)
    b.offer_to_user(b.sequence.penalty)
    b.scaled_gain = MatrixVar(*start.L.shape)
    L = (np.diag(p.units.u)[:, p.movable] @ b.scaled_gain @ np.diag(1 / p.units.x)).scalars()
    entries = {(plant.inputs[i], plant.states[k]): entry for (i, k), entry in np.ndenumerate(L)}
    b.L = pyo.Expression(plant.inputs, plant.states, rule=entries)
    return b


class ConvexConcaveBlock(PointBlock):
    """The operating point of `PointBlock`, the variances of `CovarianceBlock`, and between them

        std[i] >= (variance[i] / s0[i] + s0[i]) / 2        tangent

    That is the tangent of the square root at s0^2, and lies above it. So every solution is a design.
    """

    def __init__(self, problem: BackoffProblem, L: Array, std: Array) -> None:
        super().__init__(problem, np.maximum(std, 1))
        self.move(L, std)

    def move(self, L: Array, std: Array, margin: float = 1e-7) -> None:
        """State the SDP about this scaled gain and these standard deviations."""
        s0 = np.maximum(std, LEAST_STD)
        self.del_component("loop")
        if self.has_explicit_gain:
            self.loop = ExplicitGainBlock(self.problem, L, s0, margin, self.scaled_gain, self.sequence.share)
        else:
            self.loop = CovarianceBlock(self.problem, L, s0, margin)
        above = {i: (1 + margin) * (self.loop.variance[i] + s0[i]) / 2 for i in self.std}
        self.loop.tangent = constraints({i: (self.std[i] - above[i]) / max(s0[i], 1) >= 0 for i in self.std})

    def gain(self) -> Array:
        """The solved gain, scaled."""
        if not self.has_explicit_gain or self.sequence.share < 1:
            return np.asarray(self.loop.gain())
        L = self.scaled_gain.value
        return np.where(abs(L) < _ZERO_GAIN * abs(L).max(), 0.0, L)

    def solved_problem(self) -> BackoffProblem:
        return self.problem

    def result(self) -> BackoffResult:
        """The solved design, checked by a Lyapunov equation. It has no bound: your rows may change that."""
        result: BackoffResult = self.sequence.result()
        return result

    def _adapt(self) -> bool:
        own, gain = self.loop.component_data_objects(pyo.Constraint), set(map(id, self.scaled_gain.values()))
        is_constrained = next(rows_with(gain, self.model(), own), None) is not None
        if has_changed := is_constrained != self.has_explicit_gain or self.sequence.share < 1:
            self.has_explicit_gain, self.sequence.share = is_constrained, 1.0
            self.sequence.restate()
        return has_changed

    def _complete(self) -> None:
        if not self.has_explicit_gain:
            self.scaled_gain.value = self.gain()

    @classmethod
    def _needs_solve(cls) -> bool:
        return True
