"""The choice of an operating point, for standard deviations that are given, mixed or bounded by cuts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.backoff.problem import BackoffProblem, Regulator
from sosc_pyomo.modeling.components import constraints, expressions
from sosc_pyomo.modeling.formulation import Formulation
from sosc_pyomo.modeling.matrix_functions import dot
from sosc_pyomo.plants.labelled import Array


class PointBlock(Formulation):
    """The steady state v = [x; u] of least loss that keeps its outputs z = Z v clear of their bounds:

        minimize     Jx x + Ju u + u' Juu u                                 loss
        subject to   A x + B u = 0                                          at_rest
                     z_min <= z -+ alpha std <= z_max                       within

    `loss` is in the plant's units, and `v` and `std` = `sizes` `s` are in the problem's. `excess[side, i]`
    relaxes a bound. It is zero unless the block is made `elastic`, and `violation` is its sum, each over the
    width of its bounds.
    """

    has_explicit_gain = False

    def __init__(self, problem: BackoffProblem, sizes: Array | None = None) -> None:
        super().__init__()
        p = self.problem = problem
        bounded, self._sizes = (
            np.flatnonzero(p.bounded).tolist(),
            np.ones(len(p.Z)) if sizes is None else sizes,
        )
        limit = {
            (side, i): float(side * bound)
            for side, bounds in ((-1, p.lower), (1, p.upper))
            for i, bound in enumerate(bounds)
            if np.isfinite(bound)
        }
        self.v = pyo.Var(range(p.Z.shape[1]), initialize=0.0)
        self.s = pyo.Var(bounded, domain=pyo.NonNegativeReals, initialize=0)
        self.excess = pyo.Var(list(limit), domain=pyo.NonNegativeReals, initialize=0)
        self.std = expressions({i: float(self._sizes[i]) * self.s[i] for i in bounded})
        v, alpha = list(self.v.values()), p.alpha.tolist()
        u, z = v[p.plant.nx :], [dot(row, v) for row in p.Z]

        curvature = sum(u[j] * dot(row, u) for j, row in enumerate(p.Juu) if row.any())
        self.loss = pyo.Expression(expr=p.units.loss * (dot(p.J, v) + curvature))
        self.at_rest = constraints(
            {k: dot(a / abs(a).max(), v) == 0 for k, a in enumerate(p.at_rest) if a.any()}
        )
        self.within = constraints(
            {
                (side, i): (side * z[i] + alpha[i] * self.std[i] - self.excess[side, i] - most)
                / max(abs(most), 1)
                <= 0
                for (side, i), most in limit.items()
            }
        )

        self.elastic(False)
        self.widths = np.where(np.isfinite(p.upper - p.lower), np.maximum(p.upper - p.lower, 1), 2)
        self.violation = pyo.Expression(expr=sum(self.excess[key] / self.widths[key[1]] for key in limit))

    def offer_to_user(self, penalty: Any) -> None:
        """Add `z`, `x` and `u` in the plant's names and units, and this price of `violation` to the loss."""
        p, v = self.problem, list(self.v.values())
        plant, units = p.plant, p.units
        outputs = zip(plant.outputs, plant.z_nominal.tolist(), units.z.tolist(), p.Z, strict=True)
        self.z = expressions({name: at + unit * dot(row, v) for name, at, unit, row in outputs})
        self.x = expressions({name: float(units.x[k]) * v[k] for k, name in enumerate(plant.states)})
        self.u = expressions(
            {name: float(units.u[k]) * v[plant.nx + k] for k, name in enumerate(plant.inputs)}
        )
        self.loss.expr += units.loss * penalty * self.violation

    def values_at(self, x: Array, u: Array, std: Array) -> list[tuple[Any, float]]:
        """The variables for a design in the plant's units."""
        units = self.problem.units
        v = np.concatenate([x / units.x, u / units.u]).tolist()
        values = [(s, float(std[i] / units.z[i] / self._sizes[i])) for i, s in self.s.items()]
        values += [(excess, 0.0) for excess in self.excess.values() if not excess.fixed]
        return [*zip(self.v.values(), v, strict=True), *values]

    def elastic(self, wanted: bool) -> None:
        self.excess.unfix() if wanted else self.excess.fix(0.0)

    def point(self) -> tuple[Array, Array]:
        """The solved x and u, in the plant's units."""
        v, units = np.array([variable.value for variable in self.v.values()]), self.problem.units
        return v[: len(units.x)] * units.x, v[len(units.x) :] * units.u


def given_std(problem: BackoffProblem, std: Array) -> PointBlock:
    """The second stage of Nabil (2014, eq. 5.35), which is a QP."""
    block = PointBlock(problem, std)
    block.s.fix(1.0)
    return block


def mixed_std(problem: BackoffProblem, stds: Array, sizes: Array) -> PointBlock:
    """A restriction: the standard deviations in reach are a convex set, which holds any mixture of these."""
    block = PointBlock(problem, sizes)
    block.share = pyo.Var(range(len(stds)), domain=pyo.NonNegativeReals)
    shares = list(block.share.values())
    block.whole = pyo.Constraint(expr=sum(shares) == 1)
    block.above = constraints({i: s - dot(stds[:, i] / sizes[i], shares) >= 0 for i, s in block.s.items()})
    return block


def cut_std(problem: BackoffProblem, regulators: Sequence[Regulator], sizes: Array) -> PointBlock:
    """A relaxation: if s* has the least w . s^2 of that convex set, all of it has (w s*) . (s - s*) >= 0."""
    block = PointBlock(problem, sizes)
    for i, s in block.s.items():
        s.setlb(float(np.sqrt(problem.floor[i]) / sizes[i]))
    stds = [block.std[i] if problem.bounded[i] else 0 for i in range(len(problem.bounded))]
    block.cuts = pyo.ConstraintList()
    for regulator in regulators:
        if regulator.exact and (normal := regulator.weights * regulator.std).any():
            normal = normal / (normal * sizes).max()
            block.cuts.add(dot(normal, stds) >= float(normal @ regulator.std))
    return block
