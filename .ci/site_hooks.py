"""What turns the manual's plain Markdown into the site: references, mathematics and links out of docs/."""

import inspect
import re
from functools import reduce

from latex2mathml.converter import convert

import sosc_pyomo as sp


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("reference/"):
        return re.sub(r"^- `([\w.]+)`.*$", _reference, markdown, flags=re.M)
    # Browsers typeset MathML themselves, so no script or font has to be fetched.
    markdown = re.sub(r"^\$\$\n(.*?)\n\$\$$", _mathematics, markdown, flags=re.M | re.S)
    return re.sub(r"\[([^\]]+)\]\(\.\./([^)]+)\)", _path_in_the_repository, markdown)


def _reference(match):
    found = inspect.unwrap(reduce(getattr, match[1].split("."), sp))
    # These two are read from their own folders, which in a checkout stand beside the package.
    module = re.sub(r"^sosc_pyomo\.(?=formulations|casestudies)", "", found.__module__)
    # Nobody constructs a result, so its signature would only be noise.
    is_result = inspect.isclass(found) and issubclass(found, sp.Result)
    options = f"heading: {match[1]}\n      merge_init_into_class: {not is_result}"
    return f"::: {module}.{found.__name__}\n    options:\n      {options}\n"


def _mathematics(match):
    return f'<div style="font-size: 1.2em">{convert(match[1], display="block")}</div>'


def _path_in_the_repository(match):
    return match[1] if match[2].endswith(match[1].strip("`")) else f"{match[1]} (`{match[2]}`)"
