"""The plot of a fit to a simulator's runs."""

from typing import TYPE_CHECKING

import numpy as np

from sosc_pyomo.report.plots._figure import literal, new_figure
from sosc_pyomo.results.base import draw
from sosc_pyomo.results.runs import RunsCheck, RunsFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@draw.register(RunsFit)
@draw.register(RunsCheck)
def _draw_curvature(result: RunsFit | RunsCheck) -> "Figure":
    """The runs decide little if, along the flattest direction, their scatter hides the parabola."""
    fit = result.fit
    shown = sorted({0, len(fit.curvatures) - 1})
    figure, grid = new_figure(1, len(shown))
    for axes, k in zip(grid, shown, strict=True):
        line, weights = np.linspace(fit.along[:, k].min(), fit.along[:, k].max()), abs(fit.directions[:, k])
        axes.plot(fit.along[:, k], fit.rise[:, k], "o", markersize=4, label="runs")
        axes.plot(line, fit.curvatures[k] * line**2 / 2, label="fit")
        names = ", ".join(literal(str(name)) for name in fit.Juu.index[weights > 0.3 * weights.max()][:4])
        title = "" if len(shown) == 1 else "The steepest direction" if k else "The flattest direction"
        axes.set(title=title, xlabel=f"Steps along {names}")
    grid[0].set_ylabel("Rise of the cost, less the other terms")
    grid[0].legend(frameon=False)
    return figure
