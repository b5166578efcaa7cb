"""One model for every staged distillation column here, with or without a dividing wall.

Relative volatilities and molar flows are constant, and there is no vapour holdup. A tray's liquid flow is
linear in its holdup. Proportional controllers hold the two levels with the distillate and the bottoms.
Stages are counted from 0, and time is in minutes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sosc_pyomo.errors import SolverError
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.labelled import Array

# The inputs and disturbances by name: L, V, F, qF, and whatever a column's routes and feed use.
Signals = Mapping[str, Any]
TRAY_TIME_CONSTANT = 0.063
LEVEL_GAIN = 10.0


class Routes(NamedTuple):
    """Where the streams go: (from, to, share of the stage's outflow), and (stage, flow) of each side draw.

    The feed's liquid enters `feed[0]` and its vapour `feed[1]`, both with the feed's composition.
    The liquid's routes are listed from the top down, and the vapour's from the bottom up.
    """

    liquid: Sequence[tuple[int, int, Any]]
    vapour: Sequence[tuple[int, int, Any]]
    feed: tuple[int, int]
    draws: Sequence[tuple[int, Any]] = ()


@dataclass(frozen=True, eq=False)
class Column:
    """A column at the operating point `nominal`. `feed` gives all mole fractions but the heaviest.

    The state is those mole fractions on each stage, component by component, and then the holdups.
    Everything is analytic in the state and the signals, so derivatives come exactly from a complex step.
    """

    volatility: Sequence[float]
    holdup: Array
    reboiler: int
    condenser: int
    routes: Callable[[Signals], Routes]
    feed: Callable[[Signals], Sequence[Any]]
    nominal: Mapping[str, float]

    def fractions(self, state: Any) -> Any:
        """The liquid's mole fractions, as components by stages by any further axis of `state`."""
        x = state[: -len(self.holdup)].reshape(len(self.volatility) - 1, len(self.holdup), *state.shape[1:])
        return np.concatenate([x, 1 - x.sum(axis=0, keepdims=True)])

    def mean_volatility(self, state: Any) -> Any:
        return np.tensordot(self.volatility, self.fractions(state), 1)

    def rates(self, state: Any, signals: Signals) -> Any:
        """The derivative of each column of `state`."""
        routes, x, M = self.routes(signals), self.fractions(state), state[-len(self.holdup) :]
        y = np.reshape(self.volatility, (-1, 1, 1)) * x / self.mean_volatility(state)
        excess, (liquid, products) = M - self.holdup[:, None], self._nominal_flows
        liquid = liquid[:, None] + excess / TRAY_TIME_CONSTANT + 0 * signals["L"]
        liquid[self.condenser] = signals["L"]
        vapour = self._vapour_flows(signals)
        total, mixing = np.zeros_like(liquid), np.zeros_like(x * liquid)

        def stream(source: int | None, target: int | None, flow: Any, fractions: Any) -> None:
            for stage, sign in ((source, -1), (target, 1)):
                if stage is not None:
                    total[stage] += sign * flow
                    mixing[:, stage] += sign * flow * (fractions - x[:, stage])

        for stage, flow in routes.draws:
            stream(stage, None, flow, x[:, stage])
            liquid[stage] -= flow
        for source, target, share in routes.liquid:
            stream(source, target, share * liquid[source], x[:, source])
        for source, target, share in routes.vapour:
            stream(source, target, share * vapour[source], y[:, source])
        for stage in (self.reboiler, self.condenser):
            stream(stage, None, products[stage] + LEVEL_GAIN * excess[stage], x[:, stage])
        z = [*self.feed(signals), 1 - sum(self.feed(signals))]
        feed = np.array([fraction + 0 * liquid[0] for fraction in z])
        for stage, share in zip(routes.feed, (signals["qF"], 1 - signals["qF"]), strict=True):
            stream(None, stage, share * signals["F"], feed)
        return np.concatenate([*(mixing[:-1] / M), total])

    def _vapour_flows(self, signals: Signals) -> list[Any]:
        routes = self.routes(signals)
        flows: list[Any] = [0.0] * len(self.holdup)
        flows[self.reboiler], flows[routes.feed[1]] = signals["V"], (1 - signals["qF"]) * signals["F"]
        for source, target, share in routes.vapour:
            flows[target] = flows[target] + share * flows[source]
        return flows

    @cached_property
    def _nominal_flows(self) -> tuple[Array, Array]:
        """The liquid that leaves each tray, side draw included, and the products of the two ends."""
        signals, routes = self.nominal, self.routes(self.nominal)
        liquid, drawn = np.zeros(len(self.holdup)), dict(routes.draws)
        liquid[self.condenser], liquid[routes.feed[0]] = signals["L"], signals["qF"] * signals["F"]
        for source, target, share in routes.liquid:
            liquid[target] += share * (liquid[source] - drawn.get(source, 0.0))
        products = np.zeros_like(liquid)
        products[self.reboiler] = liquid[self.reboiler] - signals["V"]
        products[self.condenser] = self._vapour_flows(signals)[self.condenser] - signals["L"]
        return liquid, products

    def derivatives(
        self,
        function: Callable[[Any, Signals], Any],
        state: Array,
        signals: Signals,
        names: Sequence[str] = (),
    ) -> Array:
        """The Jacobian of function(state, signals) by the state, and then by the named signals."""
        steps = 1e-30j * np.eye(len(state) + len(names))
        moved = {name: signals[name] + step for name, step in zip(names, steps[len(state) :], strict=True)}
        return np.asarray(
            np.imag(function(state[:, None] + steps[: len(state)], {**signals, **moved})) / 1e-30
        )

    def steady_state(self, signals: Signals, guess: Array | None = None) -> Array:
        """By implicit Euler steps that grow until they are Newton's."""
        components, stages = len(self.volatility), len(self.holdup)
        even = np.append(np.full((components - 1) * stages, 1 / components), self.holdup)
        state, step = (even, 1.0) if guess is None else (guess, 1e9)
        for _ in range(300):
            slope = np.eye(len(state)) / step - self.derivatives(self.rates, state, signals)
            change = np.linalg.solve(slope, self.rates(state[:, None], signals)[:, 0])
            if abs(change).max() > 0.2 or self.fractions(state + change).min() < -1e-3:
                step /= 4
                continue
            state, step = state + change, step * 3
            if step > 1e7 and abs(change).max() < 1e-11:
                return np.asarray(state)
        raise SolverError("The column's steady state was not found.")

    @cached_property
    def operating_point(self) -> Array:
        return self.steady_state(self.nominal)

    def linearized(
        self,
        *,
        inputs: Sequence[str],
        disturbances: Mapping[str, float],
        measurements: Mapping[str, Callable[[Any], Any]],
        outputs: Mapping[str, Callable[[Any], Any]],
        Wz: float,
    ) -> DynamicPlant:
        """The linear model. `disturbances` gives their sizes; the other two hold functions of the state."""
        state = self.operating_point

        def by_state(functions: Mapping[str, Callable[[Any], Any]]) -> Array:
            return self.derivatives(
                lambda x, _: np.array([f(x) for f in functions.values()]), state, self.nominal
            )

        whole = self.derivatives(self.rates, state, self.nominal, [*inputs, *disturbances])
        A, B, Bd = np.hsplit(whole, [len(state), len(state) + len(inputs)])
        return DynamicPlant(
            A=A, B=B, Bd=Bd, C=by_state(measurements), Cz=by_state(outputs), Wd=dict(disturbances), Wz=Wz,
            inputs=inputs, disturbances=disturbances, measurements=measurements, outputs=outputs,
        )  # fmt: skip
