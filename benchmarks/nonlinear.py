"""How linearization grows with the model, and scenarios against solving the Pyomo model afresh for each."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pyomo.environ as pyo

import sosc_pyomo as sp
from benchmarks._timing import cpu_timed, header, peak_megabytes, row, seconds
from sosc_pyomo.casestudies.column_a import nonlinear as column
from sosc_pyomo.casestudies.evaporator import nonlinear as evaporator

SCENARIOS = 1000


def main():
    growth()
    print()
    scenarios()


def growth():
    header("Stages", "Variables", "CPU time", "Against 400", "Added memory", "Against 400", "Purities")
    first = None
    for stages in (400, 1265, 4000):
        # A new process for each size, since peak memory never falls.
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            variables, time, megabytes, purities = pool.submit(linearize_column, stages).result()
        first = first or (time, megabytes)
        ratios = f"{time / first[0]:.1f}x", f"{megabytes / first[1]:.1f}x"
        row(stages, variables, seconds(time), ratios[0], f"{megabytes:.0f} MB", ratios[1], purities)


def linearize_column(stages):
    sp.linearize(column.plant(5))
    before = peak_megabytes()
    plant = column.plant(stages)
    time, point = cpu_timed(lambda: sp.operating_point(plant))
    purities = f"{100 * point.values[f'x[{stages}]']:.4f} %, {100 * (1 - point.values['x[1]']):.4f} %"
    return len(point.values), time, peak_megabytes() - before, purities


def scenarios():
    plant = evaporator.plant()
    design = sp.combine(sp.linearize(plant), measurements=["F2", "F100", "F200"])
    sp.validate(plant, design, samples=2)
    ours, result = cpu_timed(lambda: sp.validate(plant, design, samples=SCENARIOS))
    start = sp.operating_point(plant).values
    cases = zip(result.disturbances.to_dict("records"), result.noise.to_dict("records"), strict=True)
    theirs, losses = cpu_timed(lambda: [loss_afresh(plant.model, start, design, *case) for case in cases])
    difference = np.abs(result.scenarios["loss"].to_numpy() - losses)

    header(f"{SCENARIOS} evaporator scenarios", "CPU time", "Ratio", "Failed", "Losses within 1e-4 $/h")
    row("`sp.validate`", seconds(ours), "1x", result.table["failed"].iloc[0], "")
    agree = f"{(difference < 1e-4).sum()} of {np.isfinite(difference).sum()}"
    row("`sp.solve` for each", seconds(theirs), f"{theirs / ours:.1f}x", np.isnan(losses).sum(), agree)


def loss_afresh(m, start, design, disturbances, noise):
    """Two solves of the same Pyomo model, each from the nominal optimum: the best cost, and the loop's."""
    for name, value in disturbances.items():
        m.component(name).set_value(value)
    best = cost_from(m, start)
    bounds = {name: m.component(name).bounds for name in start.index}
    for name in bounds:
        m.component(name).bounds = (None, None)
    m.loops = pyo.ConstraintList()
    m.loops.add(m.X2 == 35.5)
    m.loops.add(m.P100 == 400)
    for cv, terms in design.H.iterrows():
        m.loops.add(sum(h * (m.component(y) + noise[y]) for y, h in terms.items()) == design.setpoints[cv])
    held = cost_from(m, start)
    m.del_component(m.loops)
    for name, pair in bounds.items():
        m.component(name).bounds = pair
    return held - best


def cost_from(m, start):
    for name, value in start.items():
        m.component(name).set_value(value, skip_validation=True)
    try:
        return sp.solve(m, solver="ipopt").objective
    except sp.SolverError:
        return np.nan
