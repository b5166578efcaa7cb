"""What is asked of a load tuning, and how one set of settings meets it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np

from sosc_pyomo.analysis.feedback.margins import Controllers, PILoops
from sosc_pyomo.analysis.feedback.transfer import Transfer
from sosc_pyomo.analysis.feedback.transients import LoadResponse, Slopes
from sosc_pyomo.errors import SolverError
from sosc_pyomo.plants.labelled import Array, Mask

# The controllers that are in charge at one time. The inputs that none of them moves are in manual.
Lineup = tuple[int, ...]
# The steps aim this far inside the limits, so that the settings keep them when they are rounded.
MARGIN = 5e-4


@dataclass(frozen=True)
class LoadGoal:
    """The least J within the `limits` on Ms and Mt. Controller k moves the input `moves[k]`.

    The first controllers are the inputs' own loops, and any others are overrides. Row i of H may take in row
    j where `mixing` allows it, and as long as it stays zero outside `mask`.
    """

    plant: Transfer
    limits: Array
    moves: tuple[int, ...]
    mixing: bool
    mask: Mask
    max_integral_time: float | None

    @property
    def nu(self) -> int:
        return max(self.moves) + 1

    def with_overrides(self, count: int) -> list[Lineup]:
        """Each way in which that many overrides can be in charge, with the other inputs' own loops."""
        rivals = [[k for k in range(self.nu, len(self.moves)) if self.moves[k] == i] for i in range(self.nu)]
        return [
            lineup
            for taken in combinations(range(self.nu), count)
            for lineup in product(*(rivals[i] if i in taken else [i] for i in range(self.nu)))
        ]

    @cached_property
    def lineups(self) -> list[Lineup]:
        """Those whose loads count: the inputs' own loops, and each override in its turn."""
        return [*self.with_overrides(0), *self.with_overrides(1)]

    @property
    def allows_manual(self) -> bool:
        poles = self.plant.poles
        return not ((poles.real >= 0) & (poles != 0)).any()

    def has_right_signs(self, controllers: Controllers, lineup: Lineup) -> bool:
        """Integral action can be stable only if the determinant of the loop's slowest gain is positive."""
        H, _, ki, moves = controllers.only(lineup)
        G = self.plant.at(np.array([1e-6 * self.plant.span[0]]))[0].real
        return bool(np.linalg.slogdet(ki[:, None] * (H @ G[:, moves]))[0] > 0)


def in_manual(lineup: Lineup) -> Iterator[Lineup]:
    """Each loop alone, and all but one."""
    for size in sorted({1, len(lineup) - 1} - {0, len(lineup)}):
        yield from combinations(lineup, size)


class Trial:
    """Settings, judged in the goal's own lineups and in some `further` ones."""

    def __init__(
        self, goal: LoadGoal, controllers: Controllers, further: list[Lineup], log_mixing: float = 0.0
    ) -> None:
        self.goal, self.controllers, self.further, self.log_mixing = goal, controllers, further, log_mixing
        self.loops = {each: PILoops(goal.plant, controllers.only(each)) for each in [*goal.lineups, *further]}

    @cached_property
    def is_stable(self) -> bool:
        try:
            return all(
                loops.is_stable if len(lineup) == self.goal.nu else loops.is_stable_but_for_integrators
                for lineup, loops in self.loops.items()
            )
        except SolverError:
            return False

    @cached_property
    def peaks(self) -> Array:
        """The largest Ms and Mt of any lineup."""
        return np.asarray(np.max([loops.peaks for loops in self.loops.values()], axis=0))

    @property
    def excess(self) -> float:
        """The logarithm of the factor by which the peaks pass what the steps aim at."""
        return max(float(np.log(self.peaks / self.goal.limits).max()) + MARGIN, 0.0)

    @property
    def is_within_limits(self) -> bool:
        return self.excess < 0.8 * MARGIN

    @cached_property
    def responses(self) -> dict[Lineup, LoadResponse]:
        return {lineup: self.loops[lineup].load_response() for lineup in self.goal.lineups}

    @cached_property
    def log_cost(self) -> float:
        """log J, as a mean over the lineups. Mixing H by Q divides J by the n-th root of det Q."""
        return (
            float(np.mean([each.log_cost for each in self.responses.values()]))
            - self.log_mixing / self.goal.nu
        )

    def merit(self, penalty: float) -> float:
        return self.log_cost + penalty * self.excess if self.is_stable else np.inf

    @cached_property
    def slopes(self) -> Slopes:
        count = len(self.goal.moves)
        total = Slopes(np.zeros(count), np.zeros(count), np.zeros((count, count)))
        for lineup, response in self.responses.items():
            places: Any = (list(lineup), list(lineup), np.ix_(lineup, lineup))
            for whole, place, part in zip(total, places, response.slopes, strict=True):
                whole[place] += part / len(self.responses)
        return total

    @cached_property
    def bandwidths(self) -> Array:
        """Of each controller, in the first lineup that has it."""
        found = np.zeros(len(self.goal.moves))
        for lineup in reversed(self.goal.lineups):
            found[list(lineup)] = self.loops[lineup].bandwidths
        return found
