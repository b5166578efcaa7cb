"""Plots of dynamics: step responses, relative gains, poles and zeros, and the front of loss and norm."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sosc_pyomo._tolerances import AT_ORIGIN
from sosc_pyomo.report.plots._figure import comparable, literal, new_figure
from sosc_pyomo.results.base import draw
from sosc_pyomo.results.feedback import NORM_TITLES, LoopResult
from sosc_pyomo.results.feedback_analysis import PoleZeroResult, ResponseResult, RgaResult
from sosc_pyomo.results.feedback_pi import FrontResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STEPS = 4
_GROUPS = {"outputs": "Outputs", "controlled": "Controlled variables", "inputs": "Inputs"}


@draw.register(LoopResult)
def _draw_design(result: LoopResult) -> "Figure":
    from sosc_pyomo.analysis.feedback.response import step_response

    return step_response(result).plot()


@draw.register(ResponseResult)
def _draw_steps(result: ResponseResult) -> "Figure":
    largest = set(result.peaks.loc["outputs"].max().nlargest(_MOST_STEPS).index)
    steps = {name: table for name, table in result.responses.items() if name in largest}
    whole = pd.concat(steps.values())
    groups = [(group, names) for group in result.peaks.index.unique(0) for names in comparable(whole[group])]
    figure, grid = new_figure(len(groups), len(steps), sharex=True)
    for row, (group, names) in enumerate(groups):
        line = grid[row * len(steps) : (row + 1) * len(steps)]
        for axes, (name, table) in zip(line, steps.items(), strict=True):
            for signal, values in table[group][names].items():
                style = "default" if result.dt is None else "steps-post"
                axes.plot(table.index, values, label=literal(str(signal)), drawstyle=style)
            axes.set_title(f"Step in {literal(name)}" if row == 0 else "")
            axes.set_xlabel("Time" if row == len(groups) - 1 else "")
        line[0].set_ylabel(_GROUPS[group])
        line[-1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    if len(steps) < len(result.responses):
        figure.suptitle(f"The {len(steps)} of {len(result.responses)} steps that move the outputs most")
    return figure


@draw.register(RgaResult)
def _draw_rga(result: RgaResult) -> "Figure":
    figure, (elements, number) = new_figure(2, sharex=True)
    for row, column in np.ndindex(result.rga.shape[1:]):
        style = {"label": f"c{row + 1}, {literal(result.inputs[column])}"} if row == column else {}
        if row != column:
            style = {
                "color": "grey",
                "linestyle": ":",
                "label": ("off the diagonal" if (row, column) == (0, 1) else ""),
            }
        elements.loglog(result.frequencies, abs(result.rga[:, row, column]), **style)
    elements.legend(frameon=False)
    elements.set_ylabel("|RGA element|")
    number.semilogx(result.frequencies, result.number)
    number.set(xlabel="Frequency (radians per unit of time)", ylabel="RGA number", ylim=(0, None))
    return figure


@draw.register(PoleZeroResult)
def _draw_roots(result: PoleZeroResult) -> "Figure":
    figure, (axes,) = new_figure()
    axes.plot(result.poles.real, result.poles.imag, "x", label="poles")
    axes.plot(result.zeros.real, result.zeros.imag, "o", markerfacecolor="none", label="zeros")
    if result.dt is None:
        sizes = abs(np.append(result.poles, result.zeros))
        axes.axvline(0, color="grey", linewidth=1)
        if sizes.max() > 100 * (smallest := sizes[sizes > AT_ORIGIN * sizes.max()].min(initial=np.inf)):
            axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(smallest)))
    else:
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
        axes.plot(circle.real, circle.imag, color="grey", linewidth=1)
        axes.set_aspect("equal", "datalim")
    axes.set(xlabel="Real part", ylabel="Imaginary part")
    axes.legend(frameon=False)
    return figure


@draw.register(FrontResult)
def _draw_front(result: FrontResult) -> "Figure":
    figure, (axes,) = new_figure()
    table = result.table
    axes.plot(table["loss"], table["norm"], "o-", markersize=4)
    for number, (loss, norm) in enumerate(zip(table["loss"], table["norm"], strict=True)):
        axes.annotate(str(number), (loss, norm), xytext=(4, 4), textcoords="offset points")
    axes.set(xlabel="Average loss", ylabel=NORM_TITLES[result.results[0].kind])
    return figure
