"""Switching between the control structures of neighbouring regions (Jaschke 2011, 7.7 and A.7.2)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from math import isfinite
from typing import Any, Self

from sosc_pyomo._tolerances import WHOLE_STEPS
from sosc_pyomo.errors import InputError, require_amount, require_choice
from sosc_pyomo.results.invariants import Invariant, InvariantsResult

Signals = Mapping[str, Any]
Transition = tuple[str, str, Callable[[Signals], Any]]


class Switching:
    """Moves from one region to the next when the condition for that has held for `dwell` without a break.

    Only the transitions out of the present `region` are watched, since an invariant means nothing far from
    its own. `history` lists each (time, from, to).

    Parameters
    ----------
    transitions
        Each is (from, to, condition), and a condition takes the signals given to `step`. Of several that fall
        due together, the first is taken.
    start
        The first region.
    dwell
        How long a condition must hold.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> switching = sp.Switching([("low", "high", lambda signals: signals["F"] > 1)], start="low", dwell=1.0)
    >>> [switching.step(time, {"F": 2.0}) for time in range(3)]
    ['low', 'high', 'high']
    """

    def __init__(self, transitions: Iterable[Transition], *, start: str, dwell: float = 0.0) -> None:
        self.transitions = tuple(transitions)
        for entry in self.transitions:
            if not (isinstance(entry, tuple | list) and len(entry) == 3 and callable(entry[2])):
                raise InputError(f"A transition is (from, to, function of the signals), not {entry!r}.")
        regions = dict.fromkeys(name for source, target, _ in self.transitions for name in (source, target))
        require_choice("start", start, regions or [start])
        self.region, self.dwell = start, require_amount("dwell", dwell)
        self.history: list[tuple[float, str, str]] = []
        self._since: dict[int, float] = {}
        self._time = -float("inf")

    @classmethod
    def from_invariants(
        cls, result: InvariantsResult, *, start: str | None = None, dwell: float = 0.0
    ) -> Self:
        """The transitions across each boundary that `invariants` found, from its nominal region by default.

        A constraint is taken up when it is reached, and released when the invariant of the region without
        it crosses zero. The signals are the measurements, and under each constraint's name how far it is
        exceeded (negative while it has room).

        Parameters
        ----------
        result
            That of `invariants`.
        start
            The first region; by default the nominal one.
        dwell
            As for `Switching`.

        Returns
        -------
        Switching
            With two transitions for each boundary.
        """
        if not isinstance(result, InvariantsResult):
            raise InputError(f"Expected the result of sp.invariants, not {type(result).__name__}.")
        transitions: list[Transition] = []
        for boundary in result.boundaries:
            if (invariants := result.regions[boundary.loose].invariants) is None:
                raise InputError(f"The region {boundary.loose} has no invariants. Raise time_limit for them.")
            transitions += [
                (boundary.loose, boundary.tight, partial(_is_reached, boundary.constraint)),
                (boundary.tight, boundary.loose, partial(_has_crossed, invariants, boundary.weights)),
            ]
        return cls(transitions, start=result.nominal_region if start is None else start, dwell=dwell)

    def step(self, time: float, signals: Signals) -> str:
        """Look at the signals, and choose the region to operate in.

        Parameters
        ----------
        time
            The present time.
        signals
            The present values, by name.

        Returns
        -------
        str
            The region's name.
        """
        if not isfinite(time) or time < self._time:
            raise InputError(
                f"time must be finite and must not run backward, but {time} follows {self._time}."
            )
        self._time = time
        for number, (source, target, condition) in enumerate(self.transitions):
            if source != self.region:
                continue
            try:
                holds = condition(signals)
            except KeyError as missing:
                raise InputError(
                    f"The switch from {source} to {target} needs the signal {missing}."
                ) from None
            if not holds:
                self._since.pop(number, None)
            elif time - self._since.setdefault(number, time) >= self.dwell * (1 - WHOLE_STEPS):
                self.history.append((time, source, target))
                self.region, self._since = target, {}
                break
        return self.region


def _is_reached(constraint: str, signals: Signals) -> bool:
    return bool(signals[constraint] >= 0)


def _has_crossed(invariants: tuple[Invariant, ...], weights: tuple[float, ...], signals: Signals) -> bool:
    return bool(sum(weight * c(signals) for c, weight in zip(invariants, weights, strict=True)) < 0)
