"""Plots of a back-off: its confidence ellipses in the constraint box, a simulated run, and MPC weights."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.report.plots._figure import literal, new_figure
from sosc_pyomo.results.backoff import BackoffResult, BackoffSimulation, MPCWeightsResult
from sosc_pyomo.results.base import draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_OUTPUTS = 10


@draw.register(BackoffResult)
def _draw_ellipses(result: BackoffResult) -> "Figure":
    """The output that is pushed off its bound, against each of the others."""
    lead, *others = _tightest_first(result)
    others = sorted(others) or [lead]
    columns = 1 if len(others) == 1 else 2 if len(others) <= 6 else 3
    figure, grid = new_figure(-(-len(others) // columns), columns)
    for axes in grid[len(others) :]:
        axes.remove()
    for axes, other in zip(grid, others, strict=False):
        _draw_pair(axes, result, [lead, other])
    figure.legend(
        *grid[0].get_legend_handles_labels(),
        frameon=False,
        loc="outside upper center",
        ncols=2 * min(columns, 2),
    )
    return figure


def _tightest_first(result: BackoffResult) -> list[int]:
    p, reach = result.plant, (result.alpha * result.std).to_numpy()
    room = np.minimum(p.z_nominal - p.z_min, p.z_max - p.z_nominal)
    share = np.divide(room, reach, out=np.full(len(room), np.inf), where=reach > 0)
    return [int(i) for i in np.lexsort((share, result.margin > 0))[:_MOST_OUTPUTS]]


def _draw_pair(axes: Any, result: BackoffResult, pair: list[int]) -> None:
    p, point, alpha = result.plant, result.point.to_numpy()[pair], result.alpha.to_numpy()[pair]
    Sigma = result.covariance.to_numpy()[np.ix_(pair, pair)]
    std = np.sqrt(abs(np.diag(Sigma)))
    phase = np.arccos(np.clip(Sigma[0, 1] / std.prod(), -1, 1)) if std.all() else 0.0
    angle = np.linspace(0, 2 * np.pi, 361)
    ellipse = point + alpha * std * np.column_stack([np.cos(angle), np.cos(angle + phase)])

    shown = np.vstack([ellipse, p.z_nominal[pair]])
    low, high = shown.min(axis=0), shown.max(axis=0)
    lower, upper, span = p.z_min[pair], p.z_max[pair], high - low
    is_flat = span <= 1e-6 * np.maximum(abs(point), TINY)
    width = np.where(np.isfinite(upper - lower) & (upper > lower), upper - lower, np.maximum(abs(point), 1))
    span = np.where(is_flat, width / 4, span)
    # A far bound would shrink the ellipse to a dot, so the view is cut there.
    low = np.where(low - lower < 4 * span, np.minimum(lower, low), low - span / 2)
    high = np.where(upper - high < 4 * span, np.maximum(upper, high), high + span / 2)
    pad = 0.08 * np.maximum(high - low, span)
    (left, bottom), (right, top) = np.maximum(lower, low - 2 * pad), np.minimum(upper, high + 2 * pad)

    box = [left, right, right, left], [bottom, bottom, top, top]
    axes.fill(*box, facecolor="0.95", edgecolor="0.3", zorder=0, label="bounds")
    axes.fill(*ellipse.T, facecolor=("C0", 0.2), edgecolor="C0", label="confidence ellipse")
    axes.plot(*p.z_nominal[pair], "*", color="C3", markersize=11, label="nominal optimum")
    axes.plot(*point, "o", color="C0", label="backed-off point")
    axes.set(xlim=(low[0] - pad[0], high[0] + pad[0]), ylim=(low[1] - pad[1], high[1] + pad[1]))
    axes.set(xlabel=literal(p.outputs[pair[0]]), ylabel=literal(p.outputs[pair[1]]))
    axes.ticklabel_format(useOffset=False)


@draw.register(BackoffSimulation)
def _draw_run(result: BackoffSimulation) -> "Figure":
    p, shown = result.design.plant, sorted(_tightest_first(result.design))
    figure, grid = new_figure(len(shown), sharex=True)
    figure.set_size_inches(8, 1 + 1.5 * len(shown))
    for axes, i in zip(grid, shown, strict=True):
        z = result.z.iloc[:, i]
        axes.plot(z.index, z, linewidth=0.6)
        for bound in (p.z_min[i], p.z_max[i]):
            if np.isfinite(bound) and abs(z - bound).min() <= max(2 * np.ptp(z), 1e-6 * abs(bound)):
                axes.axhline(bound, color="C3", linestyle="--", linewidth=1)
        if np.ptp(z) <= 1e-5 * abs(z.mean()):
            axes.set_ylim(sorted([0.99 * z.mean(), 1.01 * z.mean()]) if z.mean() else (-1, 1))
        axes.set_ylabel(literal(p.outputs[i]))
        axes.ticklabel_format(axis="y", useOffset=False)
    grid[0].set_title(f"Controller: {result.controller}; the dashed lines are bounds", fontsize="medium")
    grid[-1].set_xlabel("Time")
    return figure


@draw.register(MPCWeightsResult)
def _draw_weights(result: MPCWeightsResult) -> "Figure":
    """The entries differ by their units, so the diagonal is shown apart from the couplings."""
    figure, (sizes, couplings) = new_figure(1, 2)
    weight = np.block(
        [[result.Q.to_numpy(), result.M.to_numpy()], [result.M.to_numpy().T, result.R.to_numpy()]]
    )
    names, diagonal = [literal(name) for name in (*result.Q.index, *result.R.index)], weight.diagonal()
    places = np.arange(len(names))
    sizes.plot(diagonal[: len(result.Q)], places[: len(result.Q)], "o", label="state, in Q")
    sizes.plot(diagonal[len(result.Q) :], places[len(result.Q) :], "s", label="input, in R")
    sizes.set_yticks(places, names)
    sizes.set(xscale="log", xlabel="Weight on the diagonal", ylim=(len(names) - 0.5, -0.5))
    sizes.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    picture = couplings.imshow(weight / np.sqrt(np.outer(diagonal, diagonal)), cmap="RdBu_r", vmin=-1, vmax=1)
    couplings.set_xticks(places, names, rotation=90)
    couplings.set_yticks(places, names)
    couplings.grid(False)
    figure.colorbar(picture, ax=couplings, label="Weight, scaled to a unit diagonal")
    return figure
