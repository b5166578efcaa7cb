"""What the blocks over a given set of measurements share."""

from collections.abc import Iterable

from sosc_pyomo.analysis.combination import least_loss, measurement_rows, pivoted
from sosc_pyomo.analysis.verify import verified
from sosc_pyomo.errors import InputError
from sosc_pyomo.formulations._scaling import add_combination, scale, solved_combination
from sosc_pyomo.modeling.formulation import Formulation
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.controlled_variables import CombinationResult


class CombinationBlock(Formulation):
    """`h[i, name]` is row i of H in scaled units, and `loss` the average loss in the cost's unit."""

    method: str

    def __init__(self, plant: SteadyStatePlant, measurements: Iterable[str] | None) -> None:
        super().__init__()
        self.plant, self.rows = plant, measurement_rows(plant, measurements)
        self.least_loss = least_loss(plant, self.rows)
        self.scaled = scale(plant, self.rows, self.least_loss)
        add_combination(self, self.scaled)

    def combination(self) -> Array:
        """The solved H."""
        if all(h.value is None for h in self.h.values()):
            raise InputError("The block has no solution yet. Solve its model first, as with sp.solve(model).")
        return pivoted(self.plant, self.rows, solved_combination(self, self.scaled))

    def result(self) -> CombinationResult:
        """The solved H with its loss recomputed. The bound is the least loss on these measurements."""
        record = self.last_solve
        return CombinationResult(
            **verified(self.plant, self.rows, self.combination(), bound=self.least_loss if record else None),
            method=self.method,
            solver=record.solver if record else "external",
            seconds=record.seconds if record else 0.0,
        )
