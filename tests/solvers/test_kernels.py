"""When the kernels are compiled, and where they are kept. Each case needs a process of its own."""

import os
import subprocess
import sys

import pytest

from sosc_pyomo.design.structured.annealing import ANNEALING
from sosc_pyomo.solvers.kernels.cache import cache_folder
from tests.support import ROOT, sosc


def run(script, cache):
    done = subprocess.run(
        [sys.executable, "-c", f"import sys, sosc_pyomo as sp\n{script}"],
        cwd=ROOT,
        env=os.environ | {"SOSC_CACHE_DIR": str(cache)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_small_commands_load_neither_numba_nor_scipy(tmp_path):
    script = """
from sosc_pyomo.cli import app
for arguments in (["select", "column-a", "-n", "4"], ["sensors", "ammonia", "-n", "4"]):
    app(arguments, standalone_mode=False)
print({"numba", "scipy"} & set(sys.modules))
"""
    done = run(script, tmp_path)
    assert "Average loss: 0.341409" in done.stdout
    assert (done.stdout.splitlines()[-1], done.stderr, list(tmp_path.iterdir())) == ("set()", "", [])


def test_a_time_limit_is_not_spent_on_compiling(tmp_path):
    script = """
from tests.selection.hard import hard_case
result = sp.select(*hard_case("U3")[:2], time_limit=1)
print(result.status, "numba" in sys.modules, *result.notes)
"""
    said = run(script, tmp_path).stdout
    assert said.startswith("feasible False")
    assert "`sosc compile`" in said


def test_a_search_that_switches_gives_the_answer_of_a_compiled_one():
    script = """
from tests.selection.oracle import random_plant
for _ in range(2):
    result = sp.select(random_plant(0, ny=45, nu=4, nd=5), 7, best=3)
    print(result.ranking.to_json(), result.status, result.notes, "numba" in sys.modules)
"""
    done = run(script, cache_folder())
    first, second = done.stdout.splitlines()
    assert (first, done.stderr) == (second, "")
    assert first.endswith("optimal () True")


LOAD = "from sosc_pyomo.design.structured.annealing import ANNEALING; print(ANNEALING.load())"


@pytest.mark.slow
def test_the_kernels_are_compiled_once(tmp_path):
    assert "Compiling the structured search" in run(LOAD, tmp_path).stderr
    assert run(LOAD, tmp_path).stderr == ""
    for damaged in tmp_path.rglob("*.nbi"):
        damaged.write_bytes(damaged.read_bytes()[:40])
    assert run(LOAD, tmp_path).stdout == "True\n"


@pytest.mark.slow
def test_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    done = run(LOAD, tmp_path / "file" / "cache")
    assert (done.stdout, "cannot be written" in done.stderr) == ("True\n", True)


def test_the_command_fills_the_cache():
    assert str(cache_folder()) in sosc("compile").stdout
    assert ANNEALING.cache.is_filled
