"""The structured H of a given set of measurements."""

from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from time import perf_counter

import numpy as np
import pandas as pd

from sosc_pyomo._clock import GRACE, deadline_after
from sosc_pyomo.analysis.combination import exact_local, least_loss, pivoted
from sosc_pyomo.analysis.loss import subset_loss
from sosc_pyomo.analysis.scaling import scale
from sosc_pyomo.analysis.structure import is_invertible
from sosc_pyomo.analysis.verify import verified
from sosc_pyomo.design.parallel import map_in_order
from sosc_pyomo.design.structured.admm import admm
from sosc_pyomo.design.structured.by_model import APPROXIMATIONS, approximate, solve_globally
from sosc_pyomo.design.structured.local import Landscape
from sosc_pyomo.design.structured.proof import affordable_work, bound_on_set
from sosc_pyomo.errors import InfeasibleError, SolverError
from sosc_pyomo.plants.labelled import Array, Mask
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.controlled_variables import CombinationResult
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice, by_class
from sosc_pyomo.solvers.run import Run

METHODS = ("auto", "admm", *APPROXIMATIONS, "global")
_RANDOM_STARTS, _POLISHED_STARTS = 32, 4
# Beyond these sizes ADMM and the approximations take far longer than the starts that they would add.
_MOST_ENTRIES, _MOST_INPUTS_FOR_BINARIES = 400, 4


@dataclass(frozen=True, eq=False)
class StructuredProblem:
    plant: SteadyStatePlant
    rows: list[int]
    mask: Mask
    kind: str
    solver: SolverChoice

    @cached_property
    def landscape(self) -> Landscape:
        return Landscape(
            scale(self.plant, self.rows, least_loss(self.plant, self.rows)), self.mask, self.kind
        )

    @cached_property
    def names(self) -> list[str]:
        return [self.plant.measurements[row] for row in self.rows]

    @property
    def block_arguments(self) -> dict[str, object]:
        return {"structure": pd.DataFrame(self.mask, columns=self.names), "measurements": self.names}

    def loss(self, H: Array | None) -> float:
        is_usable = H is not None and is_invertible(self.plant, self.rows, H)
        return subset_loss(self.plant, self.rows, np.asarray(H), self.kind) if is_usable else np.inf

    def polished(self, H: Array, seconds: float | None) -> Array:
        size, deadline = self.landscape.scaled.size, deadline_after(seconds) + GRACE
        return min(
            H, self.landscape.polish(np.arange(len(self.rows)), H * size, deadline) / size, key=self.loss
        )


def combine_structured(
    problem: StructuredProblem,
    method: str,
    rho: float | None,
    seed: int,
    options: SolveOptions,
    executor: Executor | None,
) -> CombinationResult:
    started = perf_counter()
    plant, rows = problem.plant, problem.rows
    bound, solver, history, notes = least_loss(plant, rows, problem.kind), "sosc_local", None, []
    H: Array | None
    if method == "admm":
        run = admm(plant, rows, problem.mask, rho=rho, solver=problem.solver, options=options)
        H, history, solver = run.H, run.history, run.solver
        if not run.has_converged:
            notes.append(f"ADMM had not converged after {len(history)} iterations; this is its best iterate.")
    elif method in APPROXIMATIONS:
        solved = approximate(plant, method, problem.block_arguments, problem.solver, options)
        H, solver = solved.H, solved.solver
    else:
        H, bound = proved(problem, multistart(problem, seed, options, executor), options.since(started))
    if H is None or problem.loss(H) == np.inf:
        raise SolverError(
            f"The method {method!r} found no H with an invertible H Gy. Try another method or seed."
        )

    if method == "global" and problem.loss(H) * (1 - options.gap) > bound:
        start = pd.DataFrame(H, columns=problem.names)
        solved = solve_globally(plant, start, problem.block_arguments, problem.solver, options.since(started))
        if problem.loss(solved.H) < np.inf:
            H = min(
                H, problem.polished(np.asarray(solved.H), options.since(started).time_limit), key=problem.loss
            )
        bound, solver = max(bound, solved.bound or 0.0), solved.solver
    H = pivoted(plant, rows, H, problem.mask)
    # Where the structure costs nothing, rounding could put the bound above another design's loss.
    bound *= 1 - 1e-13
    return CombinationResult(
        **verified(plant, rows, H, kind=problem.kind, bound=bound, gap=options.gap, notes=tuple(notes)),
        method="multistart" if method == "auto" else method,
        history=history,
        solver=solver,
        seconds=perf_counter() - started,
    )


def proved(problem: StructuredProblem, H: Array, options: SolveOptions) -> tuple[Array, float]:
    """H, or a better one from the relaxation, and a bound on the loss of any."""
    plant, rows, loss = problem.plant, problem.rows, problem.loss(H)
    bound = least_loss(plant, rows, problem.kind)
    if bound < loss * (1 - options.gap) < np.inf:
        deadline = deadline_after(options.time_limit)
        enough = loss * (1 - options.gap / 2)
        with suppress(KeyboardInterrupt):
            found = bound_on_set(
                plant, rows, problem.mask, problem.kind, enough, deadline, affordable_work(deadline)
            )
            if found.value < enough and problem.loss(found.H) < np.inf:
                H = min(
                    H, problem.polished(np.asarray(found.H), options.time_limit and 0.0), key=problem.loss
                )
            bound = max(bound, found.value)
    return H, bound


def multistart(
    problem: StructuredProblem, seed: int, options: SolveOptions, executor: Executor | None
) -> Array:
    """The best local minimum from seeded random starts, and from the answers of the other methods."""
    started = perf_counter()
    landscape, (nu, n) = problem.landscape, problem.mask.shape
    count = int(np.clip(3e7 / n**3, 2, _RANDOM_STARTS))
    random = np.random.default_rng(seed)
    # Half of the starts are mixtures of the rows of the best unstructured H.
    best_full = exact_local(problem.plant, problem.rows) * landscape.scaled.size
    mixtures = random.standard_normal((count // 2, nu, nu)) @ np.linalg.solve(
        best_full @ landscape.scaled.G, best_full
    )
    h = np.concatenate([mixtures, random.standard_normal((count - count // 2, nu, n))])
    h, losses = landscape.descend(
        np.tile(np.arange(n), (count, 1)),
        h,
        12,
        deadline_after(options.time_limit and options.time_limit / 2) + GRACE,
    )
    chosen = [k for k in np.argsort(losses, kind="stable")[:_POLISHED_STARTS] if losses[k] < np.inf]
    starts: list[Array | str] = [h[k] / landscape.scaled.size for k in chosen]
    if nu * n <= _MOST_ENTRIES:
        starts += [
            "admm",
            "approximation_2",
            *(["approximation_1"] if nu <= _MOST_INPUTS_FOR_BINARIES else []),
        ]

    found: list[Array] = [h[int(np.argmin(losses))] / landscape.scaled.size]
    limit = options.since(started).time_limit
    finish = partial(_finish, problem, Run(SolveOptions(limit and 0.8 * limit, threads=options.threads)))
    with suppress(KeyboardInterrupt):
        found += [
            H for H in map_in_order(finish, starts, executor=executor, title="Multistart") if H is not None
        ]
    return min(found, key=problem.loss)


def _finish(problem: StructuredProblem, run: Run, start: Array | str) -> Array | None:
    """Polish a start, which is an H or the name of the method that gives one."""
    H: Array | None
    left = run.remaining.time_limit
    options = replace(run.remaining, time_limit=left and left / 2)
    if run.seconds > GRACE and run.is_over():
        return None
    if not isinstance(start, str):
        H = start
    elif run.is_over():
        return None
    elif start == "admm":
        H = admm(problem.plant, problem.rows, problem.mask, options=options).H
    else:
        try:
            H = approximate(
                problem.plant, start, problem.block_arguments, by_class(problem.solver), options
            ).H
        except (InfeasibleError, SolverError):
            return None
    return (
        problem.polished(H, run.remaining.time_limit) if H is not None and problem.loss(H) < np.inf else None
    )
