"""The best of the descents from each start, or the reason why there is no answer."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from sosc_pyomo._progress import progress
from sosc_pyomo.design.feedback.loads.descent import descend
from sosc_pyomo.design.feedback.loads.start import calmed, decoupler, first_trials, further_lineups
from sosc_pyomo.design.feedback.loads.trial import LoadGoal, Trial
from sosc_pyomo.design.feedback.run import FeedbackRun
from sosc_pyomo.errors import InfeasibleError, InputError, listing
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.base import Solver

# A loop this many times faster than anything in the model would go on to any gain.
_RUNAWAY = 200


class LoadSearch:
    """`names` are the controllers' names in a message."""

    def __init__(self, goal: LoadGoal, names: Sequence[str], solver: Solver, run: FeedbackRun) -> None:
        self.goal, self.names, self.solver, self.run = goal, names, solver, run
        self.best: Trial | None = None

    def find(self, H: Array, stabilizing: Callable[[], Trial | None]) -> Trial:
        """The best settings from this H. If no scan finds a stable start, `stabilizing` is asked for one."""
        with self.run.until_stopped(), progress("Tuning for loads") as update:
            for number, start in enumerate(self._starts(H, stabilizing)):
                update(number / 3, "")
                self._follow(start)
        if (best := self.best) is None or not best.is_within_limits:
            self.run.check_time()
            raise InfeasibleError(self._unstable(H) if best is None else self._out_of_reach(best))
        return best

    def _starts(self, H: Array, stabilizing: Callable[[], Trial | None]) -> Iterator[Trial]:
        goal, slow = self.goal, self.goal.plant.span[0]
        for number in range(2 * (goal.mixing and goal.mask.all())):
            # H is first mixed to decouple the loops at steady state, and then near their crossover.
            near = slow if self.best is None else np.exp(np.log(self.best.bandwidths).mean())
            if (Q := decoupler(goal, H, near if number else 1e-4 * slow)) is not None:
                yield from islice(first_trials(goal, Q @ H, np.linalg.slogdet(Q)[1]), 1)
        yield from islice(first_trials(goal, H), 1 if goal.mixing and self.best else None)
        if self.best is None and (start := stabilizing()) is not None:
            yield start

    def _follow(self, start: Trial) -> None:
        for trial in descend(start, self.solver, self.run):
            self._require_optimum(trial)
            self.best = min(trial, self.best or trial, key=_rank)
        # Mixing can turn a relative gain positive, and the limits then have to hold in manual too.
        if len(further_lineups(self.goal, trial.controllers)) > len(trial.further):
            again = calmed(self.goal, trial.controllers, trial.log_mixing)
            if again is not None and len(again.further) > len(trial.further):
                self._follow(again)

    def _require_optimum(self, trial: Trial) -> None:
        plant = self.goal.plant
        if (fast := np.flatnonzero(trial.bandwidths > _RUNAWAY * plant.span[1])).size and plant.dt is None:
            k, (_, kp, ki, _) = fast[0], trial.controllers
            raise InputError(
                f"There is no best tuning: the gain of {self.names[k]} can grow without end, since its "
                f"response has no delay and at most one lag. It reached kp = {kp[k]:.3g} and ki = "
                f"{ki[k]:.3g} with Ms = {trial.peaks[0]:.3g}. Give what limits the real loop: a delay, a "
                "sampling time dt, or a sensor_lag beside the plant's own lag."
            )

    def _out_of_reach(self, best: Trial) -> str:
        (Ms, Mt), (_, kp, ki, _) = best.peaks, best.controllers
        settings = (
            f"{name} with kp = {p:.4g} and ki = {i:.4g}"
            for name, p, i in zip(self.names, kp, ki, strict=True)
        )
        cause = "Check the pairing, or let H be mixed."
        if not self.goal.allows_manual:
            cause = "An unstable plant needs a least gain, and its delay or its lags allow only so much."
        elif self.goal.nu == 1:
            cause = "This plant needs a controller with more phase lead than PI has."
        return (
            f"No PI settings were found with Ms <= {self.goal.limits[0]:g} and Mt <= "
            f"{self.goal.limits[1]:g}. The nearest reach Ms = {Ms:.3g} and Mt = {Mt:.3g}: "
            f"{listing(settings)}. {cause} Or allow more, such as Ms={1.15 * max(Ms, Mt):.2g} and "
            f"Mt={1.15 * max(Ms, Mt):.2g}."
        )

    def _unstable(self, H: Array) -> str:
        goal, slow = self.goal, self.goal.plant.span[0]
        G = H[: goal.nu] @ goal.plant.at(np.array([1e-3, 1e-4]) * slow)
        with np.errstate(all="ignore"):
            sizes = np.linalg.slogdet(G)[1]
            order, own = np.diff(sizes)[0] / np.log(10), np.log10(abs(G[1] / G[0])).diagonal()
        cause = "Its unstable modes may be too fast for its delays, or out of these loops' reach."
        if (own > 1.5).any():
            cause = (
                f"{listing(np.array(self.names)[: goal.nu][own > 1.5])} acts on a double integrator, which "
                "needs derivative action. Close an inner loop on its rate first."
            )
        elif not order > -0.5:
            cause = (
                "The steady-state gain from the inputs to H y is singular, so integral action cannot hold it."
            )
        elif (goal.plant.poles == 0).sum() - goal.plant.delayed.spare > order + 0.5:
            cause = "It has an integrator that these controlled variables do not show, or no input moves."
        elif goal.allows_manual:
            cause = "Check the pairing of the inputs with the rows of H."
        return f"No PI settings were found that make the loops stable on this plant. {cause}"


def _rank(trial: Trial) -> tuple[float, ...]:
    """Within the limits first; then with the most lineups in which they hold; then the least J."""
    return (0.0, -len(trial.further), trial.log_cost) if trial.is_within_limits else (trial.excess,)
