"""Every example in the README and the manual is run.

The `python` blocks of a page run in order as one program. A `console` block holds `$ sosc ...` commands,
and each line shown below a command must occur in its output, apart from lines with a time in them.
"""

import doctest
import inspect
import json
import re
import runpy
import shlex
import sys

import pytest

import sosc_pyomo as sp
from sosc_pyomo.casestudies import _catalogue
from sosc_pyomo.cli import app
from sosc_pyomo.formulations import _registry
from sosc_pyomo.solvers import choice
from tests.support import ROOT, sosc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
NAMES = {name: found for name in sp.__all__ if not inspect.ismodule(found := getattr(sp, name))}


@pytest.fixture
def solver_names_restored(monkeypatch):
    monkeypatch.setattr(_registry, "_registry", dict(_registry._registry))
    monkeypatch.setattr(_catalogue, "_cases", dict(_catalogue._cases))
    yield
    sp.use_for_idaes(False)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.name == "flowsheets.md")) for page in PAGES],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch, solver_names_restored):
    if page.name == "flowsheets.md":
        pytest.importorskip("idaes")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(choice, "_registry", dict(choice._registry))
    names = {"__name__": "__main__"}
    for language, title, text in re.findall(
        r"^```(\w+) ?(.*?)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    ):
        if file := re.fullmatch(r'title="(.+)"', title):
            (tmp_path / file[1]).write_text(text, "utf-8")
            assert (ROOT / "examples" / file[1]).read_text("utf-8") == text
            # Another page may have imported a file of the same name.
            sys.modules.pop(file[1].removesuffix(".py"), None)
        elif language == "python":
            exec(compile(text, str(page), "exec"), names)
        elif language == "console":
            for session in re.split(r"^\$ ", text, flags=re.M)[1:]:
                command, *shown = session.splitlines()
                program, *arguments = shlex.split(command, comments=True)
                result = sosc(*arguments)
                assert (program, result.exit_code) == ("sosc", 0), result.stderr
                for line in shown:
                    assert line in result.stdout or re.search(r"\d s$|\.\.\.", line), command


@pytest.mark.parametrize("name", [name for name in sp.__all__ if ">>>" in (getattr(sp, name).__doc__ or "")])
def test_docstring_examples_run(name, tmp_path, monkeypatch, solver_names_restored):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(sp, name).__doc__, {}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize(
    "function",
    [
        sp.formulations.selection.big_m,
        sp.formulations.selection.several_modes,
        sp.formulations.structured.relaxation,
        sp.BackoffPlant.from_dynamic,
        sp.casestudies.case,
    ],
)
def test_other_docstring_examples_run(function, solver_names_restored):
    example = doctest.DocTestParser().get_doctest(
        function.__doc__, {function.__name__: function}, "", None, None
    )
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, found in NAMES.items()
        if not (inspect.isclass(found) and issubclass(found, sp.Result | Exception))
    ],
)
def test_every_argument_is_documented(name):
    text, signature = inspect.getdoc(NAMES[name]), inspect.signature(NAMES[name])
    section = re.search(r"^Parameters\n-+\n(.*?)\n\n\w+\n---", text, re.M | re.S)
    headings = re.findall(r"^\S.*", section[1], re.M) if section else []
    assert set(re.findall(r"\w+", " ".join(headings))) == set(signature.parameters)
    assert ">>>" in text
    assert (
        inspect.isclass(NAMES[name])
        or signature.return_annotation in (None, "None")
        or "Returns\n---" in text
    )
    assert "numpy._typing" not in str(signature)


@pytest.fixture
def among_the_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.delitem(sys.modules, "reactor", raising=False)


def test_the_notebook_runs(among_the_examples):
    names = {}
    for cell in json.loads((ROOT / "examples/reactor.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["run"].table["outcome"].tolist() == ["settled"]


def test_the_first_picture_shows_what_its_page_says(among_the_examples):
    panels = runpy.run_path(str(ROOT / "examples/why_it_pays.py"))["figure"](points=2).axes
    by_catalyst, by_feed = ([max(line.get_ydata()) for line in axes.lines] for axes in panels)
    assert 5 * max(by_catalyst[2], by_feed[2]) < min(by_catalyst[0], by_feed[1])
    assert by_catalyst[1] < by_catalyst[0] / 100


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.S)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.+)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], (
                file
            )


def test_the_manual_has_every_page_command_and_public_name_and_no_other():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text("utf-8")] == []
    assert [
        command.name
        for command in app.registered_commands
        if f"`{command.name}`" not in manual and f"sosc {command.name}" not in manual
    ] == []
    assert [name for name in NAMES if f"- `{name}`" not in REFERENCE] == []
    assert set(re.findall(r"\bsp\.(\w+)", manual)) <= set(sp.__all__)
