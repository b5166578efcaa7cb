"""The controllers that the design-specific screening tests assume, as frequency responses."""

from typing import Any

import numpy as np

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.analysis.robust.interconnection import OpenLoop, diagonal_response
from sosc_pyomo.plants.labelled import Axis
from sosc_pyomo.plants.perturbation import Complex
from sosc_pyomo.plants.uncertain import UncertainPlant
from sosc_pyomo.plants.weight import Weight, weights_on


def output_estimator(uncertain: UncertainPlant, loop: OpenLoop) -> Complex:
    """From y to the disturbances' effect on the outputs (Lee 1991, (4.190) and (4.192)).

    The measurements give the least-squares estimate, each in units of its noise if all have some, as in a
    Kalman filter. Each analyser corrects its own output through a lag of 3 / pi times its delay.
    """
    count = loop.V.shape[1] - len(uncertain.analysers)
    E = np.zeros((*loop.Gzd.shape[:2], loop.V.shape[1]), dtype=complex)
    noise = abs(diagonal_response((uncertain.Wn[name] for name in loop.sensors[:count]), np.zeros(1))).ravel()
    noise = noise if noise.all() and np.isfinite(noise).all() else np.ones(count)
    E[..., :count] = loop.Gzd @ np.linalg.pinv(loop.Gyd[:, :count] / noise[:, None]) / noise
    for column, (name, delay) in enumerate(uncertain.analysers.items(), start=count):
        row, lag = uncertain.plant.outputs.index(name), Weight(1.0, [3 * delay / np.pi, 1])
        E[:, row] *= 1 - lag.times(Weight(1.0, delay=delay)).response(loop.frequencies)[:, None]
        E[:, row, column] = lag.response(loop.frequencies)
    return E


def plant_inverse(loop: OpenLoop) -> Complex:
    """From an offset of the outputs to the inputs that cancel the most of its weighted size."""
    return -np.linalg.pinv(loop.Wp @ loop.Gzu) @ loop.Wp


def filter_corners(uncertain: UncertainPlant, filter: Any) -> list[float]:
    """The corner frequencies of an IMC filter, which a grid must cover."""
    return [corner for weight in _filter_weights(uncertain, filter) for corner in weight.corners]


def filter_poles(uncertain: UncertainPlant, filter: Any) -> Complex:
    return (
        np.concatenate([np.roots(weight.denominator) for weight in _filter_weights(uncertain, filter)]) + 0j
    )


def imc_loop(uncertain: UncertainPlant, loop: OpenLoop, filter: Any = 1.0) -> Complex:
    """The closed loop with the estimator, the filter and the plant's inverse in series."""
    F = diagonal_response(_filter_weights(uncertain, filter), loop.frequencies)
    return loop.closed(plant_inverse(loop) @ (F[:, :, None] * output_estimator(uncertain, loop)))


def integral_loop(loop: OpenLoop) -> Complex | None:
    """The closed loop that holds every measurement constant, or None if the inputs cannot."""
    rows = loop.Gyu[0] / np.maximum(np.linalg.norm(loop.Gyu[0], axis=1, keepdims=True), TINY)
    if np.linalg.matrix_rank(rows) < len(rows):
        return None
    return loop.closed(-np.linalg.pinv(loop.Gyu))


def _filter_weights(uncertain: UncertainPlant, filter: Any) -> list[Weight]:
    return list(weights_on("filter", filter, Axis("output", uncertain.plant.outputs)).values())
