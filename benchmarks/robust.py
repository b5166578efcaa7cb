"""A sweep of mu beside bisection through CVXPY and beside SLICOT, and the steps of a controller."""

import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import slycot
from scipy.linalg import matrix_balance

import sosc_pyomo as sp
from benchmarks._timing import cpu_timed, header, row, seconds
from sosc_pyomo.analysis.robust.ideal import imc_loop
from sosc_pyomo.analysis.robust.interconnection import Diagram
from sosc_pyomo.casestudies.column_a import inferential as column_a
from sosc_pyomo.casestudies.shell_fractionator import screening as shell

ACCURACY = 1e-4


def problems():
    """Stacks of 100 square matrices, with the sizes of their square blocks."""
    grid = np.geomspace(1e-3, 10, 100)
    cases = (
        ("Column A", column_a.plant(), ["T7", "T35"], column_a.FILTER),
        ("Fractionator", shell.plant(), ["TT", "SDT"], shell.FILTER),
    )
    for name, plant, measurements, F in cases:
        loop = Diagram(plant, measurements).at(grid)
        yield (
            name,
            np.pad(imc_loop(plant, loop, F), ((0, 0), (0, 1), (0, 0))),
            [b[0] for b in loop.structure.sizes],
        )
    r = np.random.default_rng(0).normal
    A = r(size=(10, 10))
    A -= (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(10)
    yield (
        "Random system",
        r(size=(6, 10)) @ np.linalg.solve(10j * grid[:, None, None] * np.eye(10) - A, r(size=(1, 10, 6))),
        [1] * 6,
    )


def by_bisection(stack, sizes):
    """The problem is compiled once, with its coefficients as a parameter, and each matrix is balanced."""
    n, member = stack.shape[1], np.repeat(np.eye(len(sizes)), sizes, axis=1)
    x, t, F = cp.Variable(len(sizes), nonneg=True), cp.Variable(), cp.Parameter((4 * n * n, len(sizes)))
    slack = cp.reshape(F @ x, (2 * n, 2 * n), order="C")
    problem = cp.Problem(cp.Maximize(t), [slack >> t * np.eye(2 * n), cp.sum(x) == 1])
    found = []
    for M in stack:
        d = matrix_balance(member @ abs(M) @ member.T, permute=False, separate=True)[1][0] @ member
        M = M * d / d[:, None]
        low, high = abs(np.linalg.eigvals(M)).max(), np.linalg.norm(M, 2)
        while high > low * (1 + ACCURACY):
            level = (low + high) / 2
            terms = [np.diag(e) - M.conj().T @ np.diag(e) @ M / level**2 for e in member]
            F.value = np.array([np.block([[H.real, -H.imag], [H.imag, H.real]]).ravel() for H in terms]).T
            problem.solve(solver="CLARABEL")
            low, high = (low, level) if t.value > 0 else (level, high)
        found.append(high)
    return np.array(found)


def by_slicot(stack, sizes):
    return np.array([slycot.ab13md(M, np.array(sizes), np.full(len(sizes), 2))[0] for M in stack])


def main():
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    sp.mu(np.ones((2, 2)) + np.diag([1j, 2]) + np.eye(2, k=1), [(1, 1)] * 2, solver="clarabel")
    header(
        "100 frequencies",
        "Blocks",
        "`sp.mu`",
        "SDPs only",
        "CVXPY bisection",
        "Speed-up",
        "`ab13md`",
        "Largest difference",
    )
    for name, stack, sizes in problems():
        blocks = [(size, size) for size in sizes]
        ours, result = cpu_timed(partial(sp.mu, stack, blocks, gap=ACCURACY))
        named, programs = cpu_timed(partial(sp.mu, stack, blocks, gap=ACCURACY, solver="clarabel"))
        peer, bisected = cpu_timed(partial(by_bisection, stack, sizes))
        fortran, reference = cpu_timed(partial(by_slicot, stack, sizes))
        difference = max(
            abs(other / result.uppers - 1).max() for other in (programs.uppers, bisected, reference)
        )
        assert difference < 10 * ACCURACY, difference
        row(
            name,
            len(sizes),
            *map(seconds, (ours, named, peer)),
            f"{peer / ours:.1f}",
            seconds(fortran),
            f"{difference:.0e}",
        )

    print()
    header("Task", "CPU time")
    tasks = {
        "LQG test of all 820 pairs of Column A": lambda: sp.screen(column_a.plant(), 2, tests=["lqg"]),
        "General tests of the fractionator's 6 pairs": lambda: sp.screen(shell.plant(), 2),
        "Multirate filter, MPC and 300 steps on Column A": lambda: column_a.multirate_run(False, 10),
    }
    for name, task in tasks.items():
        row(name, seconds(cpu_timed(task)[0]))
