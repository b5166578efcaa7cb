"""Covariance intersection."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.fusion import scalar_rule
from sosc_pyomo.formulations.fusion._block import FusionBlock
from sosc_pyomo.modeling import as_matrix
from sosc_pyomo.modeling.formulation import as_affine_in
from sosc_pyomo.plants.estimates import Estimate
from sosc_pyomo.results.fusion import FusionResult


class IntersectionBlock(FusionBlock):
    def result(self) -> FusionResult:
        """The fused estimate, recomputed from the solved weights."""
        self.require_solution()
        weights = np.array([weight.value for weight in self.weight.values()]).clip(0)
        record, most = self.last_solve, None
        if record is not None and record.bound is not None and record.objective is not None:
            affine = as_affine_in(record.objective, self.size)
            if affine is not None and affine[0] * record.sense < 0:
                most = (record.bound - affine[1]) / affine[0]
        rule = scalar_rule(self.overlap, weights / weights.sum())
        return self.verified(
            "covariance_intersection", rule, least=self.overlap.unit / most if most else None
        )


def covariance_intersection(estimates: Iterable[Estimate]) -> IntersectionBlock:
    """The SDP for covariance intersection.

    The scalar `weight[i]` of each estimate (Klemets 2019, (9.11) and (10.11)). Maximize `size`:

    det(sum of weight[i] S[i])^(1/n)   subject to   weight >= 0,   sum of weight = 1.

    Parameters
    ----------
    estimates
        The `Estimate`s to fuse.

    Returns
    -------
    Formulation
        With `weight[i]` and `size`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> estimates = [sp.Estimate([0, 0], [[1, 0], [0, 4]]), sp.Estimate([1, 1], [[4, 0], [0, 1]])]
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.fusion.covariance_intersection(estimates)
    >>> m.objective = pyo.Objective(expr=m.block.size, sense=pyo.maximize)
    >>> sp.solve(m).status, round(m.block.weight[0].value, 2)
    ('optimal', 0.5)
    """
    block = IntersectionBlock(estimates)
    R = block.overlap.R
    block.weight = pyo.Var(range(len(R)), bounds=(0, None))
    block.convex = pyo.Constraint(expr=sum(block.weight.values()) == 1)
    block.maximize_determinant_of(sum(as_matrix(r @ r.T) * block.weight[i] for i, r in enumerate(R)))
    return block
