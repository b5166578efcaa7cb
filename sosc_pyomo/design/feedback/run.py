"""The clock, the random numbers and the workers of one feedback design."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from time import perf_counter, time
from typing import Any

import numpy as np

from sosc_pyomo.design.parallel import require_executor
from sosc_pyomo.solvers.base import NoAnswerInTime, SolveOptions


class Run:
    """What all the searches of one call share: the clock, the random numbers and what to tell the user."""

    def __init__(self, options: SolveOptions, seed: int, executor: Executor | None) -> None:
        require_executor(executor)
        self.executor = executor
        self.started, self._options = perf_counter(), options
        self.random = np.random.default_rng(seed)
        self.notes: dict[str, None] = {}
        self.solvers: dict[str, None] = {}
        self.stopped = False

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets the start by the wall clock, since `perf_counter` differs between machines."""
        return vars(self) | {"executor": None, "started": self.started - perf_counter() + time()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, started=state["started"] - time() + perf_counter())

    def options(self) -> SolveOptions:
        """The options with the time that is left. With none left, the work ends here."""
        self.check_time()
        return self._options.since(self.started)

    def check_time(self) -> None:
        limit = self._options.time_limit
        if self.stopped or (limit is not None and perf_counter() - self.started >= limit):
            raise NoAnswerInTime("The search was stopped before it found a stable design. Give it more time.")

    @contextmanager
    def until_stopped(self) -> Iterator[None]:
        """Let the time limit or Ctrl-C end the work inside, so that the best design so far is returned."""
        try:
            yield
        except (NoAnswerInTime, KeyboardInterrupt):
            self.stopped = True
            self.notes["The search was stopped early; this is the best design until then."] = None
