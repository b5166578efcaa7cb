"""The searches that are solvers of one kind of block. Unlike those in `solvers/`, they know of control."""

from typing import Any, NamedTuple

import numpy as np

from sosc_pyomo.errors import InputError, SolverError, listing
from sosc_pyomo.modeling.formulation import as_affine_in
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.plants.rules import Rule
from sosc_pyomo.solvers.base import Outcome, SolveOptions, Solver
from sosc_pyomo.solvers.choice import register_solver
from sosc_pyomo.solvers.plugin import pyomo_plugin


class BlockReading(NamedTuple):
    """The objective is `slope` * block.loss + `offset`, and the other rows are `rules` on its `use`."""

    block: Any
    rules: tuple[Rule, ...]
    slope: float
    offset: float

    @property
    def restated(self) -> set[int]:
        return set(map(id, self.block._own.parts))


class _BlockSolver(Solver):
    """Takes a model that minimizes the loss of one unchanged block, under linear rows on its binaries."""

    formulation: str
    native: frozenset[str]

    def refusal(self, problem: Problem) -> str | None:
        found = self._read(problem)
        return found if isinstance(found, str) else None

    def _reading(self, problem: Problem, options: SolveOptions) -> BlockReading:
        if unknown := set(options.native) - self.native:
            raise InputError(f"{self.name} has no option {listing(unknown)}; it has {listing(self.native)}.")
        if isinstance(found := self._read(problem), str):
            raise SolverError(f"{self.name} cannot solve this model: {found}.")
        return found

    def _read(self, problem: Problem) -> BlockReading | str:
        blocks = [block for block in problem.blocks if vars(block).get("_searched_by") == self.name]
        if len(blocks) != 1:
            return f"it takes one block of {self.formulation}, and the model has {len(blocks)}"
        (block,) = blocks
        if (changed := block._own.change()) is not None:
            return f"{changed} was changed or deactivated after its block was built"
        affine = None if problem.objective is None else as_affine_in(problem.objective.expr, block.loss)
        if affine is None or affine[0] * problem.sense <= 0:
            return f"the objective is not just to minimize {block.loss.name}"
        use = [] if block.component("use") is None else list(block.use.values())
        own, position, rules = set(map(id, block._own.parts)), {id(z): k for k, z in enumerate(use)}, []
        for k, z in enumerate(use):
            if not (z.fixed or z.is_integer()):
                return f"{z.name} is not binary"
            if (limits := (z.value, z.value) if z.fixed else z.bounds) != (0, 1):
                rules.append(Rule(f"the bounds of {z.name}", np.eye(1, len(use), k)[0], *limits))
        for constraint in [*problem.constraints, *problem.sos_constraints]:
            if id(constraint) in own:
                continue
            terms = (row := problem._row(constraint)).terms if hasattr(constraint, "body") else None
            if terms is None or not terms.is_linear() or not set(map(id, terms.linear_vars)) <= set(position):
                return f"the constraint {constraint.name} is not linear in {block.name}.use alone"
            coefficients, index = np.zeros(len(use)), constraint.index()
            coefficients[[position[id(z)] for z in terms.linear_vars]] = terms.linear_coefs
            lower, upper = (
                None if side is None else side - terms.constant for side in (row.lower, row.upper)
            )
            text = index if isinstance(index, str) and " " in index else constraint.name
            rules.append(Rule(text, coefficients, lower, upper))
        return BlockReading(block, tuple(rules), *affine)


@register_solver
@pyomo_plugin("sosc_local")
class LocalSearch(_BlockSolver):
    """Many starts, and swaps of measurements. Its bound is the loss without the structure."""

    name, formulation, native = "sosc_local", "structured.nonconvex", frozenset({"seed"})
    accepts = frozenset({"MIQCQP"})
    priority = -10
    good_for = "a good structured H at once, from the block structured.nonconvex"

    def solve(self, problem: Problem, options: SolveOptions) -> Outcome:
        from sosc_pyomo.design.structured.block_search import search_block

        return search_block(self._reading(problem, options), options)


@register_solver
@pyomo_plugin("sosc_backoff")
class BackoffSearch(_BlockSolver):
    """Branch and bound over the sensors. Its option `inner` is the solver of the QPs and SDPs of each set."""

    name, formulation, native = "sosc_backoff", "backoff.sensor_choice", frozenset({"inner"})
    accepts = frozenset({"MISDP"})
    priority = 20
    good_for = "the block backoff.sensor_choice, with linear constraints on the binaries"

    def solve(self, problem: Problem, options: SolveOptions) -> Outcome:
        from sosc_pyomo.design.backoff.sensor_search import search_block

        return search_block(self._reading(problem, options), options)
