"""What a selection method is asked, and how it answers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from sosc_pyomo._clock import require_seconds
from sosc_pyomo._tolerances import RULE_SLACK
from sosc_pyomo.analysis.combination import least_loss
from sosc_pyomo.analysis.loss import Rows
from sosc_pyomo.errors import InputError
from sosc_pyomo.formulations._registry import FormulationChoice
from sosc_pyomo.plants.labelled import Array, Axis, Mask
from sosc_pyomo.plants.rules import Group, Rule, selection_rules
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.controlled_variables import SelectionResult
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice

UNPROVED_RANKING = "The runners-up are the best that were found; they are not proved to be the next best."
# For a loss, times the cube of the number of measurements.
_SECONDS_IF_CORRELATED = 8e-10


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `select` that do not depend on the size."""

    plant: SteadyStatePlant
    loss: Literal["average", "worst_case"] = "average"
    budget: float | None = None
    required: tuple[str, ...] = ()
    excluded: tuple[str, ...] = ()
    groups: tuple[Group, ...] = ()
    formulation: FormulationChoice = "auto"
    M: float | None = None
    solver: SolverChoice = "auto"
    mask: Mask | None = None
    seed: int = 0
    executor: Executor | None = None
    # Any linear rows on the binaries, from a user's model.
    further_rules: tuple[Rule, ...] = ()

    @property
    def constraints(self) -> dict[str, Any]:
        """The keywords that every selection block takes."""
        return {name: getattr(self, name) for name in ("budget", "required", "excluded", "groups")}

    @cached_property
    def rules(self) -> tuple[Rule, ...]:
        candidates = Axis("measurement", self.plant.measurements)
        return selection_rules(candidates, self.plant.cost, **self.constraints) + self.further_rules

    @cached_property
    def candidates(self) -> list[int]:
        """The rows that are not excluded."""
        excluded = set(self.plant.positions(self.excluded, "excluded"))
        for rule in self.further_rules:
            if rule.upper is not None and rule.coefficients.min() >= 0:
                excluded.update(np.flatnonzero(rule.coefficients > rule.upper + RULE_SLACK).tolist())
        return [row for row in range(self.plant.ny) if row not in excluded]

    @cached_property
    def loss_with_all(self) -> float:
        """No subset does better than all candidates together."""
        if self.plant.has_correlated_noise:
            require_seconds(
                _SECONDS_IF_CORRELATED * len(self.candidates) ** 3, "The loss with all candidates"
            )
        return least_loss(self.plant, self.candidates, self.loss)

    @cached_property
    def sides(self) -> list[tuple[Array, float]]:
        """The rules, each side as coefficients . use <= limit, with the tolerance of `Rule.holds`."""
        return [
            (sign * rule.coefficients, sign * limit + RULE_SLACK)
            for rule in self.rules
            for sign, limit in ((1, rule.upper), (-1, rule.lower))
            if limit is not None
        ]

    def allows(self, rows: Rows, n: int | None) -> bool:
        use = np.zeros(self.plant.ny, dtype=bool)
        use[list(rows)] = True
        return n in (None, len(rows)) and all(rule.holds(use) for rule in self.rules)


@dataclass(frozen=True)
class Choice:
    """A subset with its loss. `H` is None where it is the best full one, or is in a block's `result`."""

    loss: float
    rows: tuple[int, ...]
    H: Array | None = None
    result: SelectionResult | None = None


@dataclass(frozen=True)
class Answer:
    """The subsets found, best first, and a lower bound on the loss of any allowed subset."""

    choices: Sequence[Choice]
    bound: float | None
    method: str
    solver: str
    notes: tuple[str, ...] = ()
    cancelled: bool = False
    timed_out: bool = False
    seconds: float = 0.0


class SelectionMethod(ABC):
    """A selection method. One object serves all sizes of a sweep, so it can reuse its work."""

    def __init__(self, request: Request) -> None:
        self.request = request

    @abstractmethod
    def choose(self, n: int | None, options: SolveOptions) -> Answer:
        """The `options.best` best subsets that the method finds."""

    def restart(self) -> None:
        """Forget whatever earlier sizes left behind that could change an answer."""
        return

    def improve_together(self, answers: dict[int, Answer], options: SolveOptions) -> dict[int, Answer]:
        """Improve the answers of a sweep with each other's help."""
        return answers


def ranked(choices: Iterable[Choice]) -> list[Choice]:
    """The usable choices by rising loss, with each subset once."""
    best: dict[tuple[int, ...], Choice] = {}
    for choice in sorted(choices, key=lambda choice: choice.loss):
        if choice.loss < np.inf:
            best.setdefault(choice.rows, choice)
    return list(best.values())


def refuse(method: str, **unsupported: object) -> None:
    """Raise `InputError` if any argument that `method` would ignore was given."""
    if given := [name.replace("_", " ") for name, value in unsupported.items() if value]:
        raise InputError(f"method={method!r} does not take {' or '.join(given)}. Leave the method out.")
