"""Which size of a sweep to recommend: by the local loss, and then by what the nonlinear plant says of it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.control_structure import ControlStructure
from sosc_pyomo.results.controlled_variables import SelectionResult, SweepResult
from sosc_pyomo.results.study import DOING_NOTHING, best_of
from sosc_pyomo.results.validation import ValidationResult

Validate = Callable[[Mapping[str, Any]], ValidationResult]
# The share of the loss that one more measurement must remove, to be worth its upkeep.
_WORTHWHILE = 0.1
# The share of the scenarios in which a design may fail or violate a limit, and still be recommended.
_TOLERATED = 0.05
_MOST_FALLBACKS = 5
_MOST_SIZES = 40
# The share of the plant's whole cost that one more measurement must save.
_NEGLIGIBLE = 2e-3


class Candidate(NamedTuple):
    design: SelectionResult
    structure: ControlStructure | None

    @property
    def as_built(self) -> Any:
        return self.design.H if self.structure is None else self.structure


class _Candidates(Protocol):
    def of(self, design: SelectionResult) -> Candidate: ...

    def doing_nothing(self) -> Any: ...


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
    structure: ControlStructure | None = None

    def validated(self, candidates: _Candidates, validate: Validate) -> "Recommendation":
        """The design with its selectors, or a smaller one if it fails often or loses more than the least."""
        n, sizes = len(self.design.selected), list(self.curve.results)
        first = self._as(candidates.of(self.design))
        own = first._beside([*[size for size in sizes if size > n][:1]], {}, candidates, validate)
        tolerated, loss, trouble = _TOLERATED * len(own.disturbances), own.table["loss"], own.trouble
        smaller = [size for size in _by_worth(self.curve, self.cost) if size < n]
        if self.is_given or not smaller:
            return replace(first, validation=own)
        is_sound, fewest = trouble.iloc[0] <= tolerated, best_of(sizes[0])
        if is_sound and not (trouble[fewest] <= tolerated and loss[fewest] < loss.iloc[0]):
            return replace(first, validation=own)

        tried = {
            size: candidates.of(self.curve.results[size])
            for size in {*smaller[:_MOST_FALLBACKS], min(smaller)}
        }
        others = validate({str(size): each.as_built for size, each in sorted(tried.items())})
        losses = others.table["loss"][others.trouble <= tolerated]
        if losses.empty or (is_sound and losses.min() >= loss.iloc[0]):
            return replace(first, validation=own)
        fault = (
            f"loses {loss.iloc[0]:.4g}"
            if is_sound
            else f"fails or violates a limit in {trouble.iloc[0]} of {len(own.disturbances)} scenarios"
        )
        reason = (
            f"By the local loss, {n} measurements would be worth having. On the nonlinear model their best "
            f"set {fault}, so this is the smaller set that loses least there, of those with trouble in at "
            f"most {100 * _TOLERATED:g} % of the scenarios."
        )
        other = replace(self, reason=reason)._as(tried[int(str(losses.idxmin()))])
        passed_over = {best_of(n): first._as_built}
        return replace(other, validation=other._beside([], passed_over, candidates, validate))

    @property
    def _as_built(self) -> Any:
        return Candidate(self.design, self.structure).as_built

    def _as(self, candidate: Candidate) -> "Recommendation":
        reason = self.reason
        if candidate.structure is not None and candidate.structure.allows_for_gain_changes:
            reason += " The set and its weights allow for the change of the gains over the disturbances."
        return replace(self, design=candidate.design, structure=candidate.structure, reason=reason)

    def _beside(
        self, sizes: Iterable[int], others: Mapping[str, Any], candidates: _Candidates, validate: Validate
    ) -> ValidationResult:
        """Beside the smallest set and these sizes as they are, with no selector, and beside doing nothing."""
        n, results = len(self.design.selected), self.curve.results
        rivals = {best_of(size): results[size].H for size in sorted({min(results), *sizes} - {n})}
        own = {f"recommended set of {n}": self._as_built}
        return validate(own | rivals | dict(others) | {DOING_NOTHING: candidates.doing_nothing()})


def default_sizes(plant: SteadyStatePlant, required: Iterable[str], excluded: Iterable[str]) -> range:
    """The first sizes that the rules allow. If they allow none, the least, for `sweep` to say why."""
    least = max(plant.nu, len(set(required)))
    most = min(plant.ny - len(set(excluded)), least + _MOST_SIZES - 1)
    return range(least, max(most, least) + 1)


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
