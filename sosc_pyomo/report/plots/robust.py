"""Plots of mu over frequency, screened sets, estimators, controllers, and simulated inferential loops."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sosc_pyomo.report.plots._figure import bars, literal, new_figure
from sosc_pyomo.results.base import NothingToPlot, draw
from sosc_pyomo.results.robust import (
    EstimatorResult,
    LoopShapingResult,
    MuResult,
    ScreeningResult,
    SynthesisResult,
)
from sosc_pyomo.results.robust_simulation import InferentialSimulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SETS = 25
_COLOURS = {"kept": "C2", "undecided": "C1", "removed": "0.6"}


@draw.register(MuResult)
def _draw_mu(result: MuResult) -> "Figure":
    figure, (axes,) = new_figure()
    table = result.table if result.frequencies is None else _over_frequency(result.table, axes)
    axes.plot(table.index, table["upper"], ".-", markersize=3, label="upper bound")
    axes.plot(table.index, table["lower"], "--", label="lower bound")
    axes.axhline(1, color="grey", linewidth=0.8)
    axes.set(xlabel=str(table.index.name).capitalize(), ylabel=result.kind.capitalize(), ylim=(0, None))
    axes.legend(frameon=False)
    return figure


@draw.register(SynthesisResult)
def _draw_synthesis(result: SynthesisResult) -> "Figure":
    from sosc_pyomo.analysis.feedback.frequency import frequency_response

    if result.analysis is not None:
        return draw(result.analysis)
    poles, dt = np.linalg.eigvals(result.controller.A).astype(complex), result.controller.dt
    corners = abs(poles if dt is None else np.log(poles[poles != 0]) / dt)
    corners = corners[corners > 0] if corners.any() else np.ones(1)
    top = 100 * corners.max() if dt is None else np.pi / dt
    frequencies = np.geomspace(min(corners.min(), top) / 100, top, 200)
    gains = np.linalg.svd(frequency_response(result.controller, frequencies), compute_uv=False)
    figure, (axes,) = new_figure()
    axes.plot(frequencies, gains)
    axes.set(
        xscale="log",
        yscale="log" if gains.any() else "linear",
        xlabel="Frequency",
        ylabel="Singular values of the controller",
    )
    return figure


@draw.register(EstimatorResult)
def _draw_estimator(result: EstimatorResult) -> "Figure":
    figure, (axes,) = new_figure()
    bars(axes, result.E.T)
    axes.set_xlabel(
        "Coefficient in the estimate"
        + (f" of {literal(str(result.E.index[0]))}" if len(result.E) == 1 else "")
    )
    return figure


@draw.register(LoopShapingResult)
def _draw_limits(result: LoopShapingResult) -> "Figure":
    figure, (axes,) = new_figure()
    table = _over_frequency(result.table, axes).replace(0.0, np.nan)
    axes.plot(table.index, table["filter"], ".-", label="on F")
    axes.plot(table.index, table["sensitivity"], ".-", label="on I - F")
    if table.notna().any(axis=None):
        axes.set_yscale("log")
    axes.set(xlabel="Frequency", ylabel="Limit for robust performance")
    axes.legend(frameon=False)
    return figure


@draw.register(ScreeningResult)
def _draw_screening(result: ScreeningResult) -> "Figure":
    if result.values.empty:
        raise NothingToPlot("No test was run, so there is nothing to plot.")
    figure, (axes,) = new_figure()
    table = result.table.iloc[:_MOST_SETS].reset_index()
    figure.set_figheight(1.8 + 0.22 * len(table))
    edge = 1.1 * min(max(table["value"][np.isfinite(table["value"])].to_numpy().max(initial=0.0), 1.0), 5.0)
    for verdict, rows in table.groupby("verdict"):
        widths = rows["value"].fillna(0).clip(upper=edge)
        bars = axes.barh(rows.index, widths, color=_COLOURS[str(verdict)], label=verdict)
        labels = [f"{row.test} {row.value:.3g}" for row in rows.itertuples()]
        axes.bar_label(bars, labels, padding=4, size=8, bbox={"facecolor": "white", "linewidth": 0, "pad": 1})
    axes.axvline(1, color="black", linewidth=0.8, zorder=0.8)
    axes.set_yticks(table.index, [literal(", ".join(names)) or "(none)" for names in table["selected"]])
    axes.set(xlabel="Peak of the deciding test", xlim=(0, 1.25 * edge), ylim=(len(table) - 0.4, -0.6))
    figure.legend(frameon=False, loc="outside upper center", ncols=3)
    return figure


@draw.register(InferentialSimulation)
def _draw_run(run: InferentialSimulation) -> "Figure":
    figure, (*panels, last) = new_figure(len(run.outputs.columns) + 1, sharex=True)
    time = run.outputs.index
    for axes, name in zip(panels, run.outputs, strict=True):
        axes.plot(time, run.outputs[name], label="output")
        axes.plot(time, run.estimates[name], "--", label="estimate")
        axes.step(time, run.setpoints[name], where="post", color="grey", linewidth=0.8, label="setpoint")
        axes.set_ylabel(literal(str(name)))
    panels[0].legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    for name in run.inputs:
        last.step(time, run.inputs[name], where="post", label=literal(str(name)))
    last.set(xlabel="Time", ylabel="Inputs")
    last.legend(frameon=False)
    return figure


def _over_frequency(table: Any, axes: Any) -> Any:
    """The rows that a logarithmic axis can show, if there are any."""
    if not (table.index > 0).any():
        return table
    axes.set_xscale("log")
    return table[table.index > 0].sort_index()
