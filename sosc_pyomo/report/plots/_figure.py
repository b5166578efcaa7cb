"""The look that all plots share. matplotlib is imported only when something is drawn."""

import io
import warnings
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MOST_BARS = 20
_MOST_PANELS = 3


def new_figure(rows: int = 1, columns: int = 1, *, sharex: bool = False) -> tuple["Figure", list[Any]]:
    """A figure and its axes, row by row."""
    from matplotlib import pyplot

    size = (2.4 + 4.4 * columns, 1.6 + 2.4 * rows)
    figure, grid = pyplot.subplots(
        rows, columns, figsize=size, sharex=sharex, squeeze=False, layout="constrained"
    )
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    return figure, list(grid.flat)


def bars(axes: Any, table: "pd.DataFrame") -> None:
    """A group of bars for each row, and a colour for each column. Of many rows, the largest are shown."""
    shown = table[table.abs().max(axis=1).rank(ascending=False, method="first") <= MOST_BARS]
    height = 0.8 / len(table.columns)
    for k, (name, values) in enumerate(shown.items()):
        places = [row - 0.4 + (k + 0.5) * height for row in range(len(shown))]
        drawn = axes.barh(places, values, height, label=literal(str(name)))
        if len(table.columns) == 1:
            axes.bar_label(drawn, fmt="%.4g", padding=3)
            axes.margins(x=0.25)
    axes.locator_params(axis="x", nbins=5)
    axes.set_yticks(range(len(shown)), [literal(str(name)) for name in shown.index])
    axes.invert_yaxis()
    if len(shown) < len(table):
        axes.set_title(f"The largest {len(shown)} of {len(table)}", fontsize="medium")
    if len(table.columns) > 1:
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def comparable(signals: "pd.DataFrame") -> list[list[Any]]:
    """The columns, in groups that can share an axis: on it, each one's movement still shows."""
    low, high = signals.min(), signals.max()
    moves = high - low
    groups: list[list[Any]] = []
    for name in moves.sort_values(ascending=False, kind="stable").index:
        fitting = (g for g in groups if moves[name] >= (high[[*g, name]].max() - low[[*g, name]].min()) / 20)
        group = next(fitting, None)
        if group is None and groups and (len(groups) == _MOST_PANELS or not moves[name] > 1e-9 * moves.max()):
            group = groups[-1]
        if group is None:
            groups.append(group := [])
        group.append(name)
    place = list(signals).index
    return sorted((sorted(group, key=place) for group in groups), key=lambda group: place(group[0]))


def image(figure: "Figure", file_format: str) -> bytes:
    """The figure as a file's bytes, after which it is closed."""
    from matplotlib import pyplot, rc_context

    data = io.BytesIO()
    try:
        # In an SVG the viewer sets the text, so tags in any script show, whatever matplotlib's font lacks.
        with rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
            if file_format == "svg":
                warnings.filterwarnings("ignore", "Glyph")
            figure.savefig(data, format=file_format, dpi=150)
    finally:
        pyplot.close(figure)
    return data.getvalue()


def literal(text: str) -> str:
    """A name as it is. matplotlib reads dollar signs as mathematics, and an SVG cannot hold control codes."""
    return "".join(letter if letter.isprintable() else " " for letter in text).replace("$", r"\$")
