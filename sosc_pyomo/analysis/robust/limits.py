"""Limits that hold for every controller and have closed forms."""

from collections.abc import Iterable
from itertools import combinations

import numpy as np
from scipy.linalg import expm, toeplitz

from sosc_pyomo._tolerances import WHOLE_STEPS
from sosc_pyomo.analysis.matrices import weight_matrix
from sosc_pyomo.analysis.robust.interconnection import OpenLoop
from sosc_pyomo.analysis.robust.structured import adjoint, largest_gain, null_space
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.first_order import FirstOrderPlant
from sosc_pyomo.plants.labelled import Array, Mask
from sosc_pyomo.plants.perturbation import Complex
from sosc_pyomo.plants.state_space import StateSpace, connected, series
from sosc_pyomo.plants.uncertain import UncertainPlant

_INTERVALS = 40


def two_block_peak(loop: OpenLoop, floor: float = 0.0) -> tuple[float, float]:
    """The largest, over frequencies and pairs of full blocks, of the least mu that any Q gives the pair.

    Also returns the frequency. Values below `floor` are not refined.
    """
    full = [part for part in loop.structure.parts if not part.repeated]
    searches = []
    for pair in [list(pair) for pair in combinations(full, 2)] or [full]:
        rows, columns = (np.concatenate([np.r_[part[side]] for part in pair]) for side in (0, 1))
        first = rows < pair[0].reads.stop, columns < pair[0].drives.stop
        for k, frequency in enumerate(loop.frequencies):
            search = _PairScaling(
                loop.R[k][np.ix_(rows, columns)], loop.U[k][rows], loop.V[k][:, columns], *first
            )
            searches.append((search.rough(), float(frequency), search))
    peak = (0.0, searches[0][1])
    for rough, frequency, search in sorted(searches, key=lambda found: -found[0]):
        if rough <= max(peak[0] * (1 + 1e-6), floor):
            break
        if (value := search.least(max(peak[0], floor))) > peak[0]:
            peak = value, frequency
    return peak


class _PairScaling:
    """For two blocks the scaling is one number, and Parrott's theorem gives the least norm over Q."""

    def __init__(self, R: Complex, U: Complex, V: Complex, first_rows: Mask, first_columns: Mask) -> None:
        self.sides = [
            (M, basis, scaled_in, scaled_out, sign)
            for M, basis, scaled_in, scaled_out, sign in (
                (R, null_space(V), first_columns, first_rows, 1),
                (adjoint(R), null_space(adjoint(U)), first_rows, first_columns, -1),
            )
            if basis.size
        ]

    def norms(self, exponents: Array) -> Array:
        found = np.zeros(len(exponents))
        for M, basis, scaled_in, scaled_out, sign in self.sides:
            left, right = (np.exp(sign * np.outer(exponents, chosen)) for chosen in (scaled_out, scaled_in))
            triangle = np.asarray(np.linalg.qr(right[:, :, None] * basis, mode="r"))
            image = np.linalg.solve(adjoint(triangle), adjoint(left[:, :, None] * (M @ basis)))
            found = np.maximum(found, largest_gain(image))
        return found

    def rough(self) -> float:
        return float(self.norms(np.linspace(-8, 8, 9)).min()) if self.sides else 0.0

    def least(self, enough: float) -> float:
        """The norm is quasiconvex in the exponent, so a grid can be narrowed around its best point."""
        exponents = np.linspace(-24, 24, 49)
        for _ in range(14):
            norms = self.norms(exponents)
            if norms[best := int(norms.argmin())] <= enough:
                break
            step = exponents[1] - exponents[0]
            exponents = np.linspace(exponents[best] - step, exponents[best] + step, 9)
        return float(norms[best])


def dead_time_gain(uncertain: UncertainPlant, measurements: Iterable[str]) -> float:
    """The gain from the disturbances to each weighted output, over the time before control can reach it.

    No causal controller has a lower H-infinity norm. The signals are taken as constant over short
    intervals, which can only lower the figure.
    """
    plant = uncertain.plant
    if getattr(plant, "dt", None) is not None:
        return 0.0
    nz, nu, whole = len(plant.outputs), len(plant.inputs), plant._system()
    delay = (
        np.where(plant.gain != 0, plant.delay, np.inf) if isinstance(plant, FirstOrderPlant) else whole.delays
    )
    seen = [delay[nz + plant.measurements.index(name), nu:].min() for name in measurements]
    seen += [delay[plant.outputs.index(name), nu:].min() + late for name, late in uncertain.analysers.items()]
    helpless = min(seen) + delay[:nz, :nu].min(axis=1)
    if not (horizon := helpless[np.isfinite(helpless)].max(initial=0.0)):
        return 0.0
    step, rows = horizon / _INTERVALS, []
    if isinstance(plant, DynamicPlant):
        Wd, Wz, p = weight_matrix(plant.Wd), weight_matrix(plant.Wz), plant
        whole = p.replace(Bd=p.Bd @ Wd, Cz=Wz @ p.Cz, Dzd=Wz @ p.Dzd @ Wd)._system()
    A, B, C, D, _ = whole.system
    for i, Wp in enumerate(uncertain.Wp.values()):
        row = np.zeros((len(uncertain.Wd), _INTERVALS, _INTERVALS))
        for k in np.flatnonzero(whole.source >= nu):
            weight = Wp.times(uncertain.Wd[plant.disturbances[whole.source[k] - nu]])
            own = StateSpace(A, B[:, [k]], C[[i]], D[[i]][:, [k]])
            path = series(StateSpace.of_fraction(weight.numerator, weight.denominator), connected(own))
            pulse = _pulse_response(path, weight.delay + whole.delays[i, k], step)
            row[whole.source[k] - nu] += toeplitz(pulse, np.zeros(_INTERVALS))
        rows.append(np.hstack(list(row))[: int(min(helpless[i], horizon) / step + WHOLE_STEPS)])
    return float(largest_gain(np.vstack(rows)))


def _pulse_response(path: StateSpace, delay: float, step: float) -> Array:
    """The mean of the response to a unit pulse over each interval: second differences of a ramp's."""
    A, B, C, D, _ = path
    n = len(A)
    driven = np.eye(n + 2, k=1)
    driven[:n] = np.hstack([A, B, 0 * B])
    times = np.maximum(step * np.arange(-1, _INTERVALS + 1) - delay, 0.0)
    ramp = expm(times[:, None, None] * driven)[:, : n + 1, -1] @ np.append(C, D)
    return np.asarray(np.diff(ramp, 2) / step)
