"""Other ways to select measurements: pySOC, and the big-M model as the textbooks state it."""

import contextlib
import tempfile

import numpy as np
import pyomo.environ as pyo
import scipy.linalg


def pysoc_worst_case(plant, n, best=1):
    """The losses and subsets of pySOC's branch and bound."""
    # pySOC needs names that NumPy 2 dropped, and writes a log file where it is imported.
    vars(np).update(Inf=np.inf, NaN=np.nan, int=int)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        from pysoc.bnb import pb3wc

    matrices = (np.array(getattr(plant, name)) for name in ("Gy", "Gyd", "Wd", "Wn", "Juu", "Jud"))
    losses, subsets, *_ = pb3wc(*matrices, n, nc=best)
    return losses.ravel(), [tuple(plant.measurements[int(k) - 1] for k in sorted(row)) for row in subsets]


def textbook_big_m(plant, n, interface, options, M=100):
    """The subset from Klemets (2019), (4.8)-(4.11), in the plant's units, through plain Pyomo."""
    Y, root = np.hstack([plant.FWd, np.diag(plant.Wn)]), scipy.linalg.sqrtm(plant.Juu)
    inputs, tags, C = range(plant.nu), range(plant.ny), Y @ Y.T
    m = pyo.ConcreteModel()
    m.H, m.use = pyo.Var(inputs, tags), pyo.Var(tags, domain=pyo.Binary)
    m.gain = pyo.Constraint(
        inputs, inputs, rule=lambda m, i, k: sum(m.H[i, j] * plant.Gy[j, k] for j in tags) == root[i, k]
    )
    m.size = pyo.Constraint(expr=sum(m.use.values()) == n)
    m.switch = pyo.Constraint(
        inputs, tags, (1, -1), rule=lambda m, i, j, sign: sign * m.H[i, j] <= M * m.use[j]
    )
    m.loss = pyo.Objective(
        expr=pyo.quicksum(C[j, l] / 2 * m.H[i, j] * m.H[i, l] for i in inputs for j in tags for l in tags)
    )
    pyo.SolverFactory(interface).solve(m, options=options)
    return [name for name, use in zip(plant.measurements, m.use.values(), strict=True) if use.value > 0.5]
