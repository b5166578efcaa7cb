"""Plots of controlled variables: loss against size, where a loss comes from, and their coefficients."""

from typing import TYPE_CHECKING

import pandas as pd

from sosc_pyomo.report.plots._figure import MOST_BARS, bars, literal, new_figure
from sosc_pyomo.results.base import draw
from sosc_pyomo.results.controlled_variables import CombinationResult, ModesResult, SweepResult, loss_title
from sosc_pyomo.results.from_data import DataResult
from sosc_pyomo.results.setpoint_law import SetpointLaw
from sosc_pyomo.results.study import StudyResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    if result.sweep is None:
        assert result.point is not None
        return draw(result.validation or result.point)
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
    if len(sensors) > MOST_BARS:
        rest = sensors.iloc[MOST_BARS:]
        sensors = sensors.iloc[:MOST_BARS].copy()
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


@draw.register(ModesResult)
def _draw_modes(result: ModesResult) -> "Figure":
    figure, (axes,) = new_figure()
    axes.barh([literal(name) for name in result.modes], [mode.loss for mode in result.modes.values()])
    axes.invert_yaxis()
    axes.set(xlabel=loss_title(result.kind), title=literal(", ".join(result.selected)))
    return figure


@draw.register(DataResult)
def _draw_directions(result: DataResult) -> "Figure":
    figure, (spectrum, coefficients) = new_figure(1, 2)
    values = result.singular_values
    spectrum.plot(range(1, len(values) + 1), values, "o-", markersize=4)
    if min(values) > 0:
        spectrum.set_yscale("log")
    spectrum.xaxis.get_major_locator().set_params(integer=True)
    spectrum.set(xlabel="Direction in the data", ylabel="Singular value")
    bars(coefficients, result.H.T)
    coefficients.set_xlabel("Coefficient in H")
    return figure


@draw.register(SetpointLaw)
def _draw_law(result: SetpointLaw) -> "Figure":
    figure, (losses, coefficients) = new_figure(1, 2)
    values = {"constant setpoints": result.constant_loss, "this law": result.loss}
    losses.bar_label(losses.bar(list(values), list(values.values())), fmt="%.4g")
    losses.set_ylabel(loss_title(result.kind))
    bars(coefficients, pd.concat([result.H.T, result.Hs.T.rename(index="setpoint, on {}".format)]))
    coefficients.set_xlabel("Coefficient")
    return figure
