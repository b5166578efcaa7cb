"""Which size of a sweep to recommend: by the local loss, and then by what the nonlinear plant says of it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import pandas as pd

from sosc_pyomo.results.controlled_variables import SelectionResult, SweepResult
from sosc_pyomo.results.validation import ValidationResult

Validate = Callable[[Mapping[str, pd.DataFrame]], ValidationResult]
# The share of the loss that one more measurement must remove, to be worth its upkeep.
_WORTHWHILE = 0.1
# The share of the scenarios in which a design may fail or violate a limit, and still be recommended.
_TOLERATED = 0.05
_MOST_FALLBACKS = 5
# The share of the plant's whole cost that one more measurement must save.
_NEGLIGIBLE = 2e-3


@dataclass(frozen=True)
class Recommendation:
    """A `design` out of a `curve`. One whose size `is_given` by the user is never replaced.

    `cost` is the size of the plant's objective, or zero if that is not known.
    """

    curve: SweepResult
    design: SelectionResult
    reason: str
    cost: float
    is_given: bool = False
    validation: ValidationResult | None = None

    def validated(self, validate: Validate) -> "Recommendation":
        """The design beside the smallest and the next size, or else a smaller one if it fails too often."""
        n, sizes = len(self.design.selected), list(self.curve.results)
        own = self._beside([sizes[0], *[size for size in sizes if size > n][:1]], validate)
        tolerated = _TOLERATED * len(own.disturbances)
        smaller = [size for size in _by_worth(self.curve, self.cost) if size < n]
        if self.is_given or own.trouble.iloc[0] <= tolerated or not smaller:
            return replace(self, validation=own)
        tried = [*smaller[:_MOST_FALLBACKS], min(smaller)]
        trouble = self._beside(tried, validate).trouble
        if not (sound := [size for size in tried if trouble[_best_of(size)] <= tolerated]):
            return replace(self, validation=own)
        reason = (
            f"By the local loss, {n} measurements would be worth having. On the nonlinear model their best "
            f"set fails or violates a limit in {trouble.iloc[0]} of {len(own.disturbances)} scenarios, so "
            f"this is the best smaller set that does so in at most {100 * _TOLERATED:g} %."
        )
        other = Recommendation(self.curve, self.curve.results[sound[0]], reason, self.cost)
        passed_over = [n, *(size for size in tried if size > sound[0])]
        return replace(other, validation=other._beside(passed_over, validate))

    def _beside(self, sizes: Iterable[int], validate: Validate) -> ValidationResult:
        # Only each H is passed on, so that it is held at the nonlinear model's own nominal value.
        n = len(self.design.selected)
        rivals = {_best_of(size): self.curve.results[size].H for size in sorted(set(sizes) - {n})}
        return validate({f"recommended set of {n}": self.design.H} | rivals)


def by_local_loss(curve: SweepResult, cost: float) -> Recommendation:
    sizes, n = list(curve.results), _by_worth(curve, cost)[0]
    share = f"{100 * _WORTHWHILE:g} % of the loss"
    if len(sizes) == 1:
        reason = f"Only n = {n} was tried."
    elif n != _by_worth(curve, 0.0)[0]:
        reason = (
            f"No larger set saves {100 * _NEGLIGIBLE:g} % of the objective for each measurement that it adds."
        )
    elif n == sizes[0]:
        reason = f"No larger set removes {share} for each measurement that it adds."
    else:
        beyond = "; larger sets gain less" if n < sizes[-1] else ", the most that was tried"
        reason = f"Each added measurement removes {share} or more, on average, up to n = {n}{beyond}."
    return Recommendation(curve, curve.results[n], reason, cost)


def _by_worth(curve: SweepResult, cost: float) -> list[int]:
    """The sizes that save more than a negligible share of the `cost`, with the least loss / 0.9^n first."""
    losses = curve.table["loss"]
    if cost:
        burden = losses + _NEGLIGIBLE * cost * losses.index.to_numpy()
        losses = losses.loc[: burden.idxmin()]
    # Losses that are zero but for rounding must tie, so that the fewest measurements win.
    scores = losses.clip(lower=1e-12 * losses.max()) / (1 - _WORTHWHILE) ** losses.index.to_numpy()
    return list(scores.sort_values(kind="stable").index)


def _best_of(size: int) -> str:
    return f"best set of {size}"
