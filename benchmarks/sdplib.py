"""Small problems of SDPLIB 1.2 (Borchers 1999), beside CVXPY with the same solver."""

import re
import warnings
from decimal import Decimal
from functools import partial

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

import sosc_pyomo as sp
from benchmarks._timing import cpu_timed, header, outside, row

SECONDS = 10


def read(path):
    """c, and for each block {k: F_k}: minimize c'x with sum x_k F_k - F_0 positive semidefinite."""
    lines = [line for line in path.read_text().splitlines() if line.strip() and line[0] not in '*"']
    _, _, orders, costs, *entries = (re.sub(r"[,(){}]", " ", line).split() for line in lines)
    entries, blocks = np.array(entries, dtype=float), []
    for block, order in enumerate(map(int, orders), 1):
        own, matrices = entries[entries[:, 1] == block], {}
        for k in np.unique(own[:, 0]).astype(int).tolist():
            i, j, value = own[own[:, 0] == k, 2:].T
            places = i.astype(int) - 1, j.astype(int) - 1
            half = sparse.csr_array((np.where(i == j, value / 2, value), places), shape=(abs(order),) * 2)
            matrices[k] = half + half.T
        blocks.append(matrices)
    return np.array(costs, dtype=float), blocks


def ours(costs, blocks, solver):
    m = pyo.ConcreteModel()
    m.x, m.rows = pyo.Var(range(1, len(costs) + 1)), pyo.ConstraintList()
    for matrices in blocks:
        first, *others = (sp.as_matrix(F) * (m.x[k] if k else -1) for k, F in matrices.items())
        m.rows.add(sum(others, first) >> 0)
    m.cost = pyo.Objective(expr=sum(c * m.x[k] for k, c in enumerate(costs.tolist(), 1)))
    try:
        result = sp.solve(m, solver=solver, time_limit=SECONDS)
    except sp.InfeasibleError:
        return "infeasible", None
    except sp.SolverError as error:
        return "unbounded" if "unbounded" in str(error) else "failed", None
    return result.status, result.objective


def peer(costs, blocks, solver):
    x, rows = cp.Variable(len(costs)), []
    for matrices in blocks:
        order = next(iter(matrices.values())).shape[0]
        columns = [
            matrices.get(k, sparse.csr_array((order, order))).reshape((-1, 1)) for k in range(len(costs) + 1)
        ]
        rows.append(cp.reshape(sparse.hstack(columns) @ cp.hstack([-1, x]), (order, order), order="C") >> 0)
    problem = cp.Problem(cp.Minimize(costs @ x), rows)
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=solver.upper(), **{"time_limit" + "_secs" * (solver == "scs"): SECONDS})
    except cp.SolverError:
        return "failed", None
    return problem.status, problem.value


def is_right(status, value, known):
    if "infeasible" in known:
        return status.startswith("infeasible" if known.startswith("primal") else "unbounded")
    tolerance = max(10.0 ** Decimal(known).as_tuple().exponent, 3e-6 * abs(float(known)))
    return value is not None and abs(value - float(known)) <= tolerance


def main():
    if (folder := outside("sdplib")) is None:
        print("SOSC_OUTSIDE_DATA is not set.")
        return
    optima = dict(line.split(",") for line in (folder / "optima.csv").read_text().splitlines())
    header("Solver", "Through", "Right", "False proofs", "CPU time")
    for solver in ("clarabel", "scs"):
        for label, solve in (("`sp.solve`", ours), ("CVXPY", peer)):
            right, false, total = 0, [], 0.0
            for name, known in optima.items():
                seconds, (status, value) = cpu_timed(partial(solve, *read(folder / f"{name}.dat-s"), solver))
                right, total = right + is_right(status, value, known), total + seconds
                false += [name] * (status in ("optimal", "infeasible") and not is_right(status, value, known))
            row(solver, label, f"{right} of {len(optima)}", ", ".join(false) or "none", f"{total:.3g} s")
