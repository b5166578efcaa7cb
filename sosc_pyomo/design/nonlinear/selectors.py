"""Which limits need a selector, on which input, and in what order.

A limit needs one if the closed loop, on the nonlinear plant, crosses it within four standard deviations. The
linear model says where to look. As many limits as there are inputs get a loop of their own, which keeps the
others optimal. Further ones are chained to whichever input keeps them best.
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sosc_pyomo.analysis.pairing import Pairing, best_pairing, gain_with_others_closed
from sosc_pyomo.design.nonlinear.closed_loop import steady_states
from sosc_pyomo.design.nonlinear.designs import HeldCombination, Override
from sosc_pyomo.design.nonlinear.limit_sensors import Limits
from sosc_pyomo.design.nonlinear.scenarios import Scenarios
from sosc_pyomo.errors import listing
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant

_REACH = 4.0
# The nonlinear plant is tried toward each limit that the linear one has within this many standard deviations.
_WORTH_A_LOOK, _MOST_DIRECTIONS, _RANDOM_SCENARIOS = 10.0, 60, 200
_MOST_ROUNDS, _MOST_INPUTS_TRIED = 8, 3
# Two unit gains whose cosine is within this of 1 are parallel.
_PARALLEL = 1e-10


class Arrangement(NamedTuple):
    """The `design` has a row of H for each input's loop, which is `pairing.projection` times the estimate."""

    design: HeldCombination
    pairing: Pairing
    notes: tuple[str, ...] = ()


class _Trial(NamedTuple):
    """How often each limit is crossed: in all scenarios, and in the random ones, of which some `failed`."""

    crossed: Counter[int]
    at_random: Counter[int]
    failed: int


class SelectorSearch:
    """For the gradient `estimate`, a design with H Gy = Juu."""

    def __init__(
        self, limits: Limits, local: SteadyStatePlant, estimate: HeldCombination, back_off: float
    ) -> None:
        self._limits, self._local, self._estimate, self._back_off = limits, local, estimate, back_off
        nominal, rows = limits.nominal, estimate.rows
        Wd = local.Wd if local.Wd.ndim == 2 else np.diag(local.Wd)
        Wn = local.Wn[rows] if local.Wn.ndim == 2 else np.diag(local.Wn[rows])
        # The disturbances and the noise, each as a matrix times the same standard normal vector.
        self._shift, self._noise = (
            np.pad(Wd, ((0, 0), (0, Wn.shape[1]))),
            np.pad(Wn, ((0, 0), (Wd.shape[1], 0))),
        )
        self._error = estimate.H @ (np.asarray(local.Gyd)[rows] @ self._shift + self._noise)
        self._random = np.random.default_rng(2**31).standard_normal((_RANDOM_SCENARIOS, self._shift.shape[1]))
        taken = {*nominal.held, *(row for rows in nominal.optimum.repeats.values() for row in rows)}
        self._open = np.array([row for row in range(len(limits.slack)) if row not in taken], dtype=int)
        self._distance = self._distances(self._response(local.Juu, self._error))

    def run(self) -> Arrangement:
        chosen: list[int] = []
        arranged = self._arranged(chosen)
        trial = self._trial(arranged)
        for _ in range(_MOST_ROUNDS):
            crossed = self._distinct(
                [row for row, _ in trial.crossed.most_common() if self._can_select(row)], chosen
            )
            # A limit that only a far excursion crosses may be safe once a nearer one is kept.
            if not (new := [row for row in crossed if self._distance[row] <= _REACH] or crossed[:1]):
                break
            chosen = sorted([*chosen, *new], key=self._distance.__getitem__)
            arranged = self._arranged(chosen)
            trial = self._trial(arranged)
        return arranged._replace(notes=self._notes(arranged, trial))

    def _can_select(self, row: int) -> bool:
        """A property package's bound is the edge of the model, and no limit of the plant."""
        return bool(self._limits.Gu[row].any()) and row not in self._limits.nominal.package_rows

    def _distinct(self, rows: list[int], chosen: list[int]) -> list[int]:
        """Of limits that say the same, the one that is an input's own or else comes first."""
        limits, kept = self._limits, list[int]()
        for row in rows:
            if not any(limits.is_repeat(row, other) for other in (*chosen, *kept)):
                same = [other for other in rows if limits.is_repeat(row, other)]
                kept.append(min(same, key=lambda other: (limits.clamped_input(other) is None, other)))
        return kept

    def _response(self, gains: Array, errors: Array) -> Array:
        """How each limit moves with the standard normal vector, where gains du + errors is held at zero."""
        return np.asarray(self._limits.Gd @ self._shift - self._limits.Gu @ np.linalg.lstsq(gains, errors)[0])

    def _distances(self, response: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(
                np.nan_to_num(self._limits.slack / np.linalg.norm(response, axis=1), nan=np.inf)
            )

    def _trial(self, arranged: Arrangement) -> _Trial:
        design, P, limits = arranged.design, arranged.pairing.projection, self._limits
        directions: list[tuple[float, Array]] = []
        for override in (None, *design.overrides):
            gains, errors = P @ self._local.Juu, P @ self._error
            if override is not None:
                gains[override.loop], errors[override.loop] = (
                    limits.Gu[override.row],
                    limits.Gd[override.row] @ self._shift,
                )
            response = self._response(gains, errors)
            distance = self._distances(response)
            near = [
                row
                for row in self._open
                if distance[row] < _WORTH_A_LOOK and row not in limits.nominal.package_rows
            ]
            directions += [(distance[row], response[row] / np.linalg.norm(response[row])) for row in near]
        nearest = [_REACH * w for _, w in sorted(directions, key=lambda pair: pair[0])]
        far = list({np.round(w, 6).tobytes(): w for w in nearest}.values())[:_MOST_DIRECTIONS]
        w = np.vstack([self._random, *far])
        scenarios = Scenarios("monte_carlo", w @ self._shift.T, w @ self._noise.T, tuple(design.rows))
        exact = replace(design, overrides=tuple(each._replace(error=0.0) for each in design.overrides))
        reached = steady_states(limits.nominal, exact, scenarios, None, keep_last=True)
        states = [state for state in reached if state is not None]
        at_random = [state for state in states[:_RANDOM_SCENARIOS] if state.has_arrived]
        return _Trial(
            Counter(row for state in states for row in state.excess),
            Counter(row for state in at_random for row in state.excess),
            _RANDOM_SCENARIOS - len(at_random),
        )

    def _arranged(self, chosen: list[int]) -> Arrangement:
        """For these limits, the most likely first."""
        limits, Juu = self._limits, self._local.Juu
        leaders, pairing = self._with_loops_of_their_own(chosen)
        P, loops = pairing.projection, pairing.projection @ Juu
        design = HeldCombination(
            self._estimate.rows,
            P @ self._estimate.H,
            P @ self._estimate.offset,
            gains=np.abs(loops.diagonal()),
        )
        overrides, chained = [], []
        for row in chosen:
            if (k := self._leader_of(row, leaders)) is None:
                chained.append(row)
                continue
            loop = pairing.inputs[k]
            size = abs(gain_with_others_closed(limits.Gu[row], loops, loop)) or abs(limits.Gu[row, loop])
            overrides.append(self._override(row, loop, float(np.sign(limits.Gu[row, loop]) * size)))
        for row in chained:
            options = [[*overrides, override] for override in self._ways_to_chain(row, loops)]
            if len(options) > 1:
                trials = [self._trial(Arrangement(self._ordered(design, each), pairing)) for each in options]
                troubles = [(sum(t.at_random.values()) + t.failed, sum(t.crossed.values())) for t in trials]
                options = [options[troubles.index(min(troubles))]]
            overrides = next(iter(options), overrides)
        return Arrangement(self._ordered(design, overrides), pairing)

    def _with_loops_of_their_own(self, chosen: list[int]) -> tuple[list[int], Pairing]:
        limits, directions = self._limits, list[int]()
        # An input's own bound leads its direction, since no other input may stand in for it.
        for row in chosen:
            if (k := self._leader_of(row, directions)) is None:
                directions.append(row)
            elif limits.clamped_input(row) is not None:
                directions[k] = row
        if (pairing := self._pairing(directions)) is not None:
            return directions, pairing
        leaders, best = list[int](), self._pairing([])
        assert best is not None
        for row in directions:
            pairing = self._pairing([*leaders, row])
            if pairing is not None and pairing.interaction < np.inf:
                leaders, best = [*leaders, row], pairing
        return leaders, best

    def _pairing(self, rows: list[int]) -> Pairing | None:
        if len(rows) > self._local.nu:
            return None
        return best_pairing(
            self._limits.Gu[rows], self._local.Juu, list(map(self._limits.clamped_input, rows))
        )

    def _leader_of(self, row: int, leaders: list[int]) -> int | None:
        """Which of the `leaders` the inputs move in the direction of this limit, or against it."""
        gains = self._limits.Gu[[row, *leaders]] / np.sqrt(self._local.Juu.diagonal())
        gains = gains / np.linalg.norm(gains, axis=1, keepdims=True)
        return next(iter(np.flatnonzero(np.abs(gains[1:] @ gains[0]) > 1 - _PARALLEL).tolist()), None)

    def _ways_to_chain(self, row: int, loops: Array) -> list[Override]:
        """The inputs that move the limit one way with the other loops open or closed, strongest first."""
        gain, own = self._limits.Gu[row], self._limits.clamped_input(row)
        if own is not None:
            return [self._override(row, own, float(gain[own]))]
        closed = np.array([gain_with_others_closed(gain, loops, i) for i in range(len(gain))])
        strength = (
            np.minimum(np.abs(gain), np.abs(closed))
            / np.sqrt(self._local.Juu.diagonal())
            * (gain * closed > 0)
        )
        inputs = [i for i in np.argsort(-strength).tolist() if strength[i] > 1e-3 * strength.max()]
        return [self._override(row, i, float(closed[i])) for i in inputs[:_MOST_INPUTS_TRIED]]

    def _override(self, row: int, loop: int, gain: float) -> Override:
        sensor = self._limits.sensor(row)
        error = sensor.error * (-1 if sensor.side == ">=" else 1)
        return Override(row, loop, gain, self._back_off * sensor.error, error, sensor.name)

    def _ordered(self, design: HeldCombination, overrides: list[Override]) -> HeldCombination:
        """The last selector wins. That is an input's own bound, and before it the most likely limit."""
        limits = self._limits

        def priority(override: Override) -> tuple[int, bool, float]:
            return (
                override.loop,
                limits.clamped_input(override.row) is not None,
                -self._distance[override.row],
            )

        return replace(design, overrides=tuple(sorted(overrides, key=priority)))

    def _notes(self, arranged: Arrangement, trial: _Trial) -> tuple[str, ...]:
        names, notes = self._limits.nominal.program.rows, []
        has_selector = {override.row for override in arranged.design.overrides}
        if arranged.pairing.interaction == np.inf:
            notes.append(
                "No pairing keeps the sign of every loop's gain when the other loops close. Separate PI "
                "loops may not reach the steady state that validate gives, so simulate them."
            )
        lost = [
            row
            for row in trial.crossed
            if row in has_selector or row not in self._limits.nominal.package_rows
        ]
        for row in self._distinct(lost, [])[:5]:
            cause = (
                "a selector of higher priority takes its input"
                if row in has_selector
                else "it has no selector"
                if self._limits.Gu[row].any()
                else "no free input moves it"
            )
            count = trial.at_random[row]
            often = (
                f"in {count} of {_RANDOM_SCENARIOS} scenarios" if count else "near four standard deviations"
            )
            notes.append(f"{names[row]} cannot always be kept, since {cause}. It is broken {often}.")
        if edges := [names[row] for row in trial.at_random if row in self._limits.nominal.package_rows]:
            notes.append(f"The loops can leave a property package's range: {listing(edges, 3)}.")
        if trial.failed:
            notes.append(
                f"The loops have no steady state in {trial.failed} of {_RANDOM_SCENARIOS} scenarios."
            )
        return tuple(notes)
