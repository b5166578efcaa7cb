"""Every example in the README and the manual is run.

The `python` blocks of a page run in order as one program. A `console` block holds `$ sosc ...` commands,
and what is shown below a command must be whole lines of its output, with "..." for whatever is left out.
"""

import doctest
import inspect
import json
import pkgutil
import re
import runpy
import shlex
import sys
from importlib import import_module

import pytest
from matplotlib import pyplot

import sosc_pyomo as sp
from sosc_pyomo.casestudies import _catalogue
from sosc_pyomo.cli import app
from sosc_pyomo.formulations import _registry
from sosc_pyomo.solvers import choice
from tests.support import ROOT, sosc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))


def public_names():
    """Each public function and class, under the shortest name that `sp.` reaches it by."""
    families = [module.name for module in pkgutil.iter_modules(sp.formulations.__path__) if module.ispkg]
    found = {}
    for prefix in (
        "",
        "casestudies.",
        "modeling.",
        "solvers.",
        *(f"formulations.{name}." for name in families),
    ):
        module = import_module(f"sosc_pyomo.{prefix}".rstrip("."))
        for name in module.__all__:
            if callable(thing := getattr(module, name)) and thing not in found.values():
                found[prefix + name] = thing
    return found


NAMES = public_names()


def is_subclass(thing, base):
    return inspect.isclass(thing) and issubclass(thing, base)


def is_same_line(line, shown):
    """A number's sixth digit may differ from one processor to another."""
    ours, theirs = (re.split(r"(\d+\.\d+)", " ".join(text.split())) for text in (line, shown))
    return ours[::2] == theirs[::2] and all(
        float(a) == pytest.approx(float(b), rel=2e-5) for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )


def is_shown_as(output, shown):
    lines = [line for line in output.splitlines() if line.strip()]
    places = {0}
    for line in filter(str.strip, shown):
        if line == "...":
            places = set(range(min(places, default=len(lines) + 1), len(lines) + 1))
        else:
            places = {k + 1 for k in places if k < len(lines) and is_same_line(lines[k], line)}
    # The status line has a time in it, so it and the notes after it are never shown.
    return not shown or any(k == len(lines) or lines[k].startswith("Status:") for k in places)


def test_output_must_be_shown_whole():
    output = "at  below\n\n4.89465  1\nStatus: optimal"
    assert is_shown_as(output, ["at below", "4.89466 1"])
    assert is_shown_as(output, ["...", "4.89465 1"])
    for shown in (["4.89465  1"], ["at  below"], ["at", "..."], ["...", "4.9 1"], ["...", "other", "..."]):
        assert not is_shown_as(output, shown)


@pytest.fixture
def solver_names_restored(monkeypatch):
    monkeypatch.setattr(_registry, "_registry", dict(_registry._registry))
    monkeypatch.setattr(_catalogue, "_cases", dict(_catalogue._cases))
    monkeypatch.setattr(choice, "_registry", dict(choice._registry))
    yield
    sp.use_for_idaes(False)
    pyplot.close("all")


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
                assert is_shown_as(result.stdout, shown), f"{command}\n{result.stdout}"


@pytest.mark.parametrize("name", [name for name, found in NAMES.items() if ">>>" in found.__doc__])
def test_docstring_examples_run(name, tmp_path, monkeypatch, solver_names_restored):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(NAMES[name].__doc__, {}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


def listed(thing, section):
    """The names that head an entry in one section of a docstring."""
    found = re.search(rf"^{section}\n-+\n(.*?)(\n\n\w+\n---|\Z)", inspect.getdoc(thing), re.M | re.S)
    return set(re.findall(r"\w+", " ".join(re.findall(r"^\S.*", found[1], re.M)))) if found else set()


def arguments(thing):
    if is_subclass(thing, Exception) or thing in (sp.modeling.Formulation, sp.modeling.Refinable):
        return set()
    return {name for name in inspect.signature(thing).parameters if name != "self" and name[0] != "_"}


@pytest.mark.parametrize("name", [name for name, found in NAMES.items() if not is_subclass(found, sp.Result)])
def test_every_argument_is_documented(name):
    thing = NAMES[name]
    assert listed(thing, "Parameters") == arguments(thing)
    if not is_subclass(thing, Exception):
        assert ">>>" in thing.__doc__
        assert "numpy._typing" not in str(inspect.signature(thing))
    if not inspect.isclass(thing) and inspect.signature(thing).return_annotation not in (None, "None"):
        assert "Returns\n" in inspect.getdoc(thing)


@pytest.mark.parametrize("name", [name for name, found in NAMES.items() if inspect.isclass(found)])
def test_every_method_and_attribute_is_documented(name):
    cls = NAMES[name]
    ours = [base for base in cls.__mro__ if base.__module__.startswith("sosc_pyomo")]
    for member in {member for base in ours for member in vars(base) if member[0] != "_"}:
        found = getattr(cls, member)
        if inspect.isfunction(found) or inspect.ismethod(found) or isinstance(found, property):
            assert inspect.getdoc(found), member
        if inspect.isfunction(found) or inspect.ismethod(found):
            assert listed(found, "Parameters") == arguments(found), member
    if issubclass(cls, sp.Result):
        fields = {field for field in cls.__dataclass_fields__ if field[0] != "_"}
        assert fields == set().union(*(listed(base, "Attributes") for base in ours))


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


def summary(name):
    """The first sentence of a docstring."""
    first = " ".join(inspect.getdoc(NAMES[name]).split("\n\n")[0].split())
    return first.split(". ")[0].rstrip(".") + "."


def test_the_manual_has_every_page_command_and_public_name_and_no_other():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text("utf-8")] == []
    assert [
        command.name
        for command in app.registered_commands
        if f"`{command.name}`" not in manual and f"sosc {command.name}" not in manual
    ] == []
    assert set(re.findall(r"^- .*", REFERENCE, re.M)) == {f"- `{name}`: {summary(name)}" for name in NAMES}
    assert set(re.findall(r"\bsp\.(\w+)", manual)) <= set(sp.__all__)


def test_the_tutorial_s_settled_loss_is_the_steady_state_s(among_the_examples):
    from reactor import plant

    reactor = plant()
    design = sp.select(sp.linearize(reactor), 2)
    loops = sp.tune(sp.linearize_dynamics(reactor), design, delay=0.5)
    short, long = (
        sp.simulate_loops(reactor, loops, disturbances={"cA0": 0.3}, duration=duration).table
        for duration in (None, 200)
    )
    assert short["outcome"].tolist() == ["settled"]
    assert short["loss"].item() == pytest.approx(long["loss"].item(), rel=0.01)
