"""What the blocks over a given set of measurements share."""

from collections.abc import Iterable

from sosc_pyomo.analysis.combination import least_loss, measurement_rows, pivoted
from sosc_pyomo.analysis.verify import verified
from sosc_pyomo.errors import InputError
from sosc_pyomo.formulations._scaling import add_combination, scale, solved_combination
from sosc_pyomo.modeling.formulation import Formulation, SolveRecord
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.base import DEFAULT_GAP
from sosc_pyomo.results.controlled_variables import CombinationResult


class CombinationBlock(Formulation):
    """`h[i, name]` is row i of H in scaled units, and `loss` the average loss in the cost's unit."""

    method: str

    def __init__(
        self, plant: SteadyStatePlant, measurements: Iterable[str] | None, known_loss: float | None = None
    ) -> None:
        super().__init__()
        self.plant, self.rows = plant, measurement_rows(plant, measurements)
        self.least_loss = least_loss(plant, self.rows)
        self.scaled = scale(plant, self.rows, self.least_loss if known_loss is None else known_loss)
        add_combination(self, self.scaled)

    def combination(self) -> Array:
        """The solved H."""
        return pivoted(self.plant, self.rows, self.raw_combination())

    def proved_bound(self, record: SolveRecord) -> float:
        return self.least_loss

    def raw_combination(self) -> Array:
        if all(h.value is None or h.fixed for h in self.h.values()):
            raise InputError("The block has no solution yet. Solve its model first, as with sp.solve(model).")
        return solved_combination(self, self.scaled)

    def result(self) -> CombinationResult:
        """The solved H with its loss recomputed. The bound is the least loss on these measurements."""
        record = self.last_solve
        return CombinationResult(
            **verified(
                self.plant,
                self.rows,
                self.combination(),
                bound=self.proved_bound(record) if record else None,
                gap=record.gap if record else DEFAULT_GAP,
            ),
            method=self.method,
            solver=record.solver if record else "external",
            seconds=record.seconds if record else 0.0,
        )
