"""Seeded plants with fewer measurements to choose than inputs and disturbances, where proofs are hard."""

import numpy as np

import sosc_pyomo as sp

# The family, candidates, inputs, disturbances, n and seed. In S1 to S6 each input has a block of its own.
CASES = {
    "U1": ("gauss", 80, 4, 15, 8, 1),
    "U2": ("smooth", 100, 3, 12, 7, 2),
    "U3": ("gauss", 200, 4, 15, 8, 0),
    "U4": ("gauss", 100, 8, 5, 12, 0),
    "U5": ("smooth", 200, 4, 15, 12, 5),
    "U6": ("gauss", 300, 6, 20, 16, 6),
    "S1": ("gauss", 100, 3, 5, 6, 0),
    "S2": ("gauss", 200, 4, 5, 8, 1),
    "S3": ("gauss", 400, 6, 5, 12, 0),
    "S4": ("smooth", 120, 4, 8, 12, 4),
    "S5": ("tube", 150, 5, 10, 15, 5),
    "S6": ("gauss", 240, 6, 10, 24, 6),
}
# From long runs of a separate search. Those of U1 to U3 are proved.
BEST_KNOWN = {
    "U1": 1.38182,
    "U2": 1.19698,
    "U3": 1.39379,
    "U4": 0.520499,
    "U5": 1.08915,
    "U6": 1.17315,
    "S1": 0.296290,
    "S2": 0.170544,
    "S3": 0.327064,
    "S4": 1.91548,
    "S5": 11.5106,
    "S6": 0.689056,
}


def hard_case(name):
    """The plant, n, and the structure or None."""
    family, ny, nu, nd, n, seed = CASES[name]
    random = np.random.default_rng(seed)
    root, noise, place = random.normal(size=(nu, nu)), random.uniform(0.1, 1, ny), np.linspace(0, 1, ny)
    Juu = root @ root.T + np.eye(nu)
    if family == "gauss":
        Gy, F = (random.normal(size=(ny, columns)) for columns in (nu, nd))
    elif family == "smooth":
        weights = np.exp(-(np.arange(40) ** 2) / 200)
        waves = (
            np.cos(np.pi * place[:, None] * np.arange(40)) * weights * np.sqrt(2) / np.linalg.norm(weights)
        )
        (Gy, F), noise = np.hsplit(waves @ random.normal(size=(40, nu + nd)), [nu]), 0.05 + noise / 10
    else:
        downstream = place[:, None] - np.append((np.arange(nu) + 0.5) / nu, random.random(nd))
        Gy, Gyd = np.hsplit(np.exp(-abs(downstream) / np.where(downstream > 0, 0.3, 0.05)), [nu])
        F, noise = Gyd - Gy @ np.linalg.solve(Juu, random.normal(size=(nu, nd))), 0.01 + noise / 50
    plant = sp.SteadyStatePlant(Gy=Gy, F=F, Juu=Juu, Wd=1, Wn=noise)
    return plant, n, blocks_of(plant) if name.startswith("S") else None


def blocks_of(plant):
    return [block.tolist() for block in np.array_split(np.array(plant.measurements), plant.nu)]
