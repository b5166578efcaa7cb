"""A program written against a release keeps working. Each JSON file here lists what one release offered."""

import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest
import typer.main

import sosc_pyomo as sp
from sosc_pyomo.cli import app


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text("utf-8"))


def named(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def test_every_call_still_binds(release):
    for path, parameters in release["calls"].items():
        found = named(path)
        if parameters:
            signature = inspect.signature(found)
            by_place = [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]
            assert list(signature.parameters)[: len(by_place)] == by_place, path
            plain = [(name, optional) for name, kind, optional in parameters if not kind.startswith("VAR")]
            signature.bind(**dict(plain))
            signature.bind(**{name: None for name, optional in plain if not optional})


def test_every_member_is_still_there(release):
    classes = {found.__name__: found for found in map(named, release["calls"]) if inspect.isclass(found)}
    waiting = [getattr(sp, name) for name in sp.__all__ if inspect.isclass(getattr(sp, name))]
    classes |= {base.__name__: base for found in waiting for base in found.__mro__}
    for name, members in release["classes"].items():
        offered = {*dir(classes[name]), *getattr(classes[name], "__dataclass_fields__", ())}
        assert set(members) <= offered, name


def test_every_flag_is_still_there(release):
    commands = typer.main.get_command(app).commands
    for name, flags in release["commands"].items():
        assert set(flags) <= {flag for p in commands[name].params for flag in (*p.opts, *p.secondary_opts)}, (
            name
        )
