"""Progress of long work, on standard error and only on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from time import perf_counter
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

Update = Callable[[float | None, str], None]
_display: ContextVar["Progress | None"] = ContextVar("display", default=None)


@contextmanager
def progress(title: str, *, delay: float = 0.3) -> Iterator[Update]:
    """Yield `update(fraction done or None, text)`. The bar appears at the first update after `delay` s."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda fraction, text: None
        return
    started = perf_counter()
    bar: list[tuple[Progress, TaskID]] = []

    with ExitStack() as stack:

        def update(fraction: float | None, text: str) -> None:
            if perf_counter() - started < delay:
                return
            if not bar:
                display = _display.get() or stack.enter_context(_new_display())
                bar.append((display, display.add_task(title, total=None if fraction is None else 1, text="")))
                stack.callback(display.remove_task, bar[0][1])
            bar[0][0].update(bar[0][1], completed=fraction, text=text, refresh=delay == 0)

        yield update


@contextmanager
def _new_display() -> Iterator["Progress"]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    text = TextColumn("{task.fields[text]}", markup=False)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(20), TimeElapsedColumn(), text)
    console = Console(file=sys.stderr)
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False
    ) as display:
        token = _display.set(display)
        try:
            yield display
        finally:
            _display.reset(token)
