"""Set up the workers of a search, read their state, and share open branches among them."""

import math
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from sosc_pyomo.solvers.bnb._ranking import Subset
from sosc_pyomo.solvers.bnb.kernels.state import Data, Rows, Worker, new_worker
from sosc_pyomo.solvers.kernels.program import Calls

_MOST_THREADS = 8


def default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def make_worker(data: Data, rows: Rows, calls: Calls) -> Worker:
    worker = new_worker(data, len(rows.limit), calls.alarm, packed=calls.is_compiled)
    if rows.most >= len(data.A):
        # With no count to keep the relaxation in check, the rows that are budgets begin in its place.
        for i, (start, end) in enumerate(zip(rows.start, rows.start[1:], strict=False)):
            worker.relaxation.multiplier[i] = 2 * (end - start) > len(data.A) and rows.value[start] > 0
    return worker


def enter(worker: Worker, n_prior: int, subset: Subset) -> None:
    """Put a worker at the node where the prior and `subset` are in, and the rest is free."""
    node = worker.node
    is_free = np.ones(len(node.order), dtype=bool)
    is_free[:n_prior] = is_free[np.array(subset, dtype=int) + n_prior] = False
    node.order[:] = np.argsort(is_free, kind="stable")
    node.position[node.order] = np.arange(len(node.order))
    at = node.at[0]
    at["n_in"], at["end"], at["is_open"] = n_prior + len(subset), len(node.order), True


def subset_at(worker: Worker, n_prior: int) -> Subset:
    return tuple(sorted((worker.node.order[n_prior : worker.node.at[0]["n_in"]] - n_prior).tolist()))


def open_branches(worker: Worker) -> int:
    at = worker.node.at[0]
    return int(at["depth"] + at["is_open"])


def least_open_bound(worker: Worker) -> float:
    at = worker.node.at[0]
    present = at["bound"] if at["is_open"] else math.inf
    return float(min([present, *(frame["bound"] for frame in worker.stack.frames[: at["depth"]])]))


def share_branches(workers: list[Worker]) -> bool:
    """Hand each idle worker the open branch with the most free rows. True if any was idle."""
    idle = [worker for worker in workers if not open_branches(worker)]
    for taker in idle:
        if not (givers := [worker for worker in workers if open_branches(worker) > 1]):
            break
        giver = max(givers, key=lambda worker: worker.stack.frames[0]["end"] - worker.stack.frames[0]["n_in"])
        depth = int(giver.node.at[0]["depth"])
        taker.node.order[:], taker.node.position[:] = giver.node.order, giver.node.position
        for taken, given in zip(taker.relaxation, giver.relaxation, strict=True):
            taken[...] = given
        stacks: Iterable[tuple[Any, Any]] = zip(taker.stack, giver.stack, strict=True)
        for frames, all_frames in stacks:
            frames[0], all_frames[: depth - 1] = all_frames[0], all_frames[1:depth].copy()
        taker.node.at[0]["depth"], giver.node.at[0]["depth"] = 1, depth - 1
    return bool(idle)
