"""Run a selection method over many sizes, here or on an executor."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

from sosc_pyomo._clock import NoAnswerInTime
from sosc_pyomo._progress import Update, progress
from sosc_pyomo.design.parallel import map_in_order
from sosc_pyomo.design.selection.selector import Answer, Request, SelectionMethod
from sosc_pyomo.errors import InfeasibleError, SoscError
from sosc_pyomo.formulations.structured import SingularCombination
from sosc_pyomo.solvers.base import SolveOptions

Answers = dict[int, Answer | SoscError]
# A size starts from the one before it only within runs of this length, so that runs can go to any worker.
_RUN = 6


def each_size(
    selector: SelectionMethod,
    make: Callable[[Request], SelectionMethod],
    sizes: list[int],
    options: SolveOptions,
    executor: Executor | None,
) -> Answers:
    """Each size's answer, or the error that rules it out. The sizes that were not reached are missing."""
    deadline = None if options.time_limit is None else time.time() + options.time_limit
    if executor is None:
        with progress("Sweep") as update:
            return _in_turn(selector, options, deadline, sizes, update)
    runs = [sizes[first : first + _RUN] for first in range(0, len(sizes), _RUN)]
    work = partial(_on_worker, make, selector.request, options, deadline, sizes[0])
    return {
        n: answer
        for run in map_in_order(work, runs, executor=executor, title="Sweep")
        for n, answer in run.items()
    }


def _on_worker(
    make: Callable[[Request], SelectionMethod],
    request: Request,
    options: SolveOptions,
    deadline: float | None,
    smallest: int,
    sizes: list[int],
) -> Answers:
    if deadline is not None and time.time() >= deadline and smallest not in sizes:
        return {}
    return _in_turn(make(request), options, deadline, sizes, lambda fraction, text: None)


def _in_turn(
    selector: SelectionMethod, options: SolveOptions, deadline: float | None, sizes: list[int], update: Update
) -> Answers:
    answers: Answers = {}
    for done, n in enumerate(sizes):
        started = time.time()
        if deadline is not None:
            if started >= deadline and answers:
                break
            options = replace(options, time_limit=max(deadline - started, 0.0) / (len(sizes) - done))
        try:
            update(done / len(sizes), f"n = {n}")
            if done % _RUN == 0:
                selector.restart()
            answer = selector.choose(n, options)
            answers[n] = replace(answer, seconds=time.time() - started)
            if answer.cancelled:
                break
        except (InfeasibleError, SingularCombination) as error:
            answers[n] = error
        except NoAnswerInTime as stop:
            if stop.termination == "cancelled":
                break
        except KeyboardInterrupt:
            break
    return answers
