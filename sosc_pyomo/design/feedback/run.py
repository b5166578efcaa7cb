"""The random numbers and the workers of one feedback design."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import numpy as np

from sosc_pyomo.design.parallel import require_executor
from sosc_pyomo.solvers import run
from sosc_pyomo.solvers.base import NoAnswerInTime, SolveOptions


class Run(run.Run):
    """What all the searches of one call share."""

    def __init__(self, options: SolveOptions, seed: int, executor: Executor | None) -> None:
        require_executor(executor)
        super().__init__(options)
        self.executor, self.random = executor, np.random.default_rng(seed)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"executor": None}

    def check_time(self) -> None:
        if self.is_over():
            raise NoAnswerInTime("The search was stopped before it found a stable design. Give it more time.")

    @contextmanager
    def until_stopped(self) -> Iterator[None]:
        """Let the time limit or Ctrl-C end the work inside, so that the best design so far is returned."""
        try:
            yield
        except (NoAnswerInTime, KeyboardInterrupt):
            self.stopped = True
            self.notes["The search was stopped early; this is the best design until then."] = None
