"""Elimination beside SymPy's Groebner bases, fusion beside CVXPY, and reading a log beside pandas."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import cvxpy as cp
import numpy as np
import pandas as pd
import sympy

import sosc_pyomo as sp
from benchmarks._timing import cpu_timed, header, row, seconds
from sosc_pyomo.analysis.polynomial.deadline import within
from sosc_pyomo.casestudies import parallel_cstr, series_cstr
from sosc_pyomo.design.invariants.symbolic import SymbolicPlant

PATIENCE = 30


def groebner(plant, active, invariant):
    """The members of a lexicographic basis that have no unknown, given the same reduced gradient."""
    symbolic = SymbolicPlant(plant, None)
    limits = [symbolic.rational(symbolic.model.limits[name].body, name) for name in active]
    system = [*symbolic.equations, *limits, invariant.condition]
    unknowns = [s for s in (*symbolic.d.values(), *symbolic.x.values()) if s not in symbolic.y.values()]
    basis = sympy.groebner(system, *unknowns, *symbolic.y.values(), *symbolic.values, order="lex")
    return [member for member in basis if not member.free_symbols & set(unknowns)]


def elimination():
    header("Plant", "Terms", "Resultants", "Sparse resultant", "SymPy Groebner, elimination only")
    sp.invariants(series_cstr.plant(), samples=2)
    for name, plant, ranges in (
        ("Series CSTR", series_cstr.plant(), None),
        ("Parallel CSTR, flow", parallel_cstr.plant(), {"k1": (0.4, 0.6)}),
        ("Parallel CSTR, heat", parallel_cstr.plant(), {"k1": (0.9, 1.2)}),
    ):
        if ranges:
            plant.model.k1.set_value(ranges["k1"][0])
        (ours, result), (sparse, other) = (
            cpu_timed(partial(sp.invariants, plant, ranges=ranges, samples=3, method=method))
            for method in ("resultants", "sparse_resultant")
        )
        (invariant,), active = result.invariants, result.regions[result.nominal_region].active
        assert invariant.expression == other.invariants[0].expression
        try:
            theirs, members = cpu_timed(
                partial(within, PATIENCE, partial(groebner, plant, active, invariant))
            )
            assert members
            assert all(sympy.div(member, invariant.expression)[1] == 0 for member in members)
            peer = f"{seconds(theirs)} ({theirs / ours:.2g}x)"
        except TimeoutError:
            peer = f"stopped after {PATIENCE} s"
        row(name, len(invariant.expression.args), seconds(ours), seconds(sparse), peer)


def chain(units, rng):
    """Each unit estimates its own three states and those of the unit upstream."""
    estimates = []
    for unit in range(units):
        states = [f"x{(3 * unit + k) % (3 * units)}" for k in range(6)]
        root = rng.normal(size=(6, 6))
        estimates.append(sp.Estimate(rng.normal(size=6), root @ root.T + 0.1 * np.eye(6), states=states))
    return estimates


def with_cvxpy(estimates, states):
    P = cp.Variable((len(states), len(states)), PSD=True)
    picks = [np.eye(len(states))[[states.index(name) for name in e.states]] for e in estimates]
    inside = [pick @ P @ pick.T << e.covariance for pick, e in zip(picks, estimates, strict=True)]
    return np.exp(-cp.Problem(cp.Maximize(cp.log_det(P)), inside).solve("CLARABEL") / len(states))


def fusion():
    header(
        "Estimates", "States", "Iteration", "Pyomo SDP, Clarabel", "Algorithm 9", "CVXPY log_det, Clarabel"
    )
    rng = np.random.default_rng(0)
    with_cvxpy(warm := chain(3, rng), sp.fuse(warm, solver="clarabel").states)
    for units in (3, 6, 10):
        times = []
        for estimates in (chain(units, rng) for _ in range(5)):
            iteration, result = cpu_timed(partial(sp.fuse, estimates))
            model, solved = cpu_timed(partial(sp.fuse, estimates, solver="clarabel"))
            diagonal, _ = cpu_timed(partial(sp.fuse, estimates, method="diagonal_weights"))
            peer, objective = cpu_timed(partial(with_cvxpy, estimates, result.states))
            assert np.allclose([solved.objective, objective], result.objective, rtol=1e-4)
            times.append((iteration, model, diagonal, peer))
        first, *others = np.median(times, axis=0)
        row(units, 3 * units, seconds(first), *(f"{seconds(time)} ({time / first:.2g}x)" for time in others))


def history():
    header("Rows of 20 tags", "`read_history`", "`pandas.read_csv`", "`from_data`")
    rng = np.random.default_rng(0)
    for count in (1_000, 50_000):
        values = rng.normal(size=(count, 19)) @ rng.normal(size=(19, 20))
        values += 0.01 * rng.normal(size=(count, 20))
        table = pd.DataFrame(values, pd.date_range("2024", periods=count, freq="min")).add_prefix("TI")
        with TemporaryDirectory() as folder:
            table.to_csv(path := Path(folder) / "log.csv", float_format="%.5f")
            ours, read = cpu_timed(partial(sp.read_history, path))
            theirs, plain = cpu_timed(partial(pd.read_csv, path, index_col=0))
        assert np.allclose(read, plain)
        row(
            f"{count:,}",
            f"{seconds(ours)} ({ours / theirs:.2g}x)",
            seconds(theirs),
            seconds(cpu_timed(partial(sp.from_data, read))[0]),
        )


def main():
    for table in (elimination, fusion, history):
        table()
        print()
