"""The application, and the way that every command answers and fails."""

import gc
import inspect
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import is_dataclass
from typing import Annotated, Any

import typer

import sosc_pyomo as sp
from sosc_pyomo.cli.output import Answer, Failed, Output, OutputWithPlot
from sosc_pyomo.cli.sources import ReadOptions

app = typer.Typer(
    help="Design self-optimizing control structures. Try: sosc select column-a -n 4",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
Command = Callable[..., Answer]


def command(
    name: str, *examples: str, output: type[Output] = OutputWithPlot, reads_files: bool = True
) -> Callable[[Command], Command]:
    """Add a command, which returns its answer. Errors become a message and an exit status.

    A parameter whose type is a dataclass stands for a group of options, one for each field. Every command
    gets the group `output`, which prints and saves the answer.
    """

    def add(function: Command) -> Command:
        own = inspect.signature(function).parameters
        groups = {key: p.annotation for key, p in own.items() if is_dataclass(p.annotation)}
        added = [*([ReadOptions] if reads_files else []), output]

        def run(**options: Any) -> None:
            def fill(group: Any) -> Any:
                return group(**{key: options[key] for key in inspect.signature(group).parameters})

            def answer() -> str:
                arguments = {key: fill(groups[key]) if key in groups else options[key] for key in own}
                (destination := fill(output)).check(options)
                with (fill(ReadOptions) if reads_files else ReadOptions()).applied():
                    return str(destination.deliver(function(**arguments)))

            _report(answer)

        parts = [_parameters(groups[key]) if key in groups else [p] for key, p in own.items()]
        parameters = [p for part in (*parts, *map(_parameters, added)) for p in part]
        run.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        # Click leaves a paragraph that starts with \b unwrapped.
        epilog = "\b\nExample:\n" + "\n".join(f"  {example}" for example in examples)
        app.command(name, help=function.__doc__, epilog=epilog)(run)
        return function

    return add


def _parameters(group: Any) -> list[inspect.Parameter]:
    return list(inspect.signature(group).parameters.values())


def _report(answer: Callable[[], str]) -> None:
    try:
        # Standard output is for the answer alone, whatever a solver or Pyomo's log prints.
        with redirect_stdout(sys.stderr):
            text = answer()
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
    gc.freeze()
    try:
        app(prog_name="sosc")
    finally:
        # Python's last collection of garbage would take longer than a small command.
        gc.freeze()
