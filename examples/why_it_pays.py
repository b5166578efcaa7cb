"""The profit that three ways of running the tutorial's reactor give up.

It draws the manual's first picture.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
from reactor import plant

import sosc_pyomo as sp
from sosc_pyomo.formulations import nonlinear

HELD = {"the feed rate": ["F"], "one concentration": ["cA"], "a combination of two": ["cA", "cB"]}
RANGES = {"activity": ("The catalyst's activity", 0.7, 1.3), "cA0": ("A in the feed, kmol/m3", 4.4, 5.6)}


def profit(disturbance, value, design=None):
    """At steady state, with the design's loop closed; with none, at the optimum."""
    reactor = plant()
    if design is None:
        reactor.model.component(disturbance).set_value(value)
        return sp.operating_point(reactor).objective
    m = pyo.ConcreteModel()
    m.loop = nonlinear.closed_loop(reactor, design, disturbances={disturbance: value})
    return abs(sp.solve(m, solver="ipopt").objective)


def figure(points=13):
    local = sp.linearize(plant())
    designs = [sp.control_structure(plant(), design=sp.combine(local, measurements=y)) for y in HELD.values()]
    drawing, panels = plt.subplots(1, 2, sharey=True, figsize=(7.4, 3.3), layout="constrained")
    for axes, (disturbance, (label, low, high)) in zip(panels, RANGES.items(), strict=True):
        values = np.linspace(low, high, points)
        best = np.array([profit(disturbance, value) for value in values])
        for title, design, style in zip(HELD, designs, (":", "--", "-"), strict=True):
            losses = best - [profit(disturbance, value, design) for value in values]
            axes.plot(values, losses, style, label=f"Hold {title}")
        axes.set_xlabel(label)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("Profit given up, $/min")
    panels[1].legend(frameon=False)
    return drawing


if __name__ == "__main__":
    figure().savefig("why.png", dpi=110)
