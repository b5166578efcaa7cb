"""A plant or a formulation given as `path.py:name`. The file is run as `python path.py` would run it."""

import re
import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from sosc_pyomo.errors import InputError, SoscError, suggestion

_REFERENCE = re.compile(r"(.+\.py)(?::([^:/\\]*))?", re.IGNORECASE)


def is_model_file(source: str) -> bool:
    return _REFERENCE.fullmatch(source) is not None


def run_model_file(source: str) -> Any:
    """What the function returns when called with no arguments. What it prints goes to standard error."""
    with _in_file(source, "the function that returns the plant", "plant") as function:
        return function()


def read_formulation(choice: str) -> Any:
    """A formulation's name as a keyword, or the class or function that `path.py:name` stands for."""
    if not is_model_file(choice):
        return choice.replace("-", "_")
    with _in_file(choice, "the formulation", "MyBlock") as make:
        return make


@contextmanager
def _in_file(source: str, wanted: str, example: str) -> Iterator[Any]:
    file, name = _REFERENCE.findall(source)[0]
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise InputError(f"{file}: no such file.")
    if not name:
        raise InputError(f"Name {wanted}, as in {file}:{example}.")
    # The file may import its neighbours.
    sys.path.insert(0, str(path.parent))
    try:
        with redirect_stdout(sys.stderr):
            defined = runpy.run_path(str(path), run_name="sosc_model")
            if not callable(defined.get(name)):
                own = [
                    key for key, value in defined.items() if getattr(value, "__module__", "") == "sosc_model"
                ]
                raise InputError(
                    f"{file} has no function {name!r}. {suggestion(name, own) if own else ''}".strip()
                )
            yield defined[name]
    except SoscError:
        raise
    except (Exception, SystemExit) as cause:
        lines = [
            frame.lineno for frame in traceback.extract_tb(cause.__traceback__) if frame.filename == str(path)
        ]
        where = f"{file}, line {lines[-1]}" if lines else file
        raise InputError(f"{where}: {type(cause).__name__}: {cause}") from cause
    finally:
        sys.path.remove(str(path.parent))
