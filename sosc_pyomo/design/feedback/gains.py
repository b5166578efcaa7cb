"""The parameters of a static gain, for the gradient search."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dgesv

from sosc_pyomo.analysis.feedback.peak_gain import identity
from sosc_pyomo.plants.labelled import Array


class GainEntries:
    """The free entries of K. One with a limit is limit * sin(theta / limit), which can reach that limit."""

    def __init__(self, limits: Array) -> None:
        self._free = limits > 0
        self._limited = np.isfinite(limits[self._free])
        self._limits = np.where(self._limited, limits[self._free], 1.0)

    def gain(self, theta: Array) -> Array:
        K = np.zeros(self._free.shape)
        K[self._free] = np.where(self._limited, self._limits * np.sin(theta / self._limits), theta)
        return K

    def pull_back(self, theta: Array, by_gain: Array) -> Array:
        return np.asarray(by_gain[self._free] * np.where(self._limited, np.cos(theta / self._limits), 1.0))

    def penalty(self, theta: Array) -> tuple[float, Array]:
        return 0.0, np.zeros(len(theta))

    def nearest(self, K: Array, reach: float = 1.0) -> Array:
        """The parameters of K, with each entry cut back to the share `reach` of its limit."""
        shares = np.clip(K[self._free] / self._limits, -reach, reach)
        return np.where(self._limited, self._limits * np.arcsin(shares), K[self._free])


class Factors(GainEntries):
    """[Phi1, Phi2] of a K = Phi1^-1 Phi2 with no limits.

    Many optima lie at a gain that is very high in one direction. In the entries of K that is far down
    a narrow, curved valley; in the factors it is a short way off, where Phi1 is nearly singular.
    """

    _last: tuple[bytes | None, Any, Any] = None, None, None

    def _solved(self, theta: Array) -> tuple[Array, Array]:
        """Phi1^-1 and K. LAPACK is called directly, since this is done for each trial of a search."""
        # The gain and its derivative are asked for in turn.
        if (last := self._last)[0] != (key := theta.tobytes()):
            both, nu = theta.reshape(len(self._free), -1), len(self._free)
            *_, inverse, is_singular = dgesv(both[:, :nu], identity(nu))
            K = np.full(self._free.shape, np.inf) if is_singular else inverse.dot(both[:, nu:] * self._free)
            last = self._last = key, inverse, K
        return last[1:]

    def gain(self, theta: Array) -> Array:
        return self._solved(theta)[1]

    def pull_back(self, theta: Array, by_gain: Array) -> Array:
        inverse, K = self._solved(theta)
        by_Phi2 = inverse.T.dot(by_gain) * self._free
        return np.concatenate([-by_Phi2.dot(K.T), by_Phi2], axis=1).ravel()

    def nearest(self, K: Array, reach: float = 1.0) -> Array:
        return np.linalg.qr(np.hstack([np.eye(len(K)), K * self._free]).T).Q.T.ravel()


def parametrization(limits: Array) -> GainEntries:
    """The parameters that suit a gain whose entries have these limits."""
    unlimited = np.isinf(limits[:, limits.any(axis=0)]).all()
    return Factors(limits) if unlimited else GainEntries(limits)
