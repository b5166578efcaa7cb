"""The solver "sosc_backoff": branch and bound over the sensors. No set beats one that contains it."""

import numpy as np
import pandas as pd

from sosc_pyomo._clock import Termination
from sosc_pyomo._progress import progress
from sosc_pyomo._tolerances import RULE_SLACK
from sosc_pyomo.analysis.backoff.problem import BackoffProblem
from sosc_pyomo.design.backoff.back_off import best_design, checked_proof
from sosc_pyomo.design.backoff.cutting_planes import CuttingPlanes
from sosc_pyomo.design.backoff.run import BackoffRun, DesignFields, out_of_time
from sosc_pyomo.design.block_solvers import BlockReading
from sosc_pyomo.errors import InfeasibleError, SolverError, listing
from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.plants.labelled import Array, Mask
from sosc_pyomo.plants.rules import Rule
from sosc_pyomo.results.backoff import BackoffSensorsResult
from sosc_pyomo.solvers.base import Outcome, SolveOptions


def search_block(reading: BlockReading, options: SolveOptions) -> Outcome:
    """Solve a block of `backoff.sensor_choice`, and hand it the result."""
    block, run = (
        reading.block,
        BackoffRun(options.native.get("inner", "auto"), options.time_limit, options.gap),
    )
    plant, alphas, gap = block.problem.plant, block.problem.alpha, options.gap
    search = _SensorSearch(plant, alphas, reading.rules, options.best, run)
    search.explore()
    if not search.found:
        raise search.failure()
    fields = search.found[0]
    ranking = pd.DataFrame(
        [(found["measurements"], found["loss"]) for found in search.found],
        pd.RangeIndex(1, len(search.found) + 1, name="rank"),
        ["selected", "loss"],
    )
    notes = [*fields["notes"], *search.undecided[:3], *run.stop_notes()]
    proof = checked_proof(BackoffProblem(plant, alphas), fields["loss"], search.bound, gap)
    result = BackoffSensorsResult(
        **{**fields, **proof, "notes": tuple(dict.fromkeys(notes))},
        ranking=ranking,
        solver=f"sosc_backoff on {run.solver_names}",
        seconds=run.seconds,
    )
    values = block.values_at(result.x.to_numpy(), result.u.to_numpy(), result.std.to_numpy())
    values += [(use, float(name in result.selected)) for name, use in block.use.items() if not use.fixed]
    bound = None if result.bound is None else reading.slope * result.bound + reading.offset
    termination: Termination = "cancelled" if run.stopped else "limit" if run.is_over() else "solved"
    return Outcome(termination, values, bound, _restated=reading.restated, _found=result)


class _SensorSearch:
    """A node has the sensors that are `kept` for good, among those still `possible`, and a bound."""

    def __init__(
        self, plant: BackoffPlant, alpha: Array, rules: tuple[Rule, ...], best: int, run: BackoffRun
    ) -> None:
        self.plant, self.alpha, self.rules, self.best, self.run = plant, alpha, rules, best, run
        self.found: list[DesignFields] = []
        self.bound = np.inf
        self.undecided: list[str] = []
        self.refusal: str | None = None
        self._judged: dict[bytes, tuple[float, Array]] = {}

    @property
    def cutoff(self) -> float:
        last = self.found[-1]["loss"] if len(self.found) == self.best else None
        return np.inf if last is None else float(last - self.run.gap * abs(last) / 2)

    def explore(self) -> None:
        everything = np.ones(self.plant.ny, dtype=bool)
        stack = [(~everything, everything, -np.inf)]
        with progress("Choosing sensors") as update:
            try:
                while stack and not self.run.is_over():
                    update(None, f"{len(self._judged)} sets, {len(stack)} open")
                    stack[-1:] = self._branch(*stack[-1])
            except KeyboardInterrupt:
                self.run.stopped = True
        if not (stack or self.found or self.refusal or self.undecided) and self._admits(~everything):
            self.bound = self._judge(~everything)[0]
        self.bound = min([self.bound, *(bound for *_, bound in stack)])

    def _branch(self, kept: Mask, possible: Mask, bound: float) -> list[tuple[Mask, Mask, float]]:
        if not (possible := self._within_rules(kept, possible)).any():
            return []
        if bound < self.cutoff:
            if possible.tobytes() not in self._judged:
                self._judged[possible.tobytes()] = self._judge(possible)
            own, worth = self._judged[possible.tobytes()]
            bound = max(bound, own)
            open_ = possible & ~kept
            if bound < self.cutoff and open_.any() and not (self.best == 1 and self._admits(possible)):
                one = np.arange(len(kept)) == np.flatnonzero(open_)[worth[open_].argmax()]
                return [(kept, possible & ~one, bound), (kept | one, possible, bound)]
        self.bound = min(self.bound, bound)
        return []

    def _within_rules(self, kept: Mask, possible: Mask) -> Mask:
        """The sensors that can join those that are kept; none at all if the rules cannot be met."""
        left = possible
        for rule in self.rules:
            for sign, limit in ((1, rule.upper), (-1, rule.lower)):
                if limit is not None:
                    terms = sign * rule.coefficients
                    spare = sign * limit + RULE_SLACK - terms[kept | (left & (terms < 0))].sum()
                    left = left & (kept | (terms <= spare)) & (spare >= 0)
        return left if (left == possible).all() else self._within_rules(kept, left)

    def _admits(self, chosen: Mask) -> bool:
        return all(rule.holds(chosen) for rule in self.rules)

    def _judge(self, chosen: Mask) -> tuple[float, Array]:
        """A bound for these sensors and their subsets, and how much each adds to the estimate."""
        names = [name for name, used in zip(self.plant.measurements, chosen, strict=True) if used]
        bound, worth, is_leaf = -np.inf, np.zeros(len(chosen)), self._admits(chosen)
        try:
            problem = BackoffProblem(self.plant, self.alpha, names)
            gain = np.asarray(problem.K) * np.asarray(self.plant.sigma_v)[chosen] / problem.units.x[:, None]
            planes = CuttingPlanes(problem, self.run)
            if planes.find_feasible():
                planes.close(max(self.run.gap, 1e-2), self.cutoff)
            worth[chosen] = planes.prices @ ((problem.Zx + problem.Zu @ planes.L) @ gain) ** 2
            if (bound := planes.bound) < self.cutoff and is_leaf:
                self.found = sorted(
                    [*self.found, best_design(planes, "convex_concave")], key=lambda d: d["loss"]
                )
                del self.found[self.best :]
                bound = planes.bound
        except InfeasibleError as refusal:
            if is_leaf or self.refusal is None:
                self.refusal = f"With {listing(names)}: {refusal}"
            bound = np.inf
        except SolverError as failure:
            if is_leaf:
                self.undecided.append(f"{listing(names)} could not be judged: {failure}")
        return bound, worth

    def failure(self) -> Exception:
        if self.run.is_over(0.5):
            return out_of_time()
        if self.undecided:
            return SolverError(f"No set of measurements was found. {self.undecided[0]}")
        rules = "; ".join(rule.text for rule in self.rules)
        if self.refusal is None:
            return InfeasibleError(f"No set of measurements meets these rules together: {rules}.")
        return InfeasibleError(f"No set of measurements will do under these rules: {rules}. {self.refusal}")
