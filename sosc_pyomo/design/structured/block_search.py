"""The default structured search, as the solver "sosc_local" of the block `structured.nonconvex`."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from sosc_pyomo._clock import Termination
from sosc_pyomo.design.block_solvers import BlockReading
from sosc_pyomo.design.selection.selector import Choice, Request
from sosc_pyomo.design.structured.given_set import StructuredProblem, multistart, proved
from sosc_pyomo.design.structured.selectors import MultistartSelector
from sosc_pyomo.errors import InfeasibleError, SolverError, require_count
from sosc_pyomo.formulations.structured._nonconvex import values_at
from sosc_pyomo.solvers.base import Outcome, SolveOptions


def search_block(reading: BlockReading, options: SolveOptions) -> Outcome:
    block, seed = reading.block, require_count("seed", options.native.get("seed", 0))
    plant, options = block.plant, replace(options, native={}, best=1)
    termination: Termination = "solved"
    infeasible = Outcome("infeasible", _restated=reading.restated)
    if block.component("use") is None:
        if not all(rule.holds(np.zeros(0, dtype=bool)) for rule in reading.rules):
            return infeasible
        problem = StructuredProblem(plant, block.rows, block.mask, "average", "auto")
        started = perf_counter()
        H, bound = proved(problem, multistart(problem, seed, options, None), options.since(started))
        best = Choice(problem.loss(H), tuple(block.rows), H)
    else:
        n = block.count if block.count is not None and block.size.active else None
        request = Request(plant, mask=block.mask, seed=seed, further_rules=reading.rules)
        try:
            answer = MultistartSelector(request).choose(n, options)
        except InfeasibleError:
            return infeasible
        best, bound = answer.choices[0], answer.bound or 0.0
        termination = "cancelled" if answer.cancelled else "solved"
    if best.loss == np.inf:
        raise SolverError("sosc_local found no H with an invertible H Gy. Try another seed.")
    if (piece := block.component("proof")) is not None and best.loss > piece.reach:
        # The bounds that the block took from its start would not hold these values.
        piece.widen(best.loss, has_solution=False)
    values = [(x, value) for x, value in values_at(block, list(best.rows), np.asarray(best.H)) if not x.fixed]
    return Outcome(termination, values, reading.slope * bound + reading.offset, _restated=reading.restated)
