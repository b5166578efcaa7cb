"""The choice of an operating point, for standard deviations that are given, mixed or bounded by cuts."""

from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.backoff.problem import BackoffProblem, Regulator
from sosc_pyomo.modeling.formulation import Formulation
from sosc_pyomo.modeling.matrix_functions import dot
from sosc_pyomo.plants.labelled import Array


class PointBlock(Formulation):
    """A x + B u = 0 and z_min <= z -+ alpha std <= z_max, with the loss Jx x + Ju u + u' Juu u.

    `z[name]` and `loss` are in the plant's units, and `v` = [x; u] and `std` = `sizes` `s` in scaled
    ones. `excess[side, i]` relaxes a bound. It is zero unless the block is made `elastic`, and
    `violation` is its sum, each over the width of its bounds.
    """

    def __init__(self, problem: BackoffProblem, sizes: Array | None = None) -> None:
        super().__init__()
        p = self.problem = problem
        self.v = pyo.Var(range(p.Z.shape[1]), initialize=0.0)
        bounded, sizes = np.flatnonzero(p.bounded).tolist(), np.ones(len(p.Z)) if sizes is None else sizes
        self.s = pyo.Var(bounded, domain=pyo.NonNegativeReals, initialize=0)
        self.std = pyo.Expression(bounded, rule=lambda b, i: float(sizes[i]) * b.s[i])
        v = list(self.v.values())
        self.at_rest = pyo.ConstraintList()
        for row in p.at_rest[p.at_rest.any(axis=1)]:
            self.at_rest.add(dot(row / abs(row).max(), v) == 0)

        z = [dot(row, v) for row in p.Z]
        room = {
            (side, i): float(side * bound)
            for side, bounds in ((-1, p.lower), (1, p.upper))
            for i, bound in enumerate(bounds)
            if np.isfinite(bound)
        }
        self.excess = pyo.Var(list(room), domain=pyo.NonNegativeReals, initialize=0)
        self.elastic(False)
        rows = {
            (side, i): (side * z[i] + float(p.alpha[i]) * self.std[i] - self.excess[side, i] - limit)
            / max(abs(limit), 1)
            <= 0
            for (side, i), limit in room.items()
        }
        self.within = pyo.Constraint(list(rows), rule=rows)
        self.widths = np.where(np.isfinite(p.upper - p.lower), np.maximum(p.upper - p.lower, 1), 2)
        self.violation = pyo.Expression(expr=sum(self.excess[key] / self.widths[key[1]] for key in room))

        u = v[p.plant.nx :]
        curvature = sum(u[j] * dot(row, u) for j, row in enumerate(p.Juu) if row.any())
        self.loss = pyo.Expression(expr=p.units.loss * (dot(p.J, v) + curvature))
        outputs = zip(p.plant.outputs, p.plant.z_nominal.tolist(), p.units.z.tolist(), z, strict=True)
        self.z = pyo.Expression(
            p.plant.outputs, rule={name: at + unit * dz for name, at, unit, dz in outputs}
        )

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
    rows = {i: s - dot(stds[:, i] / sizes[i], shares) >= 0 for i, s in block.s.items()}
    block.above = pyo.Constraint(list(rows), rule=rows)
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
