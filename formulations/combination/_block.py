"""What the blocks over a given set of measurements share."""

from collections.abc import Iterable

from sosc_pyomo.analysis.combination import least_loss, measurement_rows, pivoted
from sosc_pyomo.analysis.scaling import scale
from sosc_pyomo.analysis.verify import verified
from sosc_pyomo.errors import InputError
from sosc_pyomo.formulations._combination_rows import add_combination, solved_combination
from sosc_pyomo.modeling.formulation import EXTERNAL_SOLVE, NO_SOLUTION_YET, Formulation, SolveRecord
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant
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
        add_combination(self, scale(plant, self.rows, self.least_loss if known_loss is None else known_loss))

    def combination(self) -> Array:
        """The solved H."""
        return pivoted(self.plant, self.rows, self.raw_combination())

    def proved_bound(self, record: SolveRecord) -> float:
        return self.least_loss

    def raw_combination(self) -> Array:
        if all(h.value is None or h.fixed for h in self.h.values()):
            raise InputError(NO_SOLUTION_YET)
        return solved_combination(self)

    def result(self) -> CombinationResult:
        """The solved H with its loss recomputed. The bound is the least loss on these measurements."""
        record = self.last_solve or EXTERNAL_SOLVE
        bound = None if record is EXTERNAL_SOLVE else self.proved_bound(record)
        fields = verified(self.plant, self.rows, self.combination(), bound=bound, gap=record.gap)
        return CombinationResult(**fields, method=self.method, solver=record.solver, seconds=record.seconds)
