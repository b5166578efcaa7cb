"""A last search without gradients, for plants on which rounding can mislead the gradient search."""

import numpy as np
import scipy.optimize

from sosc_pyomo.design.feedback.gains import GainEntries
from sosc_pyomo.design.feedback.search import NormSearch
from sosc_pyomo.plants.labelled import Array, Mask

# With modes this far apart, the quick test for a peak can miss one at the slow end.
_STIFF = 1e4
_MOST_STATES, _MOST_ROUNDS, _TRIALS = 16, 4, 150
# A smaller fall in the squared norm is no reason to move, since it is mostly had by raising the gain.
_WORTHWHILE = 2e-3


def settle(search: NormSearch, parameters: GainEntries, free: Mask) -> None:
    """Nelder and Mead's method on the verified norm, from the best design, for as long as that pays."""
    plant = search.full
    if search.best is None or not 0 < plant.nx <= _MOST_STATES:
        return
    rates = abs(np.linalg.eigvals(plant.A) - (plant.dt is not None))
    quick = search.objective(plant, 0.0)(search.best.x, np.inf)[0]
    is_stiff = ((rates > 1e-14 * rates.max()) & (_STIFF * rates < rates.max())).any()
    if not is_stiff and abs(quick - np.log(max(search.best.value, 1e-30))) < 1e-5:
        return

    def theta_of(entries: Array) -> Array:
        K = np.zeros(free.shape)
        K[free] = entries
        return parameters.nearest(K)

    def value(entries: Array) -> float:
        search.run.check_time()
        return min(search.verified(theta_of(entries))[0], 1e300)

    for _ in range(_MOST_ROUNDS):
        start = parameters.gain(search.best.x)[free]
        found = scipy.optimize.minimize(value, start, method="Nelder-Mead", options={"maxfev": _TRIALS})
        if not found.fun < (1 - _WORTHWHILE) * search.best.value:
            return
        search.offer(theta_of(found.x))
