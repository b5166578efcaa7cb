"""What the fusion blocks share."""

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo

from sosc_pyomo.analysis.fusion import FusionRule, fusion_result
from sosc_pyomo.errors import InputError
from sosc_pyomo.modeling.determinant import determinant_root
from sosc_pyomo.modeling.formulation import EXTERNAL_SOLVE, Formulation
from sosc_pyomo.plants.estimates import Estimate, Overlap
from sosc_pyomo.results.fusion import FusionResult


class FusionBlock(Formulation):
    """A block in the whitened coordinates of `overlap`, where S[i] = R[i] R[i]' add up to I.

    Its `size`, which is to be maximized, is the n-th root of a determinant.
    """

    def __init__(self, estimates: Iterable[Estimate]) -> None:
        super().__init__()
        self.overlap = Overlap(estimates)

    def maximize_determinant_of(self, matrix: Any) -> None:
        self.determinant = determinant_root(matrix)
        self.size = pyo.Expression(expr=self.determinant.root)

    def require_solution(self) -> None:
        if not self.determinant.root.value:
            raise InputError(
                "The block has no solution yet. Maximize its size first, as with sp.solve(model)."
            )

    def verified(
        self, method: str, rule: FusionRule, *, least: float | None = None, attained: float | None = None
    ) -> FusionResult:
        record = self.last_solve or EXTERNAL_SOLVE
        return fusion_result(
            self.overlap,
            rule,
            method,
            least=least if self.last_solve else None,
            attained=attained,
            gap=record.gap,
            solver=record.solver,
            seconds=record.seconds,
        )
