"""LMIs beside CVXPY, static output feedback on COMPleib, and PI tuning on Column A."""

import json
from functools import partial

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import sosc_pyomo as sp
from benchmarks._timing import cpu_timed, header, outside, row, seconds
from sosc_pyomo.analysis.feedback.state_feedback import state_feedback
from sosc_pyomo.casestudies.column_a import dynamic as column
from sosc_pyomo.formulations import feedback
from sosc_pyomo.modeling import conic_form
from sosc_pyomo.solvers.clarabel import Clarabel

MARGIN = 1e-8


def lmi_plant(order, dt):
    """A random stable plant with 2 inputs, 3 disturbances and 4 measurements."""
    rng = np.random.default_rng(order)
    A = rng.normal(size=(order, order)) / np.sqrt(order)
    A = A - 1.5 * np.eye(order) if dt is None else A / 1.5
    B1, B, C1, C = (
        rng.normal(size=shape) / np.sqrt(order) for shape in ((order, 3), (order, 2), (2, order), (4, order))
    )
    return sp.GeneralizedPlant(
        A=A, B1=B1, B=B, C1=np.pad(C1, ((0, 2), (0, 0))), C=C, D12=np.eye(4, 2, -2), dt=dt
    )


def compile_here(plant, norm, auxiliary):
    m = pyo.ConcreteModel()
    m.K = feedback.static_gain(plant)
    m.loop = feedback.norm_bound(
        plant, Phi1=m.K.Phi1, Phi2=m.K.Phi2, auxiliary=auxiliary, norm=norm, margin=MARGIN
    )
    m.objective = pyo.Objective(expr=m.loop.squared_norm)
    return conic_form(m)


def compile_in_cvxpy(plant, norm, auxiliary):
    nx, nw, nu = plant.nx, plant.B1.shape[1], plant.nu
    Sx, Sw, Su = np.vsplit(np.eye(nx + nw + nu), [nx, nx + nw])
    if norm == "h2":
        Sx, Sw, Su = (np.delete(S, slice(nx, nx + nw), axis=1) for S in (Sx, Sw, Su))
    P, Phi1, Phi2 = cp.Variable((nx, nx), symmetric=True), cp.Variable((nu, nu)), cp.Variable((nu, plant.ny))
    G, Z = plant.A @ Sx + plant.B1 @ Sw + plant.B @ Su, plant.C1 @ Sx + plant.D12 @ Su
    N = (Su - auxiliary @ np.vstack([Sx, Sw])).T @ (Phi2 @ (plant.C @ Sx) - Phi1 @ Su)
    M = (Sx.T @ P @ G + G.T @ P @ Sx if plant.dt is None else G.T @ P @ G - Sx.T @ P @ Sx) + Z.T @ Z + N + N.T
    cost = cp.trace(plant.B1.T @ P @ plant.B1) if norm == "h2" else cp.Variable()
    M = M if norm == "h2" else M - cost * (Sw.T @ Sw)
    problem = cp.Problem(cp.Minimize(cost), [P >> MARGIN * np.eye(nx), M << -MARGIN * np.eye(M.shape[0])])
    problem.get_problem_data(cp.CLARABEL)
    return problem


def lmis():
    header("LMI", "Order", "Build and compile", "CVXPY", "Ratio", "Optima differ by")
    for title, norm, dt in (("continuous H2", "h2", None), ("discrete H-infinity", "hinf", 1.0)):
        for order in (20, 40):
            plant = lmi_plant(order, dt)
            arguments = plant, norm, np.pad(state_feedback(plant, 1.0) / 2, ((0, 0), (0, 3)))
            ours = theirs = np.inf
            # Taking turns spreads any drift of the machine over both.
            for _ in range(9):
                time, form = cpu_timed(partial(compile_here, *arguments))
                peer_time, problem = cpu_timed(partial(compile_in_cvxpy, *arguments))
                ours, theirs = min(ours, time), min(theirs, peer_time)
            difference = abs(
                form.objective(Clarabel().solve_form(form).x) / problem.solve(solver="CLARABEL") - 1
            )
            assert difference < 1e-5
            row(title, order, seconds(ours), seconds(theirs), f"{ours / theirs:.2f}", f"{difference:.0e}")


def compleib():
    if (folder := outside("compleib")) is None:
        print("COMPleib is left out, since SOSC_OUTSIDE_DATA is not set.")
        return
    found, published = {"h2": [], "hinf": []}, []
    for path in sorted(folder.glob("*.json")):
        plant, data = sp.read_plant(path, sp.GeneralizedPlant), json.loads(path.read_text())
        for norm in sorted(set(found) & set(data["own_search"])):
            time, result = cpu_timed(partial(sp.output_feedback, plant, norm=norm))
            found[norm].append((result.norm / data["own_search"][norm]["value"], time))
            hifoo = [entry["value"] for entry in data["published"] if entry["method"] == "HIFOO"]
            published += [(path.stem, f"{result.norm:.6g}", value) for value in hifoo if norm == "hinf"]
    header(
        "Norm", "Plants", "Within 1 % of the reference", "Worst ratio", "Best ratio", "Median time", "Longest"
    )
    for norm, rows in found.items():
        ratios, times = np.array(rows).T
        extremes = f"{ratios.max():.4f}", f"{ratios.min():.4f}"
        row(
            norm,
            len(rows),
            (ratios <= 1.01).sum(),
            *extremes,
            seconds(np.median(times)),
            seconds(times.max()),
        )
    print()
    header("Plant", "H-infinity norm", "HIFOO")
    for line in published:
        row(*line)


def column_a():
    header("Design", "H2 norm of the published gains", "Tuned", "Time")
    plant, local = column.plant(), column.finite_difference_plant()
    for name in ("c_EL", "c_NS1", "c_NS2", "c_NS3"):
        loops = column.published_loops(name)
        cv, keep = (sp.casestudies.load("column-a"), "loss") if name == "c_EL" else (local, "null_space")
        options = {"measurements": loops.measurements, "keep": keep, **column.H2_BENCHMARK}
        time, result = cpu_timed(partial(sp.tune, plant, cv, **options))
        row(
            name,
            f"{sp.evaluate_pi(plant, loops, **column.H2_BENCHMARK).norm:.4f}",
            f"{result.norm:.5f}",
            seconds(time),
        )


def main():
    for table in (lmis, compleib, column_a):
        table()
        print()
