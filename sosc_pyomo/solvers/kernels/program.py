"""When kernels are compiled: once the work done in plain Python has shown that it pays."""

import inspect
import math
import os
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from threading import TIMEOUT_MAX, Lock, Timer
from time import perf_counter
from typing import Any

import numpy as np

from sosc_pyomo._clock import GRACE, deadline_after, giving_up_after
from sosc_pyomo._progress import progress
from sosc_pyomo.solvers.kernels.cache import Cache
from sosc_pyomo.solvers.run import time_left_in_call

# Work, in multiply-adds, is counted over the process, so the switch does not depend on timing.
# Interpreted, about 30 million take a second. Under a time limit, kernels are loaded sooner.
_WORK_BEFORE_LOADING, _IN_A_HURRY, _FOR_A_SECOND_OF_COMPILING = 20_000_000, 6_000_000, 3_000_000
# With less time than this, loading would overrun a time limit by more than a second.
_SECONDS_TO_LOAD = 0.5


def is_disabled() -> bool:
    return os.environ.get("NUMBA_DISABLE_JIT", "0") != "0"


class _WouldOverrun(Exception):
    pass


class KernelSet:
    """Kernels that are compiled together, in at most `seconds`. `examples` gives each with its arguments."""

    def __init__(
        self,
        title: str,
        seconds: float,
        examples: Callable[[], dict[Callable[..., Any], tuple[Any, ...]]],
        sources: Iterable[Any],
    ) -> None:
        self.title, self.seconds, self._examples, self._sources = title, seconds, examples, list(sources)
        self.compiled: dict[Callable[..., Any], Any] = {}
        self.work, self._lock = 0, Lock()

    @cached_property
    def cache(self) -> Cache:
        paths = [Path(inspect.getfile(source)) for source in self._sources]
        files = [sorted(path.parent.glob("*.py")) if path.stem == "__init__" else [path] for path in paths]
        return Cache(self.title.replace(" ", "-"), [file for group in files for file in group])

    def excuse(self) -> str:
        if is_disabled():
            reason = "NUMBA_DISABLE_JIT is set."
        elif self.cache.is_filled:
            reason = "the time limit left no room to load it."
        else:
            reason = f"compiling needs a time limit of over {self.seconds:g} s. Run `sosc compile` once."
        return f"The {self.title} ran uncompiled, and so far more slowly, since {reason}"

    def load(self, seconds: float = math.inf) -> bool:
        """Take the kernels from the cache, or compile them. False if that cannot be done in `seconds`."""
        if is_disabled() or seconds < (_SECONDS_TO_LOAD if self.cache.is_filled else self.seconds):
            return bool(self.compiled)
        with self._lock, ExitStack() as stack:
            if self.compiled:
                return True
            from sosc_pyomo.solvers.kernels.compiler import compiled

            anchor, announced = self.cache.anchor(), list[bool]()

            def announce() -> None:
                if seconds < self.seconds:
                    raise _WouldOverrun
                if not announced:
                    announced.append(True)
                    kept = (
                        "This is done once" if anchor else f"{self.cache.folder} cannot be written to keep it"
                    )
                    print(
                        f"Compiling the {self.title}, in under {self.seconds:g} s. {kept}.", file=sys.stderr
                    )
                    stack.enter_context(progress("Compiling", delay=0))(None, "")

            try:
                self.compiled = {
                    function: compiled(function, arguments, anchor, announce)
                    for function, arguments in self._examples().items()
                }
            except _WouldOverrun:
                # The cache was filled on another kind of processor, or has been damaged.
                self.cache.mark(filled=False)
                return False
            self.cache.mark(filled=anchor is not None)
            return True


class Calls:
    """One search's use of a program, until its `deadline`. `notes` say if it was slowed.

    A call may end in `NoAnswerInTime`, and then leaves its arrays in no usable state. If a compiled one
    `is_long`, a timer sets the `alarm` for that.
    """

    def __init__(self, program: KernelSet, time_limit: float | None, *, is_long: bool = False) -> None:
        self._program, self.is_compiled = program, bool(program.compiled)
        self.deadline, self.alarm = deadline_after(time_limit), np.zeros(1, np.int64)
        self._needs_timer = is_long and time_limit is not None
        self.notes: tuple[str, ...] = ()

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if not self.is_compiled:
            # NumPy's numbers divide by zero and overflow as compiled code does.
            with giving_up_after(self.deadline - perf_counter()), np.errstate(all="ignore"):
                return function(*(np.float64(x) if isinstance(x, float) else x for x in arguments))
        if not self._needs_timer:
            return self._program.compiled[function](*arguments)
        timer = Timer(min(self.deadline + GRACE - perf_counter(), TIMEOUT_MAX), self.alarm.fill, [1])
        timer.start()
        try:
            return self._program.compiled[function](*arguments)
        finally:
            timer.cancel()

    def switches(self, done: int, foreseen: int = 0) -> bool:
        """Count the work `done`. True if the compiled kernels take over from here."""
        if self.is_compiled or self.notes:
            return False
        program = self._program
        program.work += done
        work = program.work + foreseen
        if work < (_WORK_BEFORE_LOADING if self.deadline == math.inf else _IN_A_HURRY):
            return False
        if work < _FOR_A_SECOND_OF_COMPILING * program.seconds and not program.cache.is_filled:
            return False
        # This search may be one of several that share a limit, and the others gain too.
        own = self.deadline - perf_counter()
        self.is_compiled = program.load(max(own, time_left_in_call() or 0.0))
        if self.is_compiled:
            self.deadline = max(self.deadline, perf_counter() + min(own, time_left_in_call() or 0.0))
        else:
            self.notes = (program.excuse(),)
        return self.is_compiled

    def stopped(self) -> tuple[str, ...]:
        """The notes for a search that its time limit cut short."""
        return () if self.is_compiled else (self._program.excuse(),)
