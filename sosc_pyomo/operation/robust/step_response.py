"""The filter of a step-response model, for stable, integrating and unstable plants (Lee 1991, appendix A)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sosc_pyomo.errors import InputError, require_amount
from sosc_pyomo.operation.robust.estimator import Estimator, shares
from sosc_pyomo.operation.robust.model import Prediction
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.labelled import Array, Data
from sosc_pyomo.plants.sampling import Sampling


class StepResponseFilter(Estimator):
    """A filter for a plant that is known by its step responses.

    The state is each output's future, were the inputs to stay as they are. The outputs are measured.

    Parameters
    ----------
    response
        `response[k, output, input]` is the response k + 1 steps after a unit step, until its stable part has
        settled.
    dt
        The step.
    gain
        It sets all m poles of an output's error to (1 - gain)^(1 / m). With a stable plant and a gain of 1,
        `InferentialMPC` on this filter is dynamic matrix control.
    poles
        The discrete poles that are not stable, with 1 for an integrator: for all outputs, or in a mapping
        from their names.
    ramp
        Take the disturbances to be ramps, and not steps.
    inputs, outputs
        The names.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> estimator = sp.StepResponseFilter([0.5, 0.9, 1.0, 1.0], dt=1.0)
    >>> dmc = sp.InferentialMPC(estimator, horizon=4, move_weight=0.1)
    >>> bool(dmc.step([1.0])[0] < 0)
    True
    """

    def __init__(
        self,
        response: Data,
        *,
        dt: float,
        gain: Data = 1.0,
        poles: Iterable[complex] | Mapping[str, Iterable[complex]] = (),
        ramp: bool = False,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
    ) -> None:
        S = labelled.numbers("response", response)
        S = S[:, None, None] if S.ndim == 1 else S
        if S.ndim != 3 or not S.size or not np.isfinite(S).all():
            raise InputError(
                "response must hold finite numbers, by step, output and input, or by step alone."
            )
        z = labelled.make_axis("output", outputs, [], S.shape[1], "z")
        u = labelled.make_axis("input", inputs, [], S.shape[2], "u")
        if (len(z), len(u)) != S.shape[1:]:
            raise InputError(f"response has {S.shape[1]} outputs and {S.shape[2]} inputs. Name as many.")
        by_name = poles if isinstance(poles, Mapping) else dict.fromkeys(z.names, poles)
        z.positions(by_name, "poles")

        n = len(S) + bool(ramp)
        M, K, steps = np.zeros((n * len(z), n * len(z))), np.zeros((n * len(z), len(z))), []
        for i, (name, share) in enumerate(zip(z.names, shares("gain", gain, z), strict=True)):
            own, modes = slice(i * n, (i + 1) * n), _modes(name, by_name.get(name, ()), len(S))
            steps.append(_continued(S[:, i], modes, n))
            modes = np.convolve(modes, [1, -1]) if ramp else modes
            M[own, own], K[own, i] = _shift(modes, n), _continued(_first_gains(modes, share), modes, n)

        self.inputs, self.outputs, self.measurements, self.analysers = u.names, z.names, z.names, ()
        self.dt, self.sampling = require_amount("dt", dt, positive=True), [Sampling()] * len(z)
        self.Phi, self.Gamma, self.Xi, self.mix = M, np.vstack(steps), np.eye(len(M))[::n], np.eye(len(z))
        self.prediction = Prediction(M, self.Gamma, self.Xi, np.repeat(np.eye(len(z)), n, axis=0))
        self.gains = [[K]]
        self.reset()


def _modes(output: str, poles: Any, length: int) -> Array:
    """The polynomial whose recurrence the response follows once its stable part has settled."""
    try:
        polynomial = np.poly([1.0, *np.array(poles, dtype=complex).ravel()])
    except (TypeError, ValueError):
        raise InputError(f"The poles of {output} must be a list of numbers, not {poles!r}.") from None
    if np.iscomplexobj(polynomial) or not np.isfinite(polynomial).all():
        raise InputError(f"The poles of {output} must be finite, and real or in conjugate pairs.")
    if len(polynomial) - 1 > length:
        raise InputError(
            f"The response of {output} needs at least {len(polynomial) - 1} steps for its poles."
        )
    return np.asarray(polynomial, dtype=float)


def _shift(modes: Array, size: int) -> Array:
    M = np.eye(size, k=1)
    M[-1, size - len(modes) + 1 :] = -modes[:0:-1]
    return M


def _continued(start: Array, modes: Array, length: int) -> Array:
    values = list(start)
    while len(values) < length:
        values.append(-modes[:0:-1] @ np.array(values[1 - len(modes) :]))
    return np.array(values)


def _first_gains(modes: Array, share: float) -> Array:
    """Ackermann's formula on the modes alone. For one integrator it gives the rule (A.41)."""
    order = len(modes) - 1
    M = _shift(modes, order)
    wanted = np.linalg.matrix_power(M - (1 - share) ** (1 / order) * np.eye(order), order)
    return np.asarray(np.linalg.solve(M, wanted[:, -1]), dtype=float)
