"""Every example in the README and the manual is run.

The `python` blocks of a page run in order as one program. A `console` block holds `$ sosc ...` commands,
and each line shown below a command must occur in its output, apart from lines with a time in them.
"""

import re
import shlex
import sys

import pytest

from sosc_pyomo.solvers import choice
from tests.support import ROOT, sosc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(choice, "_registry", dict(choice._registry))
    names = {"__name__": "__main__"}
    for language, title, text in re.findall(r"^```(\w+) ?(.*?)\n(.*?)^```", page.read_text(), re.M | re.S):
        if file := re.fullmatch(r'title="(.+)"', title):
            (tmp_path / file[1]).write_text(text)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
