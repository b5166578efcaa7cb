"""The largest ellipsoid inside all local ones, whose multipliers are matrix weights."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.fusion import ellipsoid_bounds, matrix_rule
from sosc_pyomo.analysis.matrices import symmetric_root
from sosc_pyomo.errors import InputError
from sosc_pyomo.formulations.fusion._block import FusionBlock
from sosc_pyomo.modeling import MatrixVar
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.plants.estimates import Estimate
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.results.fusion import FusionResult


class EllipsoidBlock(FusionBlock):
    def covariance(self) -> Array:
        """The solved P, in the estimates' units, with the states in the order of their first appearance."""
        self.require_solution()
        return np.asarray(self.overlap.T @ self.P.value @ self.overlap.T.T)

    def result(self) -> FusionResult:
        """The fused estimate, with the weights taken from the duals, which the model must import."""
        self.require_solution()
        duals = self.model().component("dual")
        if not (isinstance(duals, pyo.Suffix) and all(row in duals for row in self.inside.values())):
            raise InputError(
                "The weights are duals. Solve with model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)."
            )
        Y = [np.atleast_2d(duals[row]) for row in self.inside.values()]
        # The optimal multipliers have traces that add up to n, whatever the objective's sign and scale.
        factor = len(self.overlap.states) / sum(map(np.trace, Y))
        Y = [np.linalg.matrix_power(symmetric_root(factor * y), 2) for y in Y]
        least, attained = ellipsoid_bounds(self.overlap, Y, self.P.value)
        return self.verified("matrix_weights", matrix_rule(self.overlap, Y), least=least, attained=attained)


def inner_ellipsoid(estimates: Iterable[Estimate]) -> EllipsoidBlock:
    """The SDP for the largest ellipsoid inside all the local ones.

    The fused covariance `P` of Klemets (2019), Lemma 10.1. Maximize the block's `size`:

        det(P)^(1/n)   subject to   R[i]' P R[i] <= I.

    With Y[i] the multipliers of these rows, P^-1 is the sum of R[i] Y[i] R[i]'.

    Parameters
    ----------
    estimates
        The `Estimate`s to fuse.

    Returns
    -------
    Formulation
        With `P` and `size`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> estimates = [sp.Estimate([0, 0], [[1, 0], [0, 4]]), sp.Estimate([1, 1], [[4, 0], [0, 1]])]
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.fusion.inner_ellipsoid(estimates)
    >>> m.objective = pyo.Objective(expr=m.block.size, sense=pyo.maximize)
    >>> sp.solve(m).status
    'optimal'
    """
    block = EllipsoidBlock(estimates)
    R = block.overlap.R
    P = block.P = MatrixVar(len(block.overlap.states), symmetric=True)
    block.inside = constraints({i: R[i].T @ P @ R[i] << np.eye(R[i].shape[1]) for i in range(len(R))})
    block.maximize_determinant_of(P)
    return block
