"""The tests that remove a set of measurements (Lee 1991, chapter 3 and appendix B). The limit is 1."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sosc_pyomo.analysis.feedback.scaling import scaled
from sosc_pyomo.analysis.feedback.stability import require_stabilizable
from sosc_pyomo.analysis.robust import ideal, limits, structured
from sosc_pyomo.analysis.robust.interconnection import Diagram, OpenLoop
from sosc_pyomo.analysis.robust.structured import adjoint
from sosc_pyomo.design.robust.scalings import Bracket, Scaler
from sosc_pyomo.design.robust.synthesis import least_nominal_norm
from sosc_pyomo.errors import InfeasibleError
from sosc_pyomo.plants.first_order import FirstOrderPlant
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import BlockStructure, Complex
from sosc_pyomo.plants.uncertain import UncertainPlant

# A value this far below the limit of 1 is not worth another solve.
_NEGLIGIBLE = 1e-3


class Finding(NamedTuple):
    """A test's peak is between `bound` and `value`."""

    value: float
    bound: float
    frequency: float = np.nan


@dataclass
class ScreenedSet:
    plant: UncertainPlant
    measurements: tuple[str, ...]
    frequencies: Array
    filter: Any
    scaler: Scaler

    @cached_property
    def diagram(self) -> Diagram:
        return Diagram(self.plant, self.measurements)

    @cached_property
    def steady(self) -> OpenLoop:
        return self.diagram.at(np.zeros(1))

    @cached_property
    def loop(self) -> OpenLoop:
        return self.diagram.at(self.frequencies)

    def peak(self, brackets: list[Bracket], frequencies: Array) -> Finding:
        self.scaler.tighten_peak(brackets, _NEGLIGIBLE)
        return _peak([(bracket.upper, bracket.bound) for bracket in brackets], frequencies)

    def peak_mu(self, M: Complex, loop: OpenLoop) -> Finding:
        return self.peak(self.scaler.start(M, loop.structure)[0], loop.frequencies)


def _lqg(c: ScreenedSet) -> Finding:
    """LQG and MPC end up with the least-squares gain, however they are tuned: (3.89) and (B.32)."""
    return c.peak_mu(ideal.imc_loop(c.plant, c.steady), c.steady)


def _integral(c: ScreenedSet) -> Finding:
    """Integral action on every measurement fixes the steady-state gain: (3.91)."""
    M = ideal.integral_loop(c.steady)
    return Finding(np.inf, np.inf, 0.0) if M is None else c.peak_mu(M, c.steady)


def _hidden_mode(c: ScreenedSet) -> Finding:
    """No loop is stable if the inputs cannot move, or the sensors cannot see, a mode that is not."""
    plant = c.plant.plant
    plant = plant.replace(delay=0.0) if isinstance(plant, FirstOrderPlant) else plant
    nz, nu = len(plant.outputs), len(plant.inputs)
    rows = [*range(nz), *(nz + plant.measurements.index(name) for name in c.measurements)]
    whole = plant._system([*rows, *map(plant.outputs.index, c.plant.analysers)])
    A, B, C, _, dt = whole.system
    B = B @ whole.spread
    try:
        if len(A):
            units = scaled(GeneralizedPlant(A=A, B1=B[:, nu:], B=B[:, :nu], C1=C[:nz], C=C[nz:], dt=dt))
            require_stabilizable(units.plant)
    except InfeasibleError:
        return Finding(np.inf, np.inf)
    return Finding(0.0, 0.0)


def _dead_time(c: ScreenedSet) -> Finding:
    gain = limits.dead_time_gain(c.plant, c.measurements)
    return Finding(gain, gain)


def _imc(c: ScreenedSet) -> Finding:
    return c.peak_mu(ideal.imc_loop(c.plant, c.loop, c.filter), c.loop)


def _loop_shaping(c: ScreenedSet) -> Finding:
    """A limit on F is above zero where F = 0 is robust, and one on I - F where F = I is."""
    sides = [c.scaler.start(M, c.loop.structure)[0] for M in (c.loop.R, ideal.imc_loop(c.plant, c.loop))]
    pairs, floor = list(zip(*sides, strict=True)), _NEGLIGIBLE
    for pair in sorted(pairs, key=lambda pair: -min(bracket.upper for bracket in pair)):
        for bracket in sorted(pair, key=lambda bracket: bracket.upper):
            if max(bracket.bound, floor) < min(other.upper for other in pair):
                c.scaler.tighten(bracket, floor)
        floor = max(floor, min(bracket.bound for bracket in pair))
    return _peak([(min(a.upper, b.upper), min(a.bound, b.bound)) for a, b in pairs], c.frequencies)


def _two_block(c: ScreenedSet) -> Finding:
    """General tool 4, (3.67). It is exact for one full block of uncertainty."""
    value, frequency = limits.two_block_peak(c.loop, _NEGLIGIBLE)
    return Finding(value, value * (1 - 1e-6), frequency)


def _full_control(c: ScreenedSet) -> Finding:
    """General tool 2, (3.65): no controller changes the response to what the measurements do not show."""
    return _out_of_reach(c, c.loop.R, c.loop.V, c.loop.structure)


def _full_information(c: ScreenedSet) -> Finding:
    """General tool 3, (3.66): nor does any change the errors that the inputs do not move."""
    return _out_of_reach(c, adjoint(c.loop.R), adjoint(c.loop.U), c.loop.structure.adjoint())


def _nominal(c: ScreenedSet) -> Finding:
    """General tool 1, (3.18): the least H-infinity norm without the model error."""
    return Finding(*least_nominal_norm(c.plant, c.measurements, c.scaler))


def _out_of_reach(c: ScreenedSet, R: Complex, V: Complex, structure: BlockStructure) -> Finding:
    brackets, start = [], structured.projected_balancing(R, V, structure)
    for k, (M, seen) in enumerate(zip(R, V, strict=True)):
        bracket = Bracket(M, structure, start.at(k), np.inf, basis=structured.null_space(seen))
        bracket.offer(bracket.scaling)
        brackets.append(bracket)
    found = c.peak(brackets, c.frequencies)
    if found.bound < 1 <= found.value:
        return found
    # The best scaling often lies at infinity, so the figure to show is the proved one.
    return _peak([(bracket.bound, bracket.bound) for bracket in brackets], c.frequencies)


def _peak(ranges: list[tuple[float, float]], frequencies: Array) -> Finding:
    values, bounds = np.array(ranges).T
    where = bounds.argmax() if bounds.max() >= 1 else values.argmax()
    return Finding(float(values.max()), float(bounds.max()), float(frequencies[where]))


# In the order in which they run: the cheapest first.
TESTS: dict[str, Callable[[ScreenedSet], Finding]] = {
    "lqg": _lqg,
    "integral": _integral,
    "hidden_mode": _hidden_mode,
    "dead_time": _dead_time,
    "imc": _imc,
    "loop_shaping": _loop_shaping,
    "two_block": _two_block,
    "full_control": _full_control,
    "full_information": _full_information,
    "nominal": _nominal,
}
GENERAL = ("hidden_mode", "dead_time", "two_block", "full_control", "full_information")
OVER_FREQUENCY = ("imc", "loop_shaping", "two_block", "full_control", "full_information")
DESIGN_SPECIFIC = ("lqg", "integral", "imc", "loop_shaping")
