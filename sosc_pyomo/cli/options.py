"""Single options that commands share, and their conversion for the library."""

import re
from typing import Annotated, Any

import typer

from sosc_pyomo.errors import InputError

Solver = Annotated[str, typer.Option(help="auto, a name from `sosc solvers`, or any Pyomo solver.")]
UnusedSolver = Annotated[str, typer.Option("--solver", help="Has no effect: this command solves nothing.")]
TimeLimit = Annotated[float | None, typer.Option(help="Seconds after which to give the best answer so far.")]
Gap = Annotated[float, typer.Option(help="The relative gap that counts as optimal.")]
Threads = Annotated[int | None, typer.Option(help="The most threads that a solver may use.")]
Formulation = Annotated[
    str, typer.Option(help="auto, information, perspective, big-m, lmi, or your own as file.py:name.")
]
Seed = Annotated[int, typer.Option(help="The seed of everything that is drawn at random.")]
Count = Annotated[int | None, typer.Option("-n", "--n", help="How many measurements to choose.")]
Measurements = Annotated[
    list[str] | None, typer.Option("-m", "--measurements", metavar="NAMES", help="All by default.")
]
Budget = Annotated[float | None, typer.Option(help="The most that the measurements may cost.")]
Best = Annotated[int, typer.Option(help="How many sets of measurements to rank.")]
Loss = Annotated[str, typer.Option(help="average or worst-case.")]
Sizes = Annotated[str | None, typer.Option(help="The numbers of measurements to try, such as 2-6,10.")]
LimitErrors = Annotated[
    list[str] | None,
    typer.Option(
        "--limit-error", metavar="SENSOR=ERROR", help="The error of a limit's sensor; by default its Wn."
    ),
]
LoopDt = Annotated[float | None, typer.Option(help="The loops' sampling time.")]
SensorLag = Annotated[float, typer.Option(help="A time constant on every measurement.")]
Delays = Annotated[
    list[str] | None,
    typer.Option(
        "--delay", metavar="TIME or NAME=TIME", help="Dead time: on every input, or on named signals."
    ),
]
DisturbanceColumns = Annotated[
    list[str] | None,
    typer.Option("--disturbances", metavar="NAMES", help="The columns of B that are no inputs, such as u2."),
]
PeakS = Annotated[float | None, typer.Option("--ms", "--Ms", help="The limit on Ms; 1.6 by default.")]
PeakT = Annotated[float | None, typer.Option("--mt", "--Mt", help="The limit on Mt; 1.6 by default.")]


def names(texts: list[str] | str | None) -> list[str]:
    """The names in an option that may be repeated, and may list several between commas."""
    texts = [texts] if isinstance(texts, str) else texts or []
    return [name.strip() for text in texts for name in text.split(",") if name.strip()]


def given_names(texts: list[str] | None) -> list[str] | None:
    """As `names`, but None, which stands for all, if the option is left out."""
    return names(texts) if texts else None


def keyword(text: str) -> Any:
    """A choice as the library spells it, so that worst-case and worst_case both work."""
    return text.replace("-", "_")


def read_sizes(text: str | None) -> list[int] | None:
    if text is None:
        return None
    spans = [re.fullmatch(r"(\d{1,6})(?:\s*(?:-|\.\.|:)\s*(\d{1,6}))?", part) for part in names(text)]
    if not all(spans):
        raise InputError(f"--sizes takes numbers and ranges, such as 2-6,10, not {text!r}.")
    return [n for span in spans if span for n in range(int(span[1]), int(span[2] or span[1]) + 1)]


def read_numbers(option: str, texts: list[str], example: str) -> list[float]:
    try:
        return [float(text.replace("\u2212", "-")) for text in texts]
    except ValueError:
        raise InputError(f"{option} needs numbers, as in {example}, not {' '.join(texts)!r}.") from None


def read_assignments(option: str, texts: list[str], example: str) -> dict[str, float]:
    """Entries of the form NAME=VALUE."""
    values = {}
    for name, _, value in (text.rpartition("=") for text in texts):
        if name.strip() in values:
            raise InputError(f"{option}: {name} has two values. Give one.")
        (values[name.strip()],) = read_numbers(option, [value], example)
    return values


def read_delay(texts: list[str] | None) -> float | list[float] | dict[str, float] | None:
    """One dead time, one for each input, or entries of the form NAME=TIME."""
    entries, example = names(texts), "--delay 1.5 or --delay L=1,T12=0.5"
    if not any("=" in entry for entry in entries):
        times = read_numbers("--delay", entries, example)
        return times[0] if len(times) == 1 else times or None
    return read_assignments("--delay", entries, example)


def read_ranges(texts: list[str] | None, option: str = "--range") -> dict[str, tuple[float, float] | None]:
    """Entries of the form NAME or NAME=LOW:HIGH."""
    ranges: dict[str, tuple[float, float] | None] = {}
    for text in names(texts):
        name, _, span = text.partition("=")
        ends = read_numbers(option, span.split(":"), f"{option} X1=4.6:5.8") if span else None
        if ends is not None and len(ends) != 2:
            raise InputError(f"{option} takes NAME=LOW:HIGH, such as X1=4.6:5.8, not {text!r}.")
        ranges[name.strip()] = (ends[0], ends[1]) if ends else None
    return ranges


def read_limit_errors(given: list[str] | None) -> dict[str, float] | None:
    return read_assignments("--limit-error", names(given), "--limit-error P2=0.5") or None
