"""The `sosc` command, and the package as a whole."""

import configparser
import contextlib
import os
import subprocess
import sys
from dataclasses import replace

import pytest

import sosc_pyomo as sp
from sosc_pyomo.casestudies import _published
from sosc_pyomo.cli import app
from tests.support import ROOT, sosc, sosc_json


@pytest.mark.parametrize("name", [command.name for command in app.registered_commands])
def test_every_command_has_help_with_an_example(name):
    text = sosc(name, "--help").stdout
    assert all(part in text for part in (f"Example:\n    sosc {name}", "--solver", "--json"))


def test_select_sweep_combine_and_loss(tmp_path):
    assert "c1 = T12 + 0.04527 T31" in sosc("select", "column-a", "-n", 3).stdout
    limited = sosc_json(
        "select", "column-a", "-n", 4, "--require", "T1", "--at-most", "1:T30,T31", "--best", 2
    )
    assert (
        "T1" in limited["selected"],
        {"T30", "T31"} <= set(limited["selected"]),
        len(limited["ranking"]),
    ) == (True, False, 2)
    sweep = sosc_json(
        "sweep", "column-a", "--sizes", "2-3,8", "--loss", "worst-case", "--plot", tmp_path / "sweep.png"
    )
    assert [row["loss"] for row in sweep["table"]] == pytest.approx([0.280920, 0.248907, 0.111146], abs=1e-6)
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    combined = sosc_json("combine", "evaporator", "-m", "F2,F100,F200")
    assert sosc_json("loss", "evaporator", *combined["equations"])["loss"] == pytest.approx(
        combined["loss"], rel=1e-4
    )


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "json"])
def test_a_template_is_a_working_plant(suffix, tmp_path):
    path = tmp_path / f"plant.{suffix}"
    assert sosc("template", "evaporator", path).exit_code == 0
    assert sosc_json("select", path, "-n", 2)["selected"] == ["F3", "F200"]
    assert sosc("template", "column-a", path).exit_code == 2
    assert sosc("template", "evaporator", path, "--force", "--kind", "sensors").exit_code == 0
    assert sosc_json("sensors", path, "--budget", 550)["loss"] == pytest.approx(10.284, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("select colum-a -n 2", 2, "Did you mean 'column-a'"),
        ("select absent.csv -n 2", 2, "absent.csv: The file cannot be read"),
        ("select column-a -n 1", 2, "too few"),
        ("select column-a -n 3 --at-most T1", 2, "K:NAMES"),
        ("sweep column-a --sizes two", 2, "--sizes"),
        ("loss column-a T12 T99", 2, "unknown measurement 'T99'"),
        ("select column-a -n 2 --require T1,T2,T3", 1, "contradict"),
        ("select column-a -n 2 --solver highs", 1, "does not solve MIQP"),
    ],
)
def test_errors_have_a_status_and_no_traceback(arguments, status, message):
    result = sosc(*arguments.split(), "--json")
    assert (result.exit_code, result.stdout) == (status, "")
    assert message in result.stderr


def test_cases_and_solvers_are_listed():
    assert {"column-a", "evaporator", "evaporator-exact"} <= {row["case"] for row in sosc_json("cases")}
    assert {row["solver"]: row["licensed"] for row in sosc_json("solvers")}["scip"]
    assert "good for" in sosc("solvers").stdout


@pytest.mark.slow
def test_every_published_figure_is_matched_or_explained():
    rows = sosc_json("reproduce")
    assert {"column-a", "evaporator", "ammonia", "splitter", "random-process"} <= {
        row["case"] for row in rows
    }
    assert all(row["reason"] for row in rows if row["status"] != "matches")
    counts = [sum(row["status"] == status for row in rows) for status in ("matches", "better", "differs")]
    said = "Of {} figures, {} match, {} are better and {} differ.".format(len(rows), *counts)
    assert said in " ".join((ROOT / "docs/published.md").read_text("utf-8").split())


def test_an_unexplained_difference_fails(monkeypatch):
    source, known = _published.Citation("splitter", "somewhere"), _published.Known("rounding", within=0.01)
    assert [source.number("x", "1.000", value, known).reason for value in (1.0005, 1.005, 1.05)] == [
        "",
        "rounding",
        "",
    ]
    assert [source.number("x", "1.000", value, known).cause for value in (1, 1.005, 2)] == [
        "",
        "explained",
        "unknown",
    ]
    assert not source.number("x", "1.000", 1.005, replace(known, better=True)).is_explained
    assert sosc("reproduce", "splitter").exit_code == 0
    monkeypatch.setitem(_published._recipes, "splitter", [lambda solver: [source.number("x", "1.000", 2.0)]])
    assert sosc("reproduce", "splitter").exit_code == 1


def test_importing_and_asking_for_help_load_no_solver():
    script = """
import contextlib, sys, sosc_pyomo.cli
with contextlib.suppress(SystemExit), contextlib.redirect_stdout(None):
    sosc_pyomo.cli.app(["--help"])
print(*{name.split(".")[0] for name in sys.modules})
"""
    loaded = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True
    )
    heavy = {
        "gurobipy",
        "mosek",
        "pyscipopt",
        "highspy",
        "clarabel",
        "scs",
        "casadi",
        "numba",
        "scipy",
        "sympy",
        "matplotlib",
    }
    assert "pyomo" in loaded.stdout.split()
    assert not heavy & set(loaded.stdout.split())


@pytest.mark.skipif(os.name != "posix", reason="It needs a pseudo-terminal")
def test_progress_goes_to_a_terminal_only(column_a):
    script = (
        "import sosc_pyomo as sp; from tests.selection.oracle import random_plant;"
        "from sosc_pyomo.solvers.bnb._program import SEARCH; SEARCH.load();"
        "sp.select(random_plant(0, ny=120, nu=30), 30, time_limit=1)"
    )
    sp.select(column_a, 2)
    reader, terminal = os.openpty()
    process = subprocess.Popen(
        [sys.executable, "-c", script], cwd=ROOT, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    )
    os.close(terminal)
    shown = b""
    with open(reader, "rb", buffering=0) as screen, contextlib.suppress(OSError):  # noqa: PTH123
        while chunk := screen.read(4096):
            shown += chunk
    assert (process.wait(), b"gap" in shown) == (0, True)
    assert (
        subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, check=True).stderr
        == b""
    )


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(sp, name).__doc__ for name in sp.__all__)


def test_setup_lists_every_package():
    (config := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    files = [
        file
        for folder in ("sosc_pyomo", "formulations", "casestudies")
        for file in (ROOT / folder).rglob("__init__.py")
    ]
    found = {
        ".".join(file.parent.relative_to(ROOT).parts).removeprefix("sosc_pyomo").strip(".") for file in files
    }
    assert {
        name.removeprefix("sosc_pyomo").strip(".") for name in config["options"]["packages"].split()
    } == found
