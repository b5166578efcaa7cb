"""The random numbers and the workers of one feedback design."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from sosc_pyomo._clock import GRACE, NoAnswerInTime, giving_up_after
from sosc_pyomo.design.parallel import require_executor
from sosc_pyomo.errors import SolverError
from sosc_pyomo.solvers import run
from sosc_pyomo.solvers.base import SolveOptions, Solver
from sosc_pyomo.solvers.solve import solve_with

# Every iterate is verified, so a rough one is of more use than a failure.
_LOOSE = {
    "clarabel": {
        "tol_gap_rel": 1e-6,
        "reduced_tol_feas": 1e-4,
        "reduced_tol_gap_rel": 1e-2,
        "reduced_tol_gap_abs": 1e-3,
    },
    "scs": {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 5000},
}
# Times the cube of the number of states: what the work before a search takes, and each norm after it.
_SECONDS_TO_SET_UP, _SECONDS_TO_CHECK = 2e-8, {"h2": 2.5e-8, "hinf": 7e-8}
# For each loop, its margins and its response to loads take so long, and this for each entry of A.
_SECONDS_A_LOOP, _SECONDS_A_LOOP_AND_ENTRY = 0.1, 4.5e-6
# Times the cube of the number of sensors, for the peak at them.
_SECONDS_AT_SENSORS = 5e-6
# With a gradient search to follow, the LMIs get this share of the time.
_FOR_LMIS = 1 / 3


class FeedbackRun(run.Run):
    """What all the searches of one call share."""

    def __init__(self, options: SolveOptions, seed: int, executor: Executor | None) -> None:
        require_executor(executor)
        super().__init__(options)
        self.executor, self.random = executor, np.random.default_rng(seed)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"executor": None}

    def allow_for(self, states: int, norm: str, loops: int = 0, sensors: int = 0) -> None:
        """Keep back the time for the last check of so large a plant. Refuse if there is too little."""
        if (left := self.remaining.time_limit) is None:
            return
        check = _SECONDS_TO_CHECK[norm] * states**3
        check += _SECONDS_AT_SENSORS * sensors**3
        check += loops * (_SECONDS_A_LOOP * min(states / 100, 1) + _SECONDS_A_LOOP_AND_ENTRY * states**2)
        self.require_time_for(states, _SECONDS_TO_SET_UP * states**3 + check)
        kept_back = float(np.clip(check - GRACE, 0.0, 0.8 * left))
        self._options = replace(self._options, time_limit=self.seconds + left - kept_back)

    @contextmanager
    def for_lmis(self, *, is_all: bool) -> Iterator[None]:
        """The LMIs inside give way to the gradient search in time, unless they are all that is done."""
        left = self.remaining.time_limit
        try:
            with giving_up_after(None if left is None or is_all else _FOR_LMIS * left - GRACE):
                yield
        except NoAnswerInTime:
            if is_all or self.is_over():
                raise

    def check_time(self) -> None:
        if self.is_over():
            raise NoAnswerInTime("The search was stopped before it found a stable design. Give it more time.")

    def step(self, model: Any, solver: Solver) -> None:
        """Solve and load one model of an iteration."""
        self.check_time()
        options = replace(self.remaining, native=_LOOSE.get(solver.name, {}), _needs="try")
        try:
            result = solve_with(model, solver, options)
        except NoAnswerInTime as stop:
            self.stopped |= stop.termination == "cancelled"
            self.check_time()
            raise SolverError(str(stop)) from None
        self.solvers[result.solver] = None
        if result.termination == "cancelled":
            raise KeyboardInterrupt

    @contextmanager
    def until_stopped(self) -> Iterator[None]:
        """Let the time limit or Ctrl-C end the work inside, so that the best design so far is returned."""
        try:
            with giving_up_after(self.remaining.time_limit):
                yield
        except (NoAnswerInTime, KeyboardInterrupt):
            self.stopped = True
            self.notes["The search was stopped early; this is the best design until then."] = None
