"""Random flow networks, and their optima by enumeration."""

from itertools import combinations

import numpy as np
import scipy.linalg

import sosc_pyomo as sp


def random_network(seed, units=3, streams=8, **changes):
    """Units on a ring through the environment, with further random streams."""
    random = np.random.default_rng(seed)
    ends = [(k, (k + 1) % (units + 1)) for k in range(units + 1)]
    ends += [random.choice(units + 1, 2, replace=False) for _ in range(streams - units - 1)]
    A = np.zeros((units + 1, streams))
    for stream, (source, target) in enumerate(ends):
        A[source, stream], A[target, stream] = -1, 1
    R = random.standard_normal((streams, 2)) * (random.random((streams, 1)) < [0.3, 1][seed % 2])
    R[0] = 1
    data = {
        "A": A[1:],
        "sigma": random.uniform(0.2, 2, streams),
        "W": R @ R.T,
        "cost": random.integers(1, 6, streams),
    }
    return sp.SensorNetwork(**(data | changes))


def covariance(network, rows):
    C = scipy.linalg.null_space(network.A)
    if len(rows) < C.shape[1] or np.linalg.matrix_rank(C[list(rows)], 1e-9) < C.shape[1]:
        return None
    weighted = C[list(rows)] / network.sigma[list(rows), None]
    return C @ np.linalg.inv(weighted.T @ weighted) @ C.T


def value(network, rows, objective="loss", failures=0, worst_case=False):
    cases = [rows, *(sorted(set(rows) - set(lost)) for lost in combinations(rows, min(failures, len(rows))))]
    covariances = [covariance(network, case) for case in cases]
    if any(matrix is None for matrix in covariances):
        return np.inf
    values = [
        np.trace(matrix) if objective == "error" else np.trace(network.W @ matrix) / 2
        for matrix in covariances
    ]
    return max(values) if worst_case else values[0]


def enumerate_networks(network, n=None, budget=np.inf, **goal):
    """(value, cost, rows) of every feasible network, best first."""
    candidates = np.flatnonzero(network.sigma > 0).tolist()
    sizes = range(len(candidates) + 1) if n is None else [n]
    subsets = (rows for size in sizes for rows in combinations(candidates, size))
    affordable = [(cost, rows) for rows in subsets if (cost := network.cost[list(rows)].sum()) <= budget]
    found = [(value(network, rows, **goal), cost, rows) for cost, rows in affordable]
    return sorted(entry for entry in found if entry[0] < np.inf)
