"""What the tests of all families share."""

import json
import os
import shutil
from functools import cache
from pathlib import Path

import pytest
from typer.testing import CliRunner

import sosc_pyomo as sp
from sosc_pyomo.cli import app

ROOT = Path(__file__).parent.parent


@cache
def _ready():
    programs = {
        name: shutil.which(program) is not None for name, program in (("cbc", "cbc"), ("glpk", "glpsol"))
    }
    ready = programs | sp.solver_table()["licensed"].to_dict()
    # Once loaded, Xpress changes the last bits of other results in its process, so its tests run apart.
    return ready | {"xpress": ready["xpress"] and "SOSC_TEST_XPRESS" in os.environ}


def solvers(*names):
    """Parameters for these solvers, each skipped where it is not installed and licensed."""
    return [
        pytest.param(
            name, marks=pytest.mark.skipif(not _ready()[name], reason=f"{name} is not licensed here")
        )
        for name in names
    ]


def outside(name):
    """The path of another project's data file, which this repository may not hold."""
    folder = os.environ.get("SOSC_OUTSIDE_DATA")
    if not folder:
        pytest.skip("SOSC_OUTSIDE_DATA is not set")
    return Path(folder) / name


def sosc(*arguments):
    """Run the command; the result has exit_code, stdout and stderr."""
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def sosc_json(*arguments):
    result = sosc(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)
