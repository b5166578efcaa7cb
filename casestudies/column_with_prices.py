"""A column whose setpoint follows the price of its distillate (Jaschke 2011, section 3.5).

It is column A with the distillate held at 99 %, the boil-up V as the input, and the relative price p as a
fourth disturbance. The local model is the printed one, (3.60) to (3.63), with two corrections: the last
entry of Jud is 1/64, printed as 0.02, and the feed rate's Wd is 0.2, since only that gives the printed H.
"""

from collections.abc import Iterator

import numpy as np
import pyomo.environ as pyo

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, Known, published
from sosc_pyomo.solvers.choice import SolverChoice

_STAGES = (9, 16, 24, 33)
_WD = [0.2, 0.1, 0.1, 6.4]
_DIFFERENCES = Known("The source's derivatives are finite differences; these are exact.", within=0.01)
_LONG_STEP = Known("The source's Gy is a forward difference, with a step of 0.2 in the boil-up.", within=0.42)
_OTHER_FORMULA = Known(
    "The printed matrices do not give the printed loss by (3.66), with either Wd. The source left out its "
    "square and its (H Gy)^-1: that gives 1.48.",
    within=0.7,
    cause="misprint",
)


@case("column-with-prices", sp.SteadyStatePlant, "4 temperatures, 1 input, and a price as a disturbance")
def local_plant() -> sp.SteadyStatePlant:
    return sp.SteadyStatePlant(
        Gy=[1.71, 3.22, 1.36, 0.20],
        Gyd=[
            [-8.14, -3.67, -1.50, 0],
            [-12.28, -11.09, -2.75, 0],
            [-4.36, -9.81, -1.44, 0],
            [-0.65, -1.45, -0.21, 0],
        ],
        Juu=4.85,
        Jud=[[-15.64, -3.68, -2.87, 1 / 64]],
        Wd=_WD,
        Wn=0.5,
        measurements=[f"T{stage}" for stage in _STAGES],
        inputs=["V"],
        disturbances=["F", "zF", "qF", "p"],
    )


@case("column-with-prices", sp.NonlinearPlant, "Column A with its top purity held, and a profit to maximize")
def plant() -> sp.NonlinearPlant:
    from pyomo.dae import DerivativeVar

    column = sp.casestudies.load("column-a", sp.NonlinearPlant)
    m, end = column.model, column.model.t.last()
    m.p = pyo.Param(initialize=-64.0, mutable=True)
    # Reflux cannot hold the purity at every instant, so a PI loop does. Its gains are ours.
    m.integral = pyo.Var(m.t, initialize=pyo.value(m.L[end]))
    m.d_integral = DerivativeVar(m.integral)
    m.purity = pyo.Constraint(m.t, rule=lambda m, t: m.d_integral[t] == 5 * (0.99 - m.x[t, 41]))
    m.reflux = pyo.Constraint(m.t, rule=lambda m, t: m.L[t] == m.integral[t] + 50 * (0.99 - m.x[t, 41]))
    m.cost.deactivate()
    distillate = m.V[end] + (1 - m.qF) * m.F - m.L[end]
    m.operating_cost = pyo.Objective(expr=m.p * distillate + m.V[end])
    temperatures = {f"T{stage}": column.measurements[f"T{stage}"] for stage in _STAGES}
    return sp.NonlinearPlant(
        m,
        inputs=[m.V],
        disturbances=[m.F, m.zF, m.qF, m.p],
        measurements=temperatures,
        Wd=_WD,
        Wn=0.5,
        time=m.t,
    )


@published("column-with-prices")
def _setpoint_law(solver: SolverChoice) -> Iterator[Figure]:
    local = local_plant()
    law = sp.setpoint_law(local, measured=["p"], solver=solver)
    # The source scales H so that H Gy is the square root of Juu.
    factor = np.sqrt(local.Juu.item()) / (law.H.to_numpy() @ local.Gy).item()
    source = Citation("column-with-prices", "Jaschke 2011, (3.63)-(3.66)")
    with_Wd = Citation(source.case, source.citation, fitted="the feed rate's Wd of 0.2")
    for name, printed in zip(law.H, ("0.23", "0.69", "-0.28", "-0.04"), strict=True):
        yield with_Wd.number(f"H of {name}", printed, factor * law.H[name].item())
    yield with_Wd.number("size of Hs", "0.0071", abs(factor * law.Hs["p"].item()))
    yield source.number("twice the loss", "1.4869", 2 * law.loss, _OTHER_FORMULA)
    exact = sp.linearize(plant())
    for name, printed, gain in zip(law.H, ("1.71", "3.22", "1.36", "0.20"), exact.Gy[:, 0], strict=True):
        yield Citation(source.case, "Jaschke 2011, (3.60)").number(f"Gy of {name}", printed, gain, _LONG_STEP)
    yield source.number("Juu of the nonlinear model", "4.85", exact.Juu.item(), _DIFFERENCES)
    for name, printed, computed in zip(
        exact.disturbances, ("-15.64", "-3.68", "-2.87", "0.02"), exact.to_dict()["Jud"][0], strict=True
    ):
        yield source.number(f"Jud of {name}", printed, computed, _DIFFERENCES)


@published("column-with-prices")
def _gradient_example(solver: SolverChoice) -> Iterator[Figure]:
    """The example of the same chapter, which has no plant of its own."""
    source = Citation("column-with-prices", "Jaschke 2011, (3.43)-(3.44)")
    for gradient, printed in (([1, 1], "0.25"), ([-1, 1], "111.25")):
        loss = sp.gradient_loss([[244, 222], [222, 202]], gradient)
        yield source.number(f"section 3.3.3: loss at the gradient {gradient}", printed, loss)
