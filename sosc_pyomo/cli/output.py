"""What becomes of a command's answer: it is printed, and saved where the options say."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import sosc_pyomo as sp
from sosc_pyomo.results.base import Result, plain

Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Save the plot as .png, .svg or .pdf.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]


def output_option(text: str) -> Any:
    return typer.Option("-o", "--output", metavar="FILE", help=text)


@dataclass(frozen=True)
class Listing:
    """An answer that is no result: its text, its data, and the `failure` that it ends in, if any."""

    text: str
    data: Any
    failure: str = ""

    def __str__(self) -> str:
        return self.text

    def to_dict(self) -> Any:
        return plain(self.data)


Answer = Result | Listing


class Failed(Exception):
    """A command has `output` to print, and yet must end with status 1."""

    def __init__(self, message: str, output: str) -> None:
        super().__init__(message)
        self.output = output


@dataclass(frozen=True)
class Output:
    """The options that every command has. Subclasses add those that save a file."""

    as_json: Json = False

    def check(self, options: Mapping[str, Any]) -> None:
        """Refuse a file that cannot be saved now, and not after a long run."""

    def save(self, answer: Answer) -> None:
        """Write the files that the options ask for."""

    def text(self, answer: Answer) -> str:
        return str(answer)

    def deliver(self, answer: Answer) -> str:
        """Save the answer, and return what to print. A failure to save does not lose it."""
        text = json.dumps(answer.to_dict(), indent=2, allow_nan=False) if self.as_json else self.text(answer)
        try:
            self.save(answer)
        except sp.InputError as error:
            raise Failed(str(error), text) from None
        if isinstance(answer, Listing) and answer.failure:
            raise Failed(answer.failure, text)
        return text


@dataclass(frozen=True)
class OutputToFile(Output):
    output: Annotated[Path | None, output_option("Save the result as .json, .csv, .xlsx, .html or .txt.")] = (
        None
    )

    def check(self, options: Mapping[str, Any]) -> None:
        from sosc_pyomo.report.export import RESULT_TYPES

        if self.output is not None:
            require_writable("--output", self.output, RESULT_TYPES)
            _require_no_data(self.output, options)

    def save(self, answer: Answer) -> None:
        from sosc_pyomo.report.export import write_listing, write_result

        if self.output is None:
            return
        if isinstance(answer, Listing):
            write_listing(answer.text, answer.to_dict(), self.output)
        else:
            write_result(answer, self.output)


@dataclass(frozen=True)
class OutputWithPlot(OutputToFile):
    plot: Plot = None

    def check(self, options: Mapping[str, Any]) -> None:
        from sosc_pyomo.report.export import PLOT_TYPES

        super().check(options)
        if self.plot is not None:
            require_writable("--plot", self.plot, PLOT_TYPES)

    def save(self, answer: Answer) -> None:
        from sosc_pyomo.report.export import write_result

        super().save(answer)
        if self.plot is not None and isinstance(answer, Result):
            write_result(answer, self.plot)


def require_writable(option: str, path: Path, types: tuple[str, ...]) -> None:
    if path.suffix.lower() not in types:
        raise sp.InputError(
            f"{option} takes a file that ends in {', '.join(types[:-1])} or {types[-1]}, not {str(path)!r}."
        )
    if not path.parent.is_dir() or path.is_dir():
        cause = "that is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise sp.InputError(f"{path} cannot be saved, since {cause}.")


def require_new_plant_file(option: str, path: Path, force: bool) -> None:
    """A plant file may have been filled in by hand, so it is replaced only on request."""
    from sosc_pyomo.files.plant import PLANT_TYPES

    require_writable(option, path, PLANT_TYPES)
    if path.exists() and not force:
        raise sp.InputError(f"{path} exists. Choose another name, or pass --force to replace it.")


def _require_no_data(path: Path, options: Mapping[str, Any]) -> None:
    """A result replaces an earlier result, but no other data, nor a file that the command reads."""
    from sosc_pyomo.report.export import may_hold_input

    if not path.is_file():
        return
    others = [
        value for key, value in options.items() if key != "output" and isinstance(value, str | os.PathLike)
    ]
    # Path.is_file raises on a text that is too long for a file's name.
    is_read = any(os.path.isfile(other) and path.samefile(other) for other in others)  # noqa: PTH113
    if is_read or may_hold_input(path):
        raise sp.InputError(f"--output would replace {path}, which may hold input data. Choose another name.")
