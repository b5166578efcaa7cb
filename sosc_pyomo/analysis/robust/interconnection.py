"""Wire a plant, its weights and its perturbations into the open loop that robust analysis works on.

            [ q ]   [         ] [ p ]        p = Delta q,  u = K y
            [ e ] = [  R   U  ] [ w ]        w: the disturbances and noise
            [ y ]   [  V  Gyu ] [ u ]        e: the weighted outputs and inputs

The diagram is drawn once, and then read as a frequency response or in state-space form.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sosc_pyomo.analysis.feedback.frequency import frequency_response
from sosc_pyomo.analysis.matrices import weight_matrix
from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.delayed import DelayedSystem
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.first_order import FirstOrderPlant
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import BlockStructure, Complex
from sosc_pyomo.plants.state_space import StateSpace, side_by_side
from sosc_pyomo.plants.uncertain import UncertainPlant, Uncertainty
from sosc_pyomo.plants.weight import Weight

Component = list[Weight] | DynamicPlant | FirstOrderPlant


@dataclass(frozen=True, eq=False)
class OpenLoop:
    """At each frequency the closed loop is R + U Q V, where Q = K inv(I - Gyu K).

    y is the chosen measurements and then the analysers. `Gzu` and `Gzd` lead to the outputs before
    their weights `Wp`, and `Gyd` to y; the disturbances are weighted. `sensors` names the entries of y.
    """

    frequencies: Array
    structure: BlockStructure
    R: Complex
    U: Complex
    V: Complex
    Gyu: Complex
    Gyd: Complex
    Gzu: Complex
    Gzd: Complex
    Wp: Complex
    sensors: tuple[str, ...]

    def closed(self, Q: Complex) -> Complex:
        return np.asarray(self.R + self.U @ Q @ self.V)


class Diagram:
    """A signal is a matrix with a column for each source, which is an input or a component's output."""

    def __init__(self, uncertain: UncertainPlant, measurements: Iterable[str]) -> None:
        self.uncertain, self.plant = uncertain, uncertain.plant
        self._sources = 0
        self._components: list[tuple[Component, Array, Array]] = []
        self._blocks: list[tuple[int, int, bool]] = []
        self.block_weights: list[list[Weight]] = []
        self._p: list[Array] = []
        self._q: list[Array] = []
        self._chosen = list(measurements)
        self._draw(self._chosen)

    def _draw(self, chosen: list[str]) -> None:
        uncertain, plant = self.uncertain, self.plant
        nz, analysers = len(plant.outputs), list(uncertain.analysers)
        self.sensors = (*chosen, *(f"{name} analyser" for name in analysers))
        self.u, self.d = self._source(len(plant.inputs)), self._source(len(plant.disturbances))
        d = self._weigh(uncertain.Wd, plant.disturbances, self.d)
        u = self.u
        for error in uncertain.uncertainty:
            if error.kind == "input":
                u = self._add(u, self._error(error, plant.inputs, u))
        if isinstance(plant, DynamicPlant):
            d = weight_matrix(plant.Wd) @ d
        self._drives = {"both": self._stack(u, d), "inputs": u, "disturbances": d}
        self._alone = {"inputs": self._stack(u, 0 * d), "disturbances": self._stack(0 * u, d)}
        both = self._through(plant, self._drives["both"], nz + len(plant.measurements))

        rows = [nz + plant.measurements.index(name) for name in chosen]
        everything = list(range(nz, len(both)))
        self.z = self._perturbed("outputs", plant.outputs, both, list(range(nz)), list(range(nz)))
        y = self._perturbed("measurements", chosen, both, rows, everything)
        analysed = [plant.outputs.index(name) for name in analysers]
        late = self._perturbed("analysers", analysers, self.z, analysed, analysed)
        delays = {name: Weight(1.0, delay=delay) for name, delay in uncertain.analysers.items()}

        noises = [self.d]
        noisy = _active(uncertain.Wn, chosen)
        shared = np.ones((len(chosen), int(any(_active(uncertain.common_noise, chosen)))))
        for weights, onto in (
            (uncertain.Wn, np.eye(len(chosen))[:, noisy]),
            (uncertain.common_noise, shared),
        ):
            if onto.size:
                noises.append(self._source(onto.shape[1]))
                y = self._add(y, self._weigh(weights, chosen, onto @ noises[-1]))
        self.y = self._stack(y, self._weigh(delays, analysers, late))

        self.Wz = weight_matrix(plant.Wz) if isinstance(plant, DynamicPlant) else np.eye(nz)
        e = self._weigh(uncertain.Wp, plant.outputs, self.Wz @ self.z)
        effort = self._weigh(uncertain.Wu, plant.inputs, self.u)[_active(uncertain.Wu, plant.inputs)]
        self.first, self.driving = self._stack(*self._q, e, effort), self._stack(*self._p, *noises)
        self.structure = BlockStructure(tuple(self._blocks)).around((len(self.first), len(self.driving)))

    def _perturbed(self, on: str, names: Any, whole: Array, rows: list[int], candidates: list[int]) -> Array:
        """The `rows` of a signal, with the errors that act on them."""
        signal = whole[rows]
        for error in self.uncertain.uncertainty:
            if error.kind == "input" or error.on != on or not rows:
                continue
            if error.kind == "additive":
                read = self._drives[error.path]
            elif error.path != "both":
                size = len(self.plant.outputs) + len(self.plant.measurements)
                part = self._through(self.plant, self._alone[error.path], size)
                read = part[candidates if error.structure == "shared" else rows]
            else:
                read = whole[candidates] if error.structure == "shared" else signal
            signal = self._add(signal, self._error(error, names, read))
        return signal

    def _error(self, error: Uncertainty, names: Any, read: Array) -> Array:
        """W Delta times the signal that Delta reads."""
        if error.structure == "independent":
            active = np.flatnonzero(_active(error._by_channel, names))
            reads = [read if error.kind == "additive" else read[[k]] for k in active]
            self._blocks += [(1, len(part), False) for part in reads]
            self.block_weights += [[error._by_channel[names[k]]] for k in active]
        else:
            active, reads = np.arange(len(names)), [read]
            self._blocks.append((len(names), len(read), error.structure == "repeated" and len(names) > 1))
            self.block_weights.append([error._by_channel[name] for name in names])
        self._q += reads
        self._p.append(self._source(len(active)))
        return self._weigh(error._by_channel, names, np.eye(len(names))[:, active] @ self._p[-1])

    def _source(self, size: int) -> Array:
        self._sources += size
        return np.eye(size, self._sources, self._sources - size)

    def _through(self, component: Component, signal: Array, size: int) -> Array:
        self._components.append((component, signal, output := self._source(size)))
        return output

    def _weigh(self, weights: Mapping[str, Weight], names: Iterable[str], signal: Array) -> Array:
        return (
            self._through([weights[name] for name in names], signal, len(signal)) if len(signal) else signal
        )

    def _stack(self, *signals: Array) -> Array:
        return np.vstack([self._wide(signal) for signal in signals])

    def _add(self, one: Array, other: Array) -> Array:
        return self._wide(one) + self._wide(other)

    def _wide(self, signal: Array) -> Array:
        wide = np.zeros((len(signal), self._sources))
        wide[:, : signal.shape[1]] = signal
        return wide

    def at(self, frequencies: Array) -> OpenLoop:
        """The frequency response, with exact delays."""
        inputs = self._stack(self.driving, self.u)
        sources = np.repeat(inputs.T[None], len(frequencies), axis=0).astype(complex)
        for component, signal, output in self._components:
            into = self._wide(signal) @ sources
            if isinstance(component, list):
                out = diagonal_response(component, frequencies)[:, :, None] * into
            elif isinstance(component, FirstOrderPlant):
                out = component.response(frequencies) @ into
            else:
                whole = component._system()
                late = np.exp(-1j * frequencies[:, None, None] * whole.delays)
                out = (frequency_response(whole.system, frequencies) * late) @ into
            sources[:, output.argmax(axis=1)] = out
        first, y, z = (self._wide(signal) @ sources for signal in (self.first, self.y, self.z))
        w, start = len(self.driving), self.structure.parts[-1].drives.start
        d = slice(start, start + len(self.d))
        Wp = diagonal_response(self.uncertain.Wp.values(), frequencies)[:, :, None] * self.Wz
        return OpenLoop(
            frequencies, self.structure, R=first[..., :w], U=first[..., w:], V=y[..., :w],
            Gyu=y[..., w:], Gyd=y[..., d], Gzu=z[..., w:], Gzd=z[..., d], Wp=Wp, sensors=self.sensors,
        )  # fmt: skip

    def nominal_loop(self) -> DelayedSystem:
        """From u to y with no model error, which is all that decides whether a controller is stabilizing."""
        plant, analysers = self.plant, self.uncertain.analysers
        rows = [len(plant.outputs) + plant.measurements.index(name) for name in self._chosen]
        system = plant._system([*rows, *map(plant.outputs.index, analysers)], range(len(plant.inputs)))
        return replace(system, after=system.after + np.array([*[0.0] * len(rows), *analysers.values()]))

    def state_space(self, order: int = 2) -> StateSpace:
        """From (p, w, u) to (q, e, y), with Pade approximations of this order for the delays."""
        dt = getattr(self.plant, "dt", None)
        if dt is not None and any(weight.corners for weight in self.uncertain.weights):
            raise InputError(
                "With weights that depend on frequency, or delays, give the plant in continuous time."
            )
        A, B, C, D, _ = side_by_side([_realization(component, order) for component, _, _ in self._components])
        reads = self._stack(*(signal for _, signal, _ in self._components))
        writes = self._stack(*(output for _, _, output in self._components))
        inputs, outputs = self._stack(self.driving, self.u), self._stack(self.first, self.y)
        loop = np.eye(self._sources) - writes.T @ D @ reads
        of_state, of_input = np.hsplit(np.linalg.solve(loop, np.hstack([writes.T @ C, inputs.T])), [len(A)])
        into = B @ reads
        return StateSpace(A + into @ of_state, into @ of_input, outputs @ of_state, outputs @ of_input, dt)


def diagonal_response(weights: Iterable[Weight], frequencies: Array) -> Complex:
    """A row of the weights' values for each frequency."""
    listed = list(weights)
    values = {weight: weight.response(frequencies) for weight in set(listed)}
    return np.array([values[weight] for weight in listed]).T


def _realization(component: Component, order: int) -> StateSpace:
    if isinstance(component, list):
        return side_by_side([weight._approximated(order) for weight in component])
    return component._system().approximated(order)


def _active(weights: Mapping[str, Weight], names: Iterable[str]) -> list[bool]:
    return [any(weights[name].numerator) for name in names]
