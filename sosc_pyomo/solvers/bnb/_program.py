"""The search's kernels, as a program that can be compiled."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sosc_pyomo.solvers.bnb import kernels
from sosc_pyomo.solvers.bnb.kernels import heuristics, tree
from sosc_pyomo.solvers.bnb.kernels.state import Data, Rows, Side, new_worker
from sosc_pyomo.solvers.kernels.program import KernelSet


def _examples() -> dict[Callable[..., Any], tuple[Any, ...]]:
    A, none = np.eye(2), np.zeros(0, np.int64)
    data, rows = Data(A, A[0], A, 0, 2, True, True, 1.0, 0, False), Rows(0, 2, none, none, A[0], A[0])
    worker = new_worker(data, 0, none, packed=True)
    side = Side(data, 0.0, worker.tables, worker.scratch)
    return {
        tree.search: (data, rows, worker, side, 0.0, 0),
        heuristics.improve: (data, rows, worker, 0.0, 0),
    }


SEARCH = KernelSet("subset search", 60.0, _examples, [kernels])
