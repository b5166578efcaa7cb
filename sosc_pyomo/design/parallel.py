"""Run independent pieces of work here, or on any `concurrent.futures.Executor`."""

import re
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, Executor, as_completed
from pickle import PicklingError
from typing import TypeVar

from sosc_pyomo._progress import progress
from sosc_pyomo.errors import InputError, SolverError
from sosc_pyomo.solvers.run import with_enclosing_run

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")


def require_executor(executor: object) -> None:
    """Raise `InputError` unless `executor` is None or an executor."""
    if executor is not None and not isinstance(executor, Executor):
        way_out = (
            " For a Dask client, pass client.get_executor()." if hasattr(executor, "get_executor") else ""
        )
        raise InputError(
            f"executor must be a concurrent.futures.Executor or None, not {type(executor).__name__}.{way_out}"
        )


def map_in_order(
    function: Callable[[_Item], _Answer],
    items: Iterable[_Item],
    *,
    executor: Executor | None,
    title: str,
    on_answer: Callable[[_Answer], None] = lambda answer: None,
) -> list[_Answer]:
    """`[function(item) for item in items]`, with a progress bar called `title`.

    For worker processes, the function, the items and the answers must pickle. The answers do not
    depend on the executor, provided that `function` keeps no state and each item carries its own seed.
    An error or Ctrl-C cancels the work that has not started. The executor is left open. `on_answer` gets
    each answer as soon as it is there.
    """
    require_executor(executor)
    work = list(items)
    with progress(title) as update:
        if executor is None:
            answers = []
            for done, item in enumerate(work):
                update(done / len(work), f"{done} of {len(work)}")
                answers.append(function(item))
                on_answer(answers[-1])
            return answers
        futures = []
        try:
            for item in work:
                futures.append(executor.submit(with_enclosing_run(function), item))
            for done, future in enumerate(as_completed(futures), start=1):
                if future.exception() is not None:
                    break
                on_answer(future.result())
                update(done / len(work), f"{done} of {len(work)}")
            # In order, so that the error raised is the one that a run without an executor raises.
            return [future.result() for future in futures]
        except BrokenExecutor as cause:
            raise SolverError(
                f"A worker was lost, and this executor cannot replace it ({cause}). Use fewer workers if "
                "memory ran out, or a Dask cluster, which repeats lost work."
            ) from cause
        except (PicklingError, TypeError, AttributeError) as cause:
            if not isinstance(cause, PicklingError) and not re.search(
                "pickl|serializ|local object", str(cause)
            ):
                raise
            raise InputError(
                f"The work cannot be sent to other processes ({cause}). A function must be defined at the "
                "top of a module. If solver is an object, pass its name instead, or "
                "sp.configure_solver(name, options=...). Or use threads."
            ) from cause
        finally:
            for future in futures:
                future.cancel()
