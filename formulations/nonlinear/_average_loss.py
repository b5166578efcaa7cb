"""The combination and setpoints with the least average cost over scenarios of the nonlinear plant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.formulations.nonlinear._closed_loop import selected
from sosc_pyomo.formulations.nonlinear._steady_state import all_rows
from sosc_pyomo.modeling.expressions import Rewriter, value_of
from sosc_pyomo.plants.labelled import Array, Mask


@dataclass(frozen=True)
class Scenario:
    """Disturbances, noise, and the starting design's steady state `x`, `cost` and `excess` over limits.

    `margins` has the back-off and the sensor's noise of each selector.
    """

    d: Array
    noise: Array
    x: Array
    cost: float
    excess: Mapping[int, float]
    margins: Array


def average_loss(
    steady: Any,
    scenarios: Sequence[Scenario],
    *,
    held: Sequence[int],
    row_size: Array,
    measurements: Sequence[str],
    nominal: Array,
    spread: Array,
    H: Array,
    offset: Array,
    free: Mask,
    typical_loss: float,
    loop_units: Array | None = None,
    selectors: Sequence[tuple[int, int, float]] = (),
) -> Any:
    """A model with one copy of the plant `steady` for each scenario s, tied together by H and the offset:

        minimize    sum over s of cost(x_s, d_s)
        subject to  the rows `held` = 0,    H (y(x_s, d_s) + noise_s - nominal) = offset,
                    for each other limit:  sum over s of its excess <= that sum for the starting design.

    The last line keeps the fit from buying a lower cost with violations. The entries `free` of H vary from
    those given. Rows are numbered as in `all_rows`.

    Each of the `selectors` is (a limit's row, a row of H, the limit's gain), and joins that loop as in
    `closed_loop`, rounded by the Param `mu`. Those gains and `loop_units` are for a move that costs about the
    loss.
    """
    rows = all_rows(steady)
    exceeded = sorted(
        {row for scenario in scenarios for row in scenario.excess} - {row for row, *_ in selectors}
    )
    # Each controlled variable is measured in units of its largest term's spread.
    unit = (np.abs(H) * spread).max(axis=1)
    each_cv, each_y, each_scenario = range(len(H)), range(len(measurements)), range(len(scenarios))

    m = pyo.ConcreteModel()
    m.change = pyo.Var([(i, j) for i in each_cv for j in each_y if free[i, j]], initialize=0.0)
    m.shift = pyo.Var(each_cv, initialize=0.0)
    m.H = pyo.Expression(each_cv, each_y, rule=lambda m, i, j: float(H[i, j]))
    for i, j in m.change:
        m.H[i, j] = float(H[i, j]) + float(unit[i] / spread[j]) * m.change[i, j]
    m.offset = pyo.Expression(each_cv, rule=lambda m, i: float(offset[i]) + float(unit[i]) * m.shift[i])
    m.excess = pyo.Var(each_scenario, exceeded, within=pyo.NonNegativeReals)
    m.mu = pyo.Param(initialize=1.0, mutable=True)
    is_held, has_selector = set(held), {row for row, *_ in selectors}

    def copy(b: Any, s: int) -> None:
        scenario = scenarios[s]
        b.x = pyo.Var(range(len(scenario.x)), initialize=dict(enumerate(scenario.x.tolist())))
        own = [*b.x.values(), *scenario.d.tolist()]
        stand_in = dict(zip(map(id, [*steady.x.values(), *steady.d.values()]), own, strict=True))
        here = Rewriter(lambda part: stand_in[id(part)] if id(part) in stand_in else value_of(part))
        b.rows = pyo.ConstraintList()
        for row, body in enumerate(rows):
            scaled = here(body) / float(row_size[row])
            if row in exceeded:
                m.excess[s, row] = scenario.excess.get(row, 0.0) / float(row_size[row])
                b.rows.add(scaled <= m.excess[s, row])
            elif row not in has_selector:
                b.rows.add(scaled == 0 if row in is_held else scaled <= 0)
        y = [
            here(steady.y[name]) + float(scenario.noise[j] - nominal[j])
            for j, name in enumerate(measurements)
        ]
        b.control = pyo.ConstraintList()
        for i in each_cv:
            error = m.offset[i] - sum(m.H[i, j] * y[j] for j in each_y)
            overrides = [
                ("min" if gain > 0 else "max", -(here(rows[row]) + float(margin)) / gain)
                for (row, loop, gain), margin in zip(selectors, scenario.margins, strict=True)
                if loop == i
            ]
            b.control.add(
                selected(error / float((unit if loop_units is None else loop_units)[i]), overrides, m.mu) == 0
            )
        b.extra_cost = pyo.Expression(expr=here(steady.cost.expr) - scenario.cost)

    m.scenario = pyo.Block(each_scenario, rule=copy)
    m.no_more_violation = pyo.Constraint(
        exceeded, rule=lambda m, row: sum(m.excess[:, row]) <= pyo.value(sum(m.excess[:, row]))
    )
    m.objective = pyo.Objective(expr=sum(m.scenario[:].extra_cost) / typical_loss)
    return m
