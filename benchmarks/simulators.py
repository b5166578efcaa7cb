"""What a simulator's convergence error costs, and how often the verdict catches it."""

import numpy as np

from benchmarks._timing import header, row
from tests.data.black_boxes import SIZES, excess, fitted

SEEDS = range(100, 140)


def main():
    header(
        "Plant",
        "Noise",
        "Median loss over the best",
        "Most runs",
        "Decided",
        "Over 25 % worse",
        "Of those, not decided",
    )
    for name, n in SIZES.items():
        for noise in (1e-5, 1e-4, 1e-3):
            fits = [fitted(name, noise, seed) for seed in SEEDS]
            ratios = np.array([excess(name, fit) for fit in fits])
            decided, bad = np.array([fit.check(n).decided for fit in fits]), ratios > 1.25
            counts = decided.sum(), bad.sum(), (bad & ~decided).sum()
            row(
                f"{name}, n = {n}",
                f"{noise:.0e}",
                f"{np.median(ratios):.3f}",
                max(len(fit.runs) for fit in fits),
                *counts,
            )
