"""The diagram of a control structure, from its sensors on the left to its inputs on the right."""

import textwrap
from typing import TYPE_CHECKING, Any

from sosc_pyomo.report.plots._figure import literal
from sosc_pyomo.results.base import draw
from sosc_pyomo.results.control_structure import ControlStructure, Selector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Lengths are in inches, from the top left.
_LINE, _SUM, _CONTROLLER, _FIRST_SELECTOR, _SELECTOR_STEP = 0.36, 2.75, 3.9, 5.3, 1.2
_COLOURS = {
    "sensor": "#eef4fa",
    "sum": "white",
    "controller": "#d7e8d4",
    "selector": "#fde9b8",
    "input": "#e4e4e4",
}
_MOST_TERMS, _MOST_HELD = 14, 12


@draw.register(ControlStructure)
def _draw_structure(structure: ControlStructure) -> "Figure":
    from matplotlib import pyplot

    chains = {name: [each for each in structure.selectors if each.input == name] for name in structure.inputs}
    right = _FIRST_SELECTOR + _SELECTOR_STEP * max(map(len, chains.values())) + 0.25
    figure = pyplot.figure()
    sheet, top = _Sheet(figure.add_axes((0, 0, 1, 1))), 0.15
    for name, chain in chains.items():
        top = _draw_loop(sheet, structure, name, chain, top, right) + 0.3
    top = _draw_held(sheet, structure, top, right)
    width = right + 0.95
    sheet.axes.set(xlim=(0, width), ylim=(top, 0))
    sheet.axes.set_axis_off()
    figure.set_size_inches(width, top)
    return figure


def _draw_loop(
    sheet: "_Sheet", structure: ControlStructure, name: str, chain: list[Selector], top: float, right: float
) -> float:
    """One input's band. Returns where it ends."""
    digits, loop = structure._digits + 1, structure.loops.loc[name]
    terms = [
        (str(y), f"\N{MULTIPLICATION SIGN} {h:.{digits}g}")
        for y, h in structure.loop_H.loc[name].items()
        if h
    ]
    if len(terms) > _MOST_TERMS:
        terms[_MOST_TERMS - 1 :] = [(f"{len(terms) - _MOST_TERMS + 1} more", "see the table")]
    above = 1.55 if any(not each.is_clamp for each in chain) else 0.95 if chain else 0.4
    y = top + max(above, _LINE * len(terms) / 2)
    for k, (measurement, coefficient) in enumerate(terms):
        level = y + _LINE * (k - (len(terms) - 1) / 2)
        sheet.axes.plot([0.7, _SUM - 0.4, _SUM - 0.4], [level, level, y], color="0.25", linewidth=0.9)
        sheet.box(0.7, level, measurement, "sensor", width=14)
        sheet.label(1.85, level - 0.09, coefficient)
    total = sheet.box(_SUM, y, "Σ", "sum")
    sheet.arrow((_SUM - 0.4, y), total)
    last = sheet.box(
        _CONTROLLER, y, f"PI, reverse\nsetpoint\n{loop['setpoint']:.{digits + 2}g}", "controller"
    )
    sheet.arrow(total, last)
    for k, selector in enumerate(chain):
        x = _FIRST_SELECTOR + _SELECTOR_STEP * k
        block = sheet.box(x, y, selector.kind.upper(), "selector")
        sheet.arrow(last, block)
        sheet.label(
            x, y + 0.32, "\n".join(textwrap.wrap(literal(selector.limit), 17, max_lines=2, placeholder="…"))
        )
        if selector.is_clamp:
            source = sheet.box(x, y - 0.65, f"{selector.setpoint:.6g}", "sum")
        else:
            action = "reverse" if selector.gain > 0 else "direct"
            source = sheet.box(x, y - 0.7, f"PI, {action}\nsetpoint\n{selector.setpoint:.6g}", "controller")
            sheet.arrow(sheet.box(x, y - 1.38, selector.sensor, "sensor", width=14), source)
        sheet.arrow(source, block)
        last = block
    sheet.arrow(last, sheet.box(right + 0.2, y, name, "input", width=14))
    return y + max(0.5, _LINE * len(terms) / 2)


def _draw_held(sheet: "_Sheet", structure: ControlStructure, top: float, right: float) -> float:
    for name, limit in structure.held_limits.head(_MOST_HELD).iterrows():
        y, top = top + 0.25, top + 0.58
        controller = sheet.box(_CONTROLLER, y, f"always held at\n{limit['setpoint']:.6g}", "controller")
        sheet.arrow(sheet.box(0.7, y, limit["sensor"], "sensor", width=14), controller)
        sheet.label(2.3, y - 0.1, textwrap.shorten(literal(str(name)), 30, placeholder="…"))
        sheet.arrow(
            controller, sheet.box(right + 0.2, y, limit["handle"] or "its own handle", "input", width=14)
        )
    if (rest := len(structure.held) - _MOST_HELD) > 0:
        sheet.label(_CONTROLLER, top := top + 0.15, f"and {rest} more limits that are always held")
    return top + 0.1


class _Sheet:
    def __init__(self, axes: Any) -> None:
        self.axes = axes

    def box(self, x: float, y: float, text: str, kind: str, width: int | None = None) -> Any:
        """A name of over twice the `width` keeps its end, which tells it from its neighbours."""
        if width is not None:
            name = text if len(text) <= 2 * width else "…" + text[1 - 2 * width :]
            text = "\n".join(literal(name[start : start + width]) for start in range(0, len(name), width))
        shape = {"boxstyle": "round,pad=0.35" if kind == "sensor" else "square,pad=0.4", "linewidth": 0.9}
        frame = {**shape, "facecolor": _COLOURS[kind], "edgecolor": "0.25"}
        return self.axes.text(x, y, text, ha="center", va="center", fontsize=8.5, bbox=frame, zorder=3)

    def label(self, x: float, y: float, text: str) -> None:
        self.axes.text(x, y, text, ha="center", va="center", fontsize=8, color="0.25")

    def arrow(self, start: Any, end: Any) -> None:
        """From a box or a point to a box."""
        from_box = None if isinstance(start, tuple) else start.get_bbox_patch()
        style = {"arrowstyle": "-|>", "color": "0.25", "linewidth": 0.9, "shrinkA": 0, "shrinkB": 0}
        origin = start if from_box is None else start.get_position()
        ends = {"patchA": from_box, "patchB": end.get_bbox_patch()}
        self.axes.annotate("", end.get_position(), origin, arrowprops=style | ends, zorder=4)
