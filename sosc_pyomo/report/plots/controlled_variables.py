"""Plots of controlled variables: loss against size, and where a loss comes from."""

from typing import TYPE_CHECKING

from sosc_pyomo.report.plots._figure import literal, new_figure
from sosc_pyomo.results.base import draw
from sosc_pyomo.results.controlled_variables import CombinationResult, SweepResult, loss_title
from sosc_pyomo.results.study import StudyResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BARS = 20


@draw.register(SweepResult)
def _draw_sweep(result: SweepResult) -> "Figure":
    figure, (axes,) = new_figure()
    table = result.table
    axes.plot(table.index, table["loss"], "o-", markersize=4, label="best subset found")
    if result.status != "optimal":
        axes.plot(table.index, table["bound"], "--", color="grey", label="lower bound")
        axes.legend(frameon=False)
    if table["loss"].max() > 50 * table["loss"].min() > 0:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(xlabel="Number of measurements", ylabel=loss_title(result.kind))
    return figure


@draw.register(StudyResult)
def _draw_study(result: StudyResult) -> "Figure":
    figure = draw(result.sweep)
    (axes,) = figure.axes
    axes.axhline(result.floor, color="0.3", linestyle=":", label="all measurements")
    axes.plot(len(result.selected), result.loss, "o", color="C1", markersize=10, label="recommended")
    axes.legend(frameon=False)
    return figure


@draw.register(CombinationResult)
def _draw_loss_sources(result: CombinationResult) -> "Figure":
    from sosc_pyomo.analysis.evaluate import evaluate

    split = evaluate(result.plant, result.H)
    sensors = split.by_sensor.sort_values(ascending=False)
    if len(sensors) > _MOST_BARS:
        rest = sensors.iloc[_MOST_BARS:]
        sensors = sensors.iloc[:_MOST_BARS].copy()
        sensors[f"{len(rest)} others"] = rest.sum()
    disturbances = split.by_disturbance.sort_values(ascending=False)
    figure, (axes,) = new_figure()
    names = [literal(name) for name in (*disturbances.index, *sensors.index)]
    axes.barh(range(len(disturbances)), disturbances, label="disturbance")
    axes.barh(range(len(disturbances), len(names)), sensors, label="sensor noise")
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    axes.set_xlabel(f"Share of the average loss of {split.average:.4g}")
    figure.legend(frameon=False, loc="outside upper center", ncols=2)
    return figure
