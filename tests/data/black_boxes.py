"""The evaporator and the Williams-Otto reactor as simulators with a convergence error."""

from functools import cache, partial

import numpy as np
from scipy.optimize import fsolve

import sosc_pyomo as sp

RANGES = {
    "evaporator": {"F200": (100, 400), "F1": (8, 12)},
    "williams-otto": {"FB": (2, 7), "TR": (340, 385)},
}
NOMINAL = {"evaporator": {"X1": 5, "T1": 40, "T200": 25}, "williams-otto": {"FA": 1.8275, "dp": 0}}
SIZES = {"evaporator": 3, "williams-otto": 4}


def _evaporator(F200, F1, X1, T1, T200):
    F2, cooling = F1 * X1 / 35.5, 0.07 * F200
    F5 = F1 - F2
    T3 = T200 + 38.5 * F5 * (cooling + 3.42) / (6.84 * cooling)
    P2 = (T3 - 55) / 0.507
    T2 = 0.5616 * P2 + 59.5273
    Q = 38.5 * F5 + 0.07 * F1 * (T2 - T1)
    F100, F3 = Q / 36.6, Q / (0.16 * (151.52 - T2)) - F1
    if F3 < 0:
        raise RuntimeError("the heater cannot reach the boiling point")
    cost = 600 * F100 + 0.6 * F200 + 1.009 * (F2 + F3) + 0.2 * F1 - 4800 * F2
    y = {
        "P2": P2,
        "T2": T2,
        "T3": T3,
        "F2": F2,
        "F100": F100,
        "T201": T200 + 38.5 * F5 / cooling,
        "F3": F3,
        "F5": F5,
    }
    return cost, 6400, y


def _williams_otto(FB, TR, FA, dp):
    k = 2105 * np.array([1.6599e6, 7.2117e8, 2.6745e12]) * np.exp(-np.array([6666.7, 8333.3, 11111]) / TR)

    def balances(x):
        r1, r2, r3 = k * [x[0] * x[1], x[1] * x[2], x[2] * x[3]]
        return (
            np.array([FA - r1, FB - r1 - r2, 2 * r1 - 2 * r2 - r3, r2 - r3 / 2, 2 * r2, 1.5 * r3])
            - (FA + FB) * x
        )

    x = fsolve(balances, [0.09, 0.38, 0.02, 0.11, 0.29, 0.11], xtol=1e-12, full_output=True)[0]
    cost = 79.23 * FA + 118.34 * FB - (FA + FB) * (1043.38 * (1 + dp) * x[3] + 20.92 * x[4])
    return cost, 700, dict(zip(("xA", "xB", "xC", "xP", "xE", "xG"), x, strict=True))


def simulate(name, noise, seed, **values):
    """Each measurement has this relative noise, and the cost that share of the revenue."""
    cost, revenue, y = (_evaporator if name == "evaporator" else _williams_otto)(**values)
    random = np.random.default_rng([seed, *(abs(round(1e7 * value)) for value in values.values())])
    noisy = {tag: value * (1 + noise * random.normal()) for tag, value in y.items()}
    return noisy | {"cost": cost + noise * revenue * random.normal()}


@cache
def truth(name):
    plant = sp.linearize(sp.casestudies.load(name, sp.NonlinearPlant))
    return plant, sp.select(plant, SIZES[name]).loss


def arguments(name):
    plant = truth(name)[0]
    Wn = dict(zip(plant.measurements, plant.Wn, strict=True))
    return {"inputs": RANGES[name], "disturbances": NOMINAL[name], "Wd": plant.Wd, "Wn": Wn}


def fitted(name, noise, seed, **changes):
    return sp.from_simulator(partial(simulate, name, noise, seed), **(arguments(name) | changes), seed=seed)


def excess(name, fit):
    """The true loss of the design that the fit selects, over the least possible."""
    plant, least = truth(name)
    return np.inf if fit.optimum is None else sp.loss(plant, sp.select(fit.plant, SIZES[name]).H) / least
