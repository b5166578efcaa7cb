"""One sample of a continuous model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sosc_pyomo.plants.labelled import Array


def runge_kutta(rates: Callable[[Array], Any], x: Array, duration: float, steps: int = 1) -> Array:
    """The state after `duration`, by the classical fourth-order method. x may have a column for each case."""
    h = duration / steps
    for _ in range(steps):
        a = np.array(rates(x))
        b = np.array(rates(x + h / 2 * a))
        c = np.array(rates(x + h / 2 * b))
        x = x + h / 6 * (a + 2 * (b + c) + np.array(rates(x + h * c)))
    return x
