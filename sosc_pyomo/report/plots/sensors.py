"""Plots of sensor networks."""

from typing import TYPE_CHECKING

import numpy as np

from sosc_pyomo.report.plots._figure import MOST_BARS, literal, new_figure
from sosc_pyomo.results.base import draw
from sosc_pyomo.results.sensors import ReconciliationResult, SensorResult, SensorSweepResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@draw.register(SensorSweepResult)
def _draw_curve(result: SensorSweepResult) -> "Figure":
    figure, (axes,) = new_figure()
    first = result.results[0]
    axes.step(result.table.index, result.table[first.criterion], "o-", where="post", markersize=4)
    axes.set(
        xlabel="Budget",
        ylabel=first.criterion.capitalize() + (" after the worst failure" if first.worst_case else ""),
    )
    axes.set_ylim(bottom=0)
    return figure


@draw.register(SensorResult)
def _draw_failures(result: SensorResult) -> "Figure":
    figure, (axes,) = new_figure()
    after = result.after_failure.sort_values(ascending=False).iloc[:MOST_BARS]
    is_fatal = np.isinf(after.to_numpy())
    places, reach = np.arange(len(after)), 1.15 * max(after[~is_fatal], default=1.0)
    axes.bar_label(axes.barh(places[~is_fatal], after[~is_fatal]), fmt="%.4g", padding=3)
    for bar in axes.barh(places[is_fatal], reach, color="tab:red", alpha=0.25):
        axes.annotate("a variable becomes unobservable", (0.5, 0.5), xycoords=bar, ha="center", va="center")
    axes.set_yticks(places, [literal(name) for name in after.index])
    axes.invert_yaxis()
    axes.set(xlabel=f"{result.criterion.capitalize()} after this sensor fails", xlim=(0, reach))
    if is_fatal.all():
        axes.set_xticks([])
    return figure


@draw.register(ReconciliationResult)
def _draw_adjustments(result: ReconciliationResult) -> "Figure":
    figure, (axes,) = new_figure()
    table = result.table.dropna(subset="measured")
    adjustment = (
        (table["estimate"] - table["measured"]).sort_values(key=abs, ascending=False).iloc[:MOST_BARS]
    )
    axes.barh(range(len(adjustment)), adjustment, xerr=table["std"][adjustment.index], capsize=3)
    axes.set_yticks(range(len(adjustment)), [literal(name) for name in adjustment.index])
    axes.invert_yaxis()
    axes.set_xlabel("Estimate less reading, with the estimate's standard deviation")
    return figure
