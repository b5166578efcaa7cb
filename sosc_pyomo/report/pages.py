"""Self-contained HTML pages. They hold no script and load nothing, and every name in them is escaped."""

import base64
import math
import re
from datetime import date
from functools import cache
from typing import TYPE_CHECKING, Any

import pandas as pd

from sosc_pyomo import __version__
from sosc_pyomo.errors import listing
from sosc_pyomo.report.plots._figure import image
from sosc_pyomo.results.base import NothingToPlot, Result, cell_text
from sosc_pyomo.results.controlled_variables import loss_title
from sosc_pyomo.results.feedback import NORM_TITLES
from sosc_pyomo.results.study import StudyResult

if TYPE_CHECKING:
    from jinja2 import Environment


def page(result: Result) -> str:
    if isinstance(result, StudyResult):
        template = "vertex.html" if result.recommended is None else "study.html"
        return _render(template, study=result, norm_titles=NORM_TITLES, loss_title=loss_title)
    title = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", type(result).__name__)
    return _render(
        "result.html", title=title, sections=[*result._sections(), result._verdict()], result=result
    )


def listing_page(title: str, rows: list[Any]) -> str:
    return _render("result.html", title=title, sections=[pd.DataFrame(rows)], result=None)


def _render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(version=__version__, today=date.today(), **values)


@cache
def _environment() -> "Environment":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sosc_pyomo.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"picture": _picture, "cell": cell_text, "figure": _figure, "percent": _percent}
    environment.filters |= {"listing": listing, "share": _share}
    return environment


def _picture(result: Result) -> str:
    """The plot as the address of an image, in which a browser runs nothing. Empty if there is no plot."""
    try:
        figure = result.plot()
    except NothingToPlot:
        return ""
    return "data:image/svg+xml;base64," + base64.b64encode(image(figure, "svg")).decode()


def _figure(value: float | None) -> str:
    """A number to four digits, with no exponent for everyday sizes."""
    if value is None or math.isnan(value):
        return "-"
    if value == math.inf:
        return "∞"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def _share(share: float) -> str:
    return "<0.0001\u00a0%" if abs(share) < 1e-6 else f"{float(f'{100 * share:.2g}'):g}\u00a0%"


def _percent(share: float) -> str:
    value = 100 * share
    if abs(value) < 0.095:
        return f"{value:.1g}\u00a0%"
    # Near all and near none, what matters is the little that is left.
    little = min(abs(value), abs(100 - value))
    decimals = 0 if little >= 9.95 or little < 0.005 else 1 if little >= 0.095 else 2
    return f"{value:.{decimals}f}\u00a0%"
