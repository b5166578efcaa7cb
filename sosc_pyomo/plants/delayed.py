"""Linear systems with dead times, and their forms without any: sampled exactly, or approximated."""

from dataclasses import dataclass, replace
from functools import reduce
from math import comb, perm
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sosc_pyomo._tolerances import WHOLE_STEPS
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.state_space import StateSpace, series, side_by_side

_SECTIONS = 8


@dataclass(frozen=True, eq=False)
class DelayedSystem:
    """Column k of the `system` reads input `source[k]`, `before[k]` late. Row i is `after[i]` late.

    One input may drive several columns, each with its own delay. `spare` of the system's integrators come
    only from that splitting, and are no poles of the transfer matrix.
    """

    system: StateSpace
    source: NDArray[np.intp]
    before: Array
    after: Array
    spare: int = 0

    @classmethod
    def of(cls, system: StateSpace, before: Any = 0.0, after: Any = 0.0) -> Self:
        """With one column for each input."""
        rows, columns = system.D.shape
        return cls(system, np.arange(columns), before + np.zeros(columns), after + np.zeros(rows))

    @property
    def spread(self) -> Array:
        """The matrix that leads from the inputs to the columns."""
        return np.asarray(np.eye(self.source.max() + 1)[self.source])

    @property
    def delays(self) -> Array:
        """The whole delay from each column to each row."""
        return np.asarray(self.after[:, None] + self.before)

    def lagged(self, time_constant: float, rows: slice = slice(None)) -> Self:
        """With a first-order lag on these rows."""
        dt, I = self.system.dt, np.eye(len(self.after))
        share = 1 / time_constant if dt is None else -np.expm1(-dt / time_constant)
        read = I[rows]
        own = ((dt is not None) - share) * np.eye(len(read))
        lags = StateSpace(own, share * read, read.T, I - read.T @ read, dt)
        return replace(self, system=series(self.system, lags))

    def sampled(self, dt: float) -> Self:
        """The exact system for inputs that are held for `dt` at a time. Its delays are whole samples.

        A column that is late by part of a sample sees the old value for that part, and so becomes two. A
        row that is late by part of a sample is read that much before the end of the interval before.
        """
        from scipy.linalg import expm

        A, B, C, D, own = self.system
        if own is not None:
            return self
        n, (steps_in, part_in), (steps_out, part_out) = (
            len(A),
            _split(self.before, dt),
            _split(self.after, dt),
        )
        driven = np.vstack([np.hstack([A, B]), np.zeros((B.shape[1], n + B.shape[1]))])

        def advance(share: float) -> tuple[Array, Array]:
            """The state after this share of an interval, from the state and from the new and old values."""
            whole, new = expm(share * dt * driven)[:n], np.zeros(B.shape)
            for part in np.unique(part_in[part_in < share]):
                new[:, part_in == part] = expm((share - part) * dt * driven)[:n, n:][:, part_in == part]
            return whole[:, :n], np.hstack([new, whole[:, n:] - new])

        (Phi, Gamma), read, direct = advance(1.0), np.zeros(C.shape), np.zeros((len(C), 2 * B.shape[1]))
        for part in np.unique(part_out):
            rows, share = part_out == part, (1 - part) % 1
            (state, pushed), arrived = advance(share), part_in <= share + WHOLE_STEPS
            read[rows] = C[rows] @ state
            direct[rows] = C[rows] @ pushed + np.hstack([D[rows] * arrived, D[rows] * ~arrived])
        used = np.append(np.ones(len(part_in), bool), part_in > 0)
        return type(self)(
            StateSpace(Phi, Gamma[:, used], read, direct[:, used], dt),
            np.tile(self.source, 2)[used],
            dt * np.append(steps_in, steps_in + 1)[used],
            dt * (steps_out + (part_out > 0)),
            self.spare,
        )

    def absorbed(self) -> StateSpace:
        """A sampled system with its past values as states, after its own."""
        A, B, C, D, dt = self.system
        assert dt is not None
        n, inputs = len(A), self.source.max() + 1
        ages_in, ages_out = (np.rint(delays / dt).astype(int) for delays in (self.before, self.after))
        depths = [*(ages_in[self.source == j].max() for j in range(inputs)), *ages_out]
        first = n + np.cumsum([0, *depths])
        # Each signal is a row that multiplies [states; inputs].
        signals = np.eye(first[-1] + inputs)

        def past(number: int, now: Array, age: int) -> Array:
            return signals[first[number] + age - 1] if age else now

        given = signals[first[-1] :]
        columns = np.array([past(j, given[j], age) for j, age in zip(self.source, ages_in, strict=True)])
        rows = C @ signals[:n] + D @ columns
        update = [*(A @ signals[:n] + B @ columns)]
        for number, (now, depth) in enumerate(zip([*given, *rows], depths, strict=True)):
            update += [past(number, now, age) for age in range(depth)]
        read = np.array([past(inputs + i, rows[i], age) for i, age in enumerate(ages_out)])
        moved = np.array(update).reshape(-1, len(signals))
        return StateSpace(*np.hsplit(moved, [first[-1]]), *np.hsplit(read, [first[-1]]), dt)  # type: ignore

    def approximated(self, order: int) -> StateSpace:
        """The system with a Pade approximation of this order for each delay. A few samples stay exact."""
        dt = self.system.dt
        if dt is not None and self.delays.max() <= 5 * order * dt:
            return self.absorbed()
        into, out = (
            side_by_side([pade(delay, order, dt) for delay in delays]) for delays in (self.before, self.after)
        )
        into = into._replace(B=into.B @ self.spread, D=into.D @ self.spread)
        return series(series(into, self.system), out)


def pade(delay: float, order: int, dt: float | None = None, *, zeros: int | None = None) -> StateSpace:
    """The Pade approximation of exp(-delay s) with `order` poles, and by default as many `zeros`.

    With `dt`, it is mapped to sampled time by the trapezoidal rule.
    """
    if not delay:
        return StateSpace(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1)), dt)
    zeros = order if zeros is None else zeros
    # In this unit of time the poles are of about size 1.
    stretch = order + zeros

    def polynomial(degree: int, sign: int) -> Array:
        return np.array(
            [comb(degree, k) / perm(stretch, k) * (sign * stretch) ** k for k in range(degree + 1)]
        )

    A, B, C, D, _ = StateSpace.of_fraction(polynomial(zeros, -1)[::-1], polynomial(order, 1)[::-1])
    A, B = A * stretch / delay, B * stretch / delay
    if dt is None:
        return StateSpace(A, B, C, D)
    inverse = np.linalg.inv(np.eye(order) - A * dt / 2)
    return StateSpace(
        2 * inverse - np.eye(order), dt * inverse @ B, C @ inverse, D + dt / 2 * C @ inverse @ B, dt
    )


def delay_line(delay: float) -> StateSpace:
    """A delay for a simulation: a chain of short approximations, which lets nothing through at once."""
    return reduce(series, [pade(delay / _SECTIONS, 4, zeros=3)] * _SECTIONS)


def is_whole(delays: Array, dt: float) -> Any:
    """Which of these delays are whole numbers of samples."""
    return _split(delays, dt)[1] == 0


def _split(delays: Array, dt: float) -> tuple[Array, Array]:
    """The whole samples in each delay, and the share of a sample that is left."""
    steps = np.floor(delays / dt + WHOLE_STEPS)
    rest = delays / dt - steps
    return steps, np.where(rest > WHOLE_STEPS, rest, 0.0)
