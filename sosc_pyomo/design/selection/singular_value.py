"""The minimum singular value rule."""

from dataclasses import replace

from sosc_pyomo.analysis.combination import least_loss
from sosc_pyomo.analysis.singular_value import measurement_span, min_singular_value
from sosc_pyomo.design.selection.exact import ExactSelector
from sosc_pyomo.design.selection.selector import Answer, Choice, SelectionMethod
from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.solvers.base import SolveOptions


class SingularValueSelector(SelectionMethod):
    """1 / (2 sigma_min^2) is the worst-case loss where the only error is noise as large as each span."""

    def choose(self, n: int | None, options: SolveOptions) -> Answer:
        plant = self.request.plant
        if n != plant.nu:
            raise InputError(
                f"The minimum singular value rule picks single measurements: n must be {plant.nu}."
            )
        spans = SteadyStatePlant(
            Gy=plant.Gy,
            Juu=plant.Juu,
            Wn=measurement_span(plant),
            measurements=plant.measurements,
            cost=plant.cost,
        )
        answer = ExactSelector(replace(self.request, plant=spans, loss="worst_case")).choose(n, options)
        choices = [
            Choice(least_loss(plant, each.rows, self.request.loss), each.rows) for each in answer.choices
        ]
        sigma = min_singular_value(plant, measurements=[plant.measurements[row] for row in choices[0].rows])
        note = f"Ranked by the minimum singular value, which is {sigma:.6g} here, and not by the loss."
        return replace(
            answer, choices=choices, bound=None, method="min_singular_value", notes=(note, *answer.notes)
        )
