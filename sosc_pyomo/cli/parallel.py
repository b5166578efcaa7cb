"""The options that spread a command's work over processes or a Dask cluster."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated

import typer

from sosc_pyomo.errors import InputError, SolverError, require_count

_SECONDS_TO_CONNECT = 10


@dataclass(frozen=True)
class Workers:
    jobs: Annotated[int, typer.Option("--jobs", metavar="N", help="Worker processes on this machine.")] = 1
    scheduler: Annotated[
        str | None,
        typer.Option(
            "--scheduler", metavar="ADDRESS", help="A Dask scheduler, such as tcp://127.0.0.1:8786."
        ),
    ] = None

    @contextmanager
    def executor(self) -> Iterator[Executor | None]:
        """The executor that the options ask for, or None to work in this process."""
        require_count("--jobs", self.jobs, 1)
        if self.scheduler is not None:
            if self.jobs > 1:
                raise InputError("Give --jobs or --scheduler, not both: a Dask cluster has its own workers.")
            with _cluster(self.scheduler) as executor:
                yield executor
        elif self.jobs > 1:
            from concurrent.futures import ProcessPoolExecutor
            from multiprocessing import get_context

            # A forked worker would inherit the locks of the solvers' and the progress bar's threads.
            with ProcessPoolExecutor(self.jobs, mp_context=get_context("spawn")) as pool:
                yield pool
        else:
            yield None


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    if not address.strip():
        raise InputError("--scheduler is empty. Give an address, such as tcp://127.0.0.1:8786.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'sosc_pyomo[dask]'.") from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)  # type: ignore[no-untyped-call]
    except ValueError as cause:
        raise InputError(f"--scheduler {address!r} is not like tcp://127.0.0.1:8786 ({cause}).") from None
    except OSError as cause:
        raise SolverError(f"No Dask scheduler answers at {address} ({cause}).") from None
    with client:
        yield client.get_executor(pure=False)  # type: ignore[no-untyped-call]
