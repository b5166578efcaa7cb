"""Plots of the nonlinear plant: its optimum and the regions of that, and a design's losses and responses."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sosc_pyomo.report.plots._figure import bars, comparable, literal, new_figure
from sosc_pyomo.results.base import draw
from sosc_pyomo.results.loop_simulation import LoopSimulation
from sosc_pyomo.results.operating_point import OperatingPoint
from sosc_pyomo.results.regions import NO_REGION, RegionMap
from sosc_pyomo.results.validation import RefinementResult, ValidationResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_OUTPUTS = 6


@draw.register(OperatingPoint)
def _draw_optimum(result: OperatingPoint) -> "Figure":
    """What each active constraint costs, and how clearly each measurement shows a move of the inputs."""
    from sosc_pyomo.analysis.singular_value import measurement_span

    panels = {}
    if len(result.active):
        panels["Price of the active constraint, per unit"] = result.active.to_frame()
    if (p := result.plant) is not None:
        span = measurement_span(p)
        gains = abs(p.Gy) / np.sqrt(p.Juu.diagonal()) / np.where(span > 0, span, np.nan)[:, None]
        title = "Scaled gain: over the optimal variation and the noise"
        panels[title] = pd.DataFrame(gains, list(p.measurements), list(p.inputs)).dropna()
    figure, grid = new_figure(1, len(panels) or 1)
    for axes, (title, table) in zip(grid, panels.items(), strict=False):
        bars(axes, table)
        axes.set_xlabel(title)
    return figure


@draw.register(ValidationResult)
def _draw_validation(result: ValidationResult) -> "Figure":
    figure, (against, spread) = new_figure(1, 2)
    for number, (name, outcomes) in enumerate(result.scenarios.groupby("design", sort=False)):
        colour, failed = f"C{number}", result.table["failed"][str(name)]
        for outcome, marker in (("solved", "."), ("violation", "x")):
            points = outcomes[outcomes["outcome"] == outcome]
            against.plot(points["local"], points["loss"], marker, color=colour, alpha=0.5, markersize=4)
        # Failures stay in the denominator, so a design that fails does not reach 100 %.
        losses = np.sort(outcomes["loss"].dropna())
        share = 100 * np.arange(1, len(losses) + 1) / len(outcomes)
        label = literal(str(name)) + (f" ({failed} failed)" if failed else "")
        spread.step(losses, share, where="post", color=colour, label=label)
    top = result.scenarios["local"].max()
    against.plot([0, top], [0, top], "--", color="grey", label="as predicted")
    if len(result.violations):
        against.plot([], [], "x", color="grey", label="a limit is violated")
    everything = result.scenarios["loss"].dropna()
    reach = 3 * max(top, everything.abs().quantile(0.95))
    if beyond := int((everything.abs() > reach).sum()):
        ends = max(everything.min(), -reach) - 0.02 * reach, reach
        against.set(ylim=ends, title=f"{beyond} beyond the axis; the largest loss is {everything.max():.3g}")
        spread.set_xlim(ends)
    against.set(xlabel="Local prediction", ylabel="Loss on the nonlinear plant")
    spread.set(xlabel="Loss on the nonlinear plant", ylabel="Scenarios with no more loss (%)", ylim=(0, 102))
    against.legend(frameon=False, loc="upper left")
    spread.legend(frameon=False, loc="lower right")
    return figure


@draw.register(RefinementResult)
def _draw_refinement(result: RefinementResult) -> "Figure":
    return draw(result.validation)


@draw.register(RegionMap)
def _draw_regions(result: RegionMap) -> "Figure":
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch

    figure, (axes,) = new_figure()
    grid, names = result.grid, [literal(name) for name in result.nominal]
    colours = {k: to_rgba("0.5" if k == NO_REGION else f"C{k}", 0.45) for k in result.table.index}
    if result.boundaries is None:
        regions = grid["region"].unstack(0)
        cells = [[colours[region] for region in row] for row in regions.to_numpy()]
        axes.pcolormesh(regions.columns, regions.index, np.array(cells), shading="nearest")
        (mark,) = axes.plot(*result.nominal.values(), "k+", markersize=10, label="nominal")
        axes.set(xlabel=names[0], ylabel=names[1])
    else:
        edges = [grid.index[0], *result.boundaries["at"], grid.index[-1]]
        for k, region in enumerate([grid["region"].iloc[0], *result.boundaries["above"]]):
            axes.axvspan(edges[k], edges[k + 1], color=colours.setdefault(region, to_rgba("0.5", 0.45)), lw=0)
        axes.plot(grid.index, grid["objective"], "k.-")
        mark = axes.axvline(*result.nominal.values(), color="k", linestyle=":", label="nominal")
        axes.set(xlabel=names[0], ylabel="Optimal objective", xlim=(edges[0], edges[-1]))
    axes.grid(False)
    keys = [Patch(color=colour, label=literal(result.describe(k))) for k, colour in colours.items()]
    figure.set_figheight(figure.get_figheight() + 0.22 * len(keys))
    figure.legend(handles=[*keys, mark], frameon=False, loc="outside lower center")
    return figure


@draw.register(LoopSimulation)
def _draw_simulation(result: LoopSimulation) -> "Figure":
    steps = list(result.table.index)
    largest = result.outputs.std().nlargest(_MOST_OUTPUTS).index
    outputs = result.outputs[[name for name in result.outputs if name in largest]]
    groups: dict[str, Any] = {
        "Change in the outputs": outputs - outputs.groupby("step").transform("first"),
        "Setpoint - c": result.errors,
        "Inputs": result.inputs,
    }
    panels = [(title, table[names]) for title, table in groups.items() for names in comparable(table)]
    figure, grid = new_figure(len(panels) + (result.in_charge is not None), len(steps), sharex=True)
    if result.in_charge is not None:
        for axes, step in zip(grid[-len(steps) :], steps, strict=True):
            _draw_in_charge(axes, result.in_charge, step)
    for row, (title, signals) in enumerate(panels):
        for column, step in enumerate(steps):
            axes = grid[row * len(steps) + column]
            for name, signal in signals.xs(step).items():
                axes.plot(signal.index, signal, label=literal(name))
            if row == 0:
                axes.set_title(f"{literal(step)}: {result.table['outcome'][step]}")
            if column == 0:
                axes.set_ylabel(title)
                axes.legend(frameon=False)
    for axes in grid[-len(steps) :]:
        axes.set_xlabel("Time")
    return figure


def _draw_in_charge(axes: Any, in_charge: pd.DataFrame, step: str) -> None:
    """A band for each input, with a stretch for each controller that has it in turn."""
    limits = [name for name in pd.unique(in_charge.to_numpy().ravel()) if name not in in_charge.columns]
    run = in_charge.xs(step)
    times, brief = run.index.to_numpy(), {}
    for level, (name, controllers) in enumerate(run.items()):
        starts = np.flatnonzero(controllers != controllers.shift())
        for start, end in zip(starts, [*starts[1:], len(times) - 1], strict=True):
            who, length = controllers.iloc[start], times[end] - times[start]
            colour = "0.85" if who == name else f"C{limits.index(who) + 1}"
            bar = axes.barh(level, length, 0.6, times[start], color=colour, alpha=0.6)
            if length > 0.12 * times[-1]:
                text = "its own loop" if who == name else literal(who)
                axes.text(times[start] + length / 2, level, text, ha="center", va="center", fontsize="small")
            elif who != name:
                brief[literal(who)] = bar
    if brief:
        axes.legend(brief.values(), brief, loc="center right", fontsize="small")
    axes.set_yticks(range(run.shape[1]), [literal(str(name)) for name in run.columns])
    axes.set(ylim=(run.shape[1] - 0.5, -0.5), ylabel="In charge")
