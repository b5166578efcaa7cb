"""The fallback for a subset that misses an input, which a solver's tolerances can let through."""

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.modeling import Formulation
from sosc_pyomo.plants.steady_state import unseen_direction


class ResponseCuts(Formulation):
    """Each of the `rows` asks for a measurement that sees a move which an earlier solution missed."""

    def __init__(self) -> None:
        super().__init__()
        self.rows = pyo.ConstraintList()

    def refine(self) -> bool:
        block = self.parent_block()
        if (record := block.last_solve) is None or record.infeasible:
            return False
        plant, chosen = block.plant, block.chosen()
        if (direction := unseen_direction(plant.Gy[chosen], plant.Juu)) is None:
            return False
        responds = (plant.Gy / np.sqrt(plant.Juu.diagonal())) @ direction != 0
        responds[chosen] = False
        self.rows.add(sum(use for use, helps in zip(block.decisions(), responds, strict=True) if helps) >= 1)
        return True
