"""Plots of polynomial invariants: the regions in which they hold, and the measurements that they need."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from sosc_pyomo.report.plots._figure import bars, literal, new_figure
from sosc_pyomo.results.base import draw
from sosc_pyomo.results.invariants import Invariant, InvariantsResult, SingularArcResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@draw.register(InvariantsResult)
def _draw_optima(result: InvariantsResult) -> "Figure":
    """The optima at which the invariants were checked, over the first two disturbances."""
    named = {
        f"c{number} ({name})": invariant
        for name, region in result.regions.items()
        for number, invariant in enumerate(region.invariants or (), 1)
    }
    figure, (axes, *others) = new_figure(1, 1 + bool(named))
    columns = [*result.disturbances, "objective", "objective"][:2]
    for name, region in result.regions.items():
        axes.plot(*(region.optima[column] for column in columns), "o", markersize=5, label=literal(name))
    for number, boundary in enumerate(result.boundaries):
        place = [boundary.disturbances[name] for name in result.disturbances[:2]]
        style = {"color": "0.3", "label": "boundary" if number == 0 else None}
        if len(place) == 1:
            axes.axvline(*place, linestyle=":", **style)
        else:
            axes.plot(*place, "x", **style)
    x, y = ("Optimal objective" if column == "objective" else literal(column) for column in columns)
    axes.set(xlabel=x, ylabel=y)
    axes.legend(title="Active constraints", fontsize="small")
    for degrees in others:
        _draw_degrees(degrees, named)
    return figure


@draw.register(SingularArcResult)
def _draw_arc(result: SingularArcResult) -> "Figure":
    figure, (axes,) = new_figure()
    _draw_degrees(axes, {f"c{number}": invariant for number, invariant in enumerate(result.invariants, 1)})
    return figure


def _draw_degrees(axes: Any, invariants: dict[str, Invariant]) -> None:
    bars(axes, pd.DataFrame({name: invariant.degrees for name, invariant in invariants.items()}).fillna(0))
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set_xlabel("Highest power in the invariant")
