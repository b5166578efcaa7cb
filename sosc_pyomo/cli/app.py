"""The application, and the way that every command fails."""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import wraps
from typing import Annotated, Any

import typer

import sosc_pyomo as sp

app = typer.Typer(
    help="Design self-optimizing control structures. Try: sosc select column-a -n 4",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
Command = Callable[..., str]


def command(name: str, *examples: str) -> Callable[[Command], Command]:
    """Add a command, which returns the text to print. Errors become a message and an exit status."""

    def add(function: Command) -> Command:
        @wraps(function)
        def run(*args: Any, **kwargs: Any) -> None:
            try:
                # Standard output is for the answer alone, whatever a solver or Pyomo's log prints.
                with redirect_stdout(sys.stderr):
                    text = function(*args, **kwargs)
            except Failed as failure:
                _write(failure.output)
                _fail(str(failure), 1)
            except sp.SoscError as error:
                _fail(str(error), 2 if isinstance(error, sp.InputError) else 1)
            except KeyboardInterrupt:
                _fail("Interrupted before there was an answer.", 1)
            except Exception as error:
                _fail(f"Unexpected {type(error).__name__}: {error}", 1)
            else:
                _write(text)

        # Click leaves a paragraph that starts with \b unwrapped.
        app.command(name, epilog="\b\nExample:\n" + "\n".join(f"  {example}" for example in examples))(run)
        return function

    return add


class Failed(Exception):
    """A command has `output` to print, and yet must end with status 1."""

    def __init__(self, message: str, output: str) -> None:
        super().__init__(message)
        self.output = output


def _write(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    typer.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def _fail(message: str, status: int) -> None:
    typer.echo(f"Error: {message}", err=True)
    raise typer.Exit(status)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"sosc_pyomo {sp.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main() -> None:
    app(prog_name="sosc")
