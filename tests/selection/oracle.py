"""Random plants, and their optima by enumeration with formulas that share nothing with the package."""

import json
from itertools import combinations

import mpmath
import numpy as np

import sosc_pyomo as sp
from tests.support import outside


def random_plant(seed, ny=8, nu=2, nd=2, **changes):
    random = np.random.default_rng(seed)
    root = random.standard_normal((nu, nu))
    data = {
        "Gy": random.standard_normal((ny, nu)),
        "Gyd": random.standard_normal((ny, nd)),
        "Juu": root @ root.T + np.eye(nu),
        "Jud": random.standard_normal((nu, nd)),
        "Wd": random.uniform(0.5, 1.5, nd),
        "Wn": random.uniform(0.1, 1.0, ny),
        "cost": random.integers(1, 10, ny),
    }
    return sp.SteadyStatePlant(**(data | changes))


def errors(plant, rows):
    """Y = [F Wd, Wn] for these rows."""
    Wd, Wn = (W if W.ndim == 2 else np.diag(W) for W in (plant.Wd, plant.Wn))
    return np.hstack([plant.F @ Wd, Wn])[list(rows)]


def textbook_loss(plant, rows, kind="average"):
    """Half the trace, or largest eigenvalue, of Juu (Gy' (Y Y')^-1 Gy)^-1 (Kariwala et al. 2008)."""
    G, Y = plant.Gy[list(rows)], errors(plant, rows)
    if np.linalg.matrix_rank(G) < plant.nu:
        return np.inf
    eigenvalues = np.linalg.eigvals(plant.Juu @ np.linalg.inv(G.T @ np.linalg.solve(Y @ Y.T, G))).real
    return (eigenvalues.sum() if kind == "average" else eigenvalues.max()) / 2


def precise_loss(plant, rows, kind="average"):
    """The same in 120 digits, where noise of 1e-40 can stand for none."""
    if np.linalg.matrix_rank(plant.Gy[list(rows)]) < plant.nu:
        return np.inf
    with mpmath.workdps(120):
        G, Y = mpmath.matrix(plant.Gy[list(rows)].tolist()), mpmath.matrix(errors(plant, rows).tolist())
        covariance = Y * Y.T + mpmath.mpf("1e-80") * mpmath.eye(len(rows))
        root = mpmath.cholesky(mpmath.matrix(plant.Juu.tolist()))
        R = np.array((root.T * (G.T * covariance**-1 * G) ** -1 * root).tolist(), dtype=float)
    return (np.trace(R) if kind == "average" else np.linalg.eigvalsh(R)[-1]) / 2


def loss_of(plant, H, kind="average"):
    """The loss of a DataFrame H, from its definition."""
    rows = [plant.measurements.index(name) for name in H.columns]
    values, vectors = np.linalg.eigh(plant.Juu)
    H = H.to_numpy()
    M = vectors * np.sqrt(values) @ vectors.T @ np.linalg.solve(H @ plant.Gy[rows], H @ errors(plant, rows))
    return np.linalg.norm(M, "fro" if kind == "average" else 2) ** 2 / 2


def is_allowed(plant, names, budget=None, required=(), excluded=(), groups=()):
    names = set(names)
    price = 0 if budget is None else sum(plant.cost[plant.measurements.index(name)] for name in names)
    counts = [(group, len(names & set(group.members))) for group in groups]
    return (
        price <= (budget or 0)
        and names >= set(required)
        and not names & set(excluded)
        and all(g.at_least is None or count >= g.at_least for g, count in counts)
        and all(g.at_most is None or count <= g.at_most for g, count in counts)
    )


def enumerate_subsets(plant, n, kind="average", evaluate=textbook_loss, also=lambda names: True, **rules):
    """(loss, names) of every allowed subset with a finite loss, best first."""
    found = []
    for size in range(plant.nu, plant.ny + 1) if n is None else [n]:
        for rows in combinations(range(plant.ny), size):
            names = tuple(plant.measurements[row] for row in rows)
            if is_allowed(plant, names, **rules) and also(names):
                found.append((evaluate(plant, rows, kind), names))
    return sorted(pair for pair in found if pair[0] < np.inf)


def random_rules(seed, plant, n):
    """Some mix of every kind of constraint, and the size to go with it."""
    random = np.random.default_rng(seed)
    names = random.permutation(plant.measurements).tolist()
    rules = {}
    if random.random() < 0.5:
        rules["budget"] = float(random.integers(3 * n, 6 * n))
        n = None if random.random() < 0.5 else n
    if random.random() < 0.4:
        rules["required"] = names[:1]
    if random.random() < 0.4:
        rules["excluded"] = names[1:3]
    rules["groups"] = [
        sp.Group(random.choice(names, 4, replace=False), **{str(limit): int(random.integers(1, 3))})
        for limit in random.choice(["at_least", "at_most"], random.integers(0, 3))
    ]
    return n, rules


def from_outside(name):
    """A plant of another project, and the values that it expects."""
    path = outside(f"{name}.json")
    return sp.read_plant(path), json.loads(path.read_text())["expected"]
