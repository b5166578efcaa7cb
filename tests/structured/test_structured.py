"""Controlled variables with a structure."""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from sosc_pyomo.casestudies.column_a.structured import SECTIONS
from sosc_pyomo.casestudies.evaporator.structured import PAPER_S1, TABLE_5_1, TABLE_5_2, UNITS
from sosc_pyomo.casestudies.random_process import STRUCTURES
from sosc_pyomo.design.structured.admm import closed_form_step
from sosc_pyomo.formulations import structured
from tests.selection.oracle import errors, is_allowed, loss_of, random_plant
from tests.support import solvers, sosc, sosc_json

OTHERS = ["admm", "approximation_1", "approximation_2"]
HALVES = [["y1", "y2", "y3"], ["y4", "y5", "y6"]]


def assert_has_structure(plant, result, structure, kind="average"):
    for (_, row), allowed in zip(result.H.iterrows(), structure, strict=True):
        assert (row[[name for name in result.selected if name not in allowed]] == 0).all()
    assert loss_of(plant, result.H, kind) == pytest.approx(result.loss, rel=1e-9)
    assert result.bound <= result.loss


def by_angles(plant, structure, kind="average"):
    """The optimum where each row has at most two measurements, on a grid of one angle a row."""
    rows = plant.positions([name for names in structure for name in names])
    angles, H = np.linspace(0, np.pi, 400, endpoint=False) + 1e-3, np.zeros((400, 400, 2, len(rows)))
    first = len(structure[0])
    for i, grid in enumerate(np.meshgrid(angles, angles)):
        H[:, :, i, first * i : first * i + len(structure[i])] = np.stack([np.cos(grid), np.sin(grid)], -1)[
            ..., : len(structure[i])
        ]
    M = np.linalg.cholesky(plant.Juu).T @ np.linalg.solve(H @ plant.Gy[rows], H @ errors(plant, rows))
    return (
        np.square(M).sum(axis=(2, 3)) if kind == "average" else np.linalg.eigvalsh(M @ M.mT)[..., -1]
    ).min() / 2


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_the_published_losses_of_the_evaporator(evaporator, method):
    for structure, loss in [*((s, loss) for s, loss, _ in TABLE_5_1.values()), (PAPER_S1, "11.8473")]:
        result = sp.combine(evaporator, structure=structure, method=method)
        assert (result.status, f"{result.loss:.4f}") == ("optimal" if method == "auto" else "feasible", loss)
        assert_has_structure(evaporator, result, structure)
    sweep = sp.sweep(evaporator, sizes=TABLE_5_2, structure=UNITS, method=method)
    assert [f"{loss:.4f}" for loss in sweep.table["loss"]] == [loss for loss, _ in TABLE_5_2.values()]
    assert sweep.table["status"].tolist() == ["optimal"] + ["optimal" if method == "auto" else "feasible"] * 4


@pytest.mark.parametrize("solver", solvers("gurobi", "scip"))
@pytest.mark.parametrize("method", OTHERS[1:])
def test_the_approximations_on_the_evaporator(evaporator, method, solver):
    given = [
        sp.combine(evaporator, structure=s, method=method, solver=solver).loss for s, *_ in TABLE_5_1.values()
    ]
    assert given == pytest.approx([58.6554, 11.9349, 31.7479, 9.2450], abs=2e-3)
    chosen = sp.sweep(evaporator, sizes=[2, 3, 5], structure=UNITS, method=method, solver=solver)
    assert chosen.table["loss"].tolist() == pytest.approx([65.3235, 58.6554, 11.9328], abs=2e-3)


def test_method_1_on_column_a(column_a):
    blocks, triangle = (
        sp.sweep(column_a, sizes=[2, 3], structure=f(SECTIONS), method="approximation_1")
        for f in (sp.block_diagonal, sp.triangular)
    )
    # Klemets (2019), Table 5.3.
    assert blocks.results[2].equations == ("c1 = T29", "c2 = T12")
    assert blocks.results[3].H.loc["c1"].to_dict() == pytest.approx(
        {"T12": 0, "T30": 1, "T31": 0.989}, abs=1e-3
    )
    assert triangle.results[3].loss < 0.4640


def test_the_printed_H_of_method_2_has_the_loss_with_the_digits_swapped_back(evaporator):
    H = [{"F2": -6.2592, "F100": 1}, {"F5": 1, "F200": -0.0386}]
    assert sp.loss(evaporator, H) == pytest.approx(11.9349, abs=2e-3)


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_the_random_process_and_column_a(column_a, method):
    plant = sp.casestudies.load("random-process")
    losses = [sp.combine(plant, structure=mask, method=method).loss for mask, *_ in STRUCTURES.values()]
    assert losses == pytest.approx([7.99759, 4.66195], abs=1e-5)
    losses = [
        sp.combine(column_a, structure=f(SECTIONS), method=method).loss
        for f in (sp.block_diagonal, sp.triangular)
    ]
    assert losses == pytest.approx([0.102826, 0.087158], abs=1e-6)


@pytest.mark.parametrize("solver", [*solvers("gurobi"), pytest.param("scip", marks=pytest.mark.slow)])
def test_the_triangular_optimum_of_column_a_is_proved(column_a, solver):
    result = sp.combine(column_a, structure=sp.triangular(SECTIONS), method="global", gap=1e-3, solver=solver)
    assert (result.status, result.loss) == ("optimal", pytest.approx(0.087158, abs=1e-6))
    assert 0.999 * result.loss <= result.bound <= result.loss


def test_subsets_of_column_a(column_a):
    assert sp.select(column_a, 6, structure=SECTIONS).loss <= 0.2693055
    assert sp.select(column_a, 10, structure=SECTIONS).loss <= 0.1835825


@pytest.mark.slow
def test_sweeps_of_column_a_are_monotone(column_a):
    blocks, triangle = (
        sp.sweep(column_a, structure=f(SECTIONS)).table["loss"] for f in (sp.block_diagonal, sp.triangular)
    )
    assert (blocks.diff().dropna() <= 0).all()
    assert (triangle.diff().dropna() <= 0).all()
    assert (triangle <= blocks * (1 + 1e-9)).all()
    assert (sp.sweep(column_a).table["loss"] <= triangle * (1 + 1e-9)).all()


@pytest.mark.parametrize("kind", ["average", "worst_case"])
@pytest.mark.parametrize("seed", range(4))
def test_the_default_against_a_grid(seed, kind):
    plant, structure = random_plant(seed, ny=4), [["y1", "y2"], ["y3", "y4"]]
    result, grid = sp.combine(plant, structure=structure, loss=kind), by_angles(plant, structure, kind)
    assert 0.98 * grid <= result.loss <= grid * (1 + 1e-5)
    assert_has_structure(plant, result, structure, kind)


@pytest.mark.parametrize("seed", range(3))
def test_subsets_against_enumeration(seed):
    plant = random_plant(seed, ny=6)
    rules = {"budget": 20, "excluded": ["y6"]}
    splits = [
        [[name for name in names if name in half] for half in HALVES]
        for names in combinations(plant.measurements, 3)
    ]
    best = min(
        by_angles(plant, split)
        for split in splits
        if all(split) and is_allowed(plant, [*split[0], *split[1]], **rules)
    )
    for method in ("auto", "admm"):
        result = sp.select(plant, 3, structure=HALVES, method=method, **rules)
        assert 0.98 * best <= result.loss <= best * (1 + 1e-6)
        assert is_allowed(plant, result.selected, **rules)
        assert_has_structure(plant, result, HALVES)


@pytest.mark.parametrize("solver", solvers("gurobi", "scip"))
def test_the_global_model_alone_finds_and_proves_the_optimum(solver):
    plant, structure = random_plant(1, ny=4), [["y1", "y2"], ["y3", "y4"]]
    poor = sp.evaluate(plant, [{"y1": 1, "y2": 1}, {"y3": 1, "y4": 1}])
    m = pyo.ConcreteModel()
    m.cv = structured.nonconvex(
        plant, structure=structure, start=sp.combine(plant, structure=structure).H + 0.2 * poor.H
    )
    m.objective = pyo.Objective(expr=m.cv.loss)
    sp.solve(m, solver=solver, gap=1e-3, time_limit=60)
    grid = by_angles(plant, structure)
    assert (m.cv.result().status, m.cv.result().loss) == ("optimal", pytest.approx(grid, rel=2e-3))
    assert m.cv.result().bound <= grid

    subset = sp.select(plant, 3, structure=structure, method="global", solver=solver, gap=1e-3, time_limit=60)
    assert subset.status == "optimal"


@pytest.mark.parametrize("seed", range(6))
def test_the_default_is_never_worse_than_the_other_methods(seed):
    plant, random = random_plant(seed, ny=7, nu=2 + seed % 2), np.random.default_rng(seed)
    mask = (random.random((plant.nu, 7)) < 0.4) | np.eye(plant.nu, 7, dtype=bool)
    default = sp.combine(plant, structure=mask)
    for method in OTHERS:
        other = sp.combine(plant, structure=mask, method=method)
        assert other.bound <= default.loss <= other.loss * (1 + 1e-9)
        assert_has_structure(plant, other, [np.array(plant.measurements)[row] for row in mask])


def test_method_2_transforms_a_root_with_no_negative_entries():
    plant = random_plant(2, ny=6, Juu=[[2, 1], [1, 2]])
    reversed_input = plant.replace(Gy=plant.Gy * [-1, 1], Juu=[[2, -1], [-1, 2]], F=plant.F)
    ours, by_hand = (
        sp.combine(p, structure=HALVES, method="approximation_2") for p in (plant, reversed_input)
    )
    assert ours.H.to_numpy() == pytest.approx(by_hand.H.to_numpy(), abs=1e-5)
    diagonal = plant.replace(Juu=[[2, 0], [0, 1]])
    assert_has_structure(diagonal, sp.combine(diagonal, structure=HALVES, method="approximation_2"), HALVES)


@pytest.mark.parametrize("solver", solvers("clarabel", "gurobi"))
@pytest.mark.parametrize("given", ["Q", "H_hat"])
def test_the_closed_form_steps_of_admm_solve_their_qps(given, solver):
    plant, random = random_plant(0, ny=6, nu=3), np.random.default_rng(0)
    mask = (random.random((3, 6)) < 0.4) | np.eye(3, 6, dtype=bool)
    multiplier = random.standard_normal((3, 6))
    factors = {
        "Q": None,
        "H_hat": None,
        given: random.standard_normal((3, 3)) if given == "Q" else mask * random.random((3, 6)),
    }
    m = pyo.ConcreteModel()
    m.step = structured.admm_step(plant, structure=mask, rho=3.0, multiplier=multiplier, **factors)
    m.objective = pyo.Objective(expr=m.step.lagrangian)
    sp.solve(m, solver=solver)
    h, other = closed_form_step(m.step.scaled, mask)(3.0, multiplier, *factors.values())
    assert [x.value for x in m.step.h.values()] == pytest.approx(h.ravel(), abs=1e-5)
    assert [x.value for x in (m.step.H_hat if given == "Q" else m.step.Q).values()] == pytest.approx(
        other.ravel(), abs=1e-4
    )


def test_the_history_of_admm(evaporator):
    adaptive, fixed = (sp.combine(evaporator, structure=UNITS, method="admm", rho=rho) for rho in (None, 200))
    assert adaptive.history["rho"].is_monotonic_increasing
    assert adaptive.history["rho"].iloc[-1] > adaptive.history["rho"].iloc[0] == 1
    assert set(fixed.history["rho"]) == {200}
    assert fixed.loss == pytest.approx(adaptive.loss) == pytest.approx(adaptive.history["loss"].min())
    assert adaptive.history["residual"].iloc[-1] < 1e-5
    by_qps = sp.combine(evaporator, structure=UNITS, method="admm", solver="clarabel")
    assert by_qps.history["merit"][:10].tolist() == pytest.approx(
        adaptive.history["merit"][:10].tolist(), rel=1e-4
    )


@pytest.mark.parametrize("noise", [0, np.eye(6) / 2 + 0.1])
def test_zero_and_correlated_noise(noise):
    plant = random_plant(3, ny=6, Wn=noise)
    assert_has_structure(plant, result := sp.select(plant, 3, structure=HALVES), HALVES)
    split = [[name for name in result.selected if name in half] for half in HALVES]
    assert result.loss <= by_angles(plant, split) * (1 + 1e-6)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_do_not_matter(evaporator, factor):
    y, u = np.where(np.arange(10) % 2, factor, 1.0), np.array([factor, 1.0])
    plant = evaporator.replace(
        Gy=y[:, None] * evaporator.Gy * u,
        F=y[:, None] * evaporator.F,
        Juu=factor * evaporator.Juu * np.outer(u, u),
        Wn=y * evaporator.Wn,
    )
    assert sp.combine(plant, structure=UNITS, method="admm").loss == pytest.approx(8.884727 * factor)
    assert sp.select(plant, 5, structure=UNITS).loss == pytest.approx(10.80676 * factor)


def test_the_same_seed_gives_the_same_answer_on_any_executor():
    plant = random_plant(0, ny=12, nu=3)
    structure = sp.block_diagonal([plant.measurements[:8], plant.measurements[8:]], sizes=[2, 1])
    with ThreadPoolExecutor(3) as pool:
        for design in (
            lambda **more: sp.select(plant, 6, structure=structure, seed=4, **more).H,
            lambda **more: sp.sweep(plant, structure=structure, **more).table[["selected", "loss"]],
            lambda **more: sp.sweep(plant, **more).table[["selected", "loss"]],
        ):
            assert design().equals(design(executor=pool))


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        ([["T2"], []], r"Row 2 \(c2\) of structure is empty"),
        ([["T2"], ["F55"]], r"Row 2 \(c2\) of structure: unknown measurement 'F55'"),
        ([["T2"], ["T2"]], r"Row 2 \(c2\) of structure cannot give an invertible H Gy"),
        ([["F2"], ["F1"]], r"Row 2 \(c2\) of structure cannot give an invertible H Gy"),
        ([["T2"]], "has 1 rows, but needs 2"),
        (np.ones((2, 9)), "Row 1 .* each of 10 measurements"),
    ],
)
def test_a_bad_structure_is_named_by_its_row(evaporator, structure, message):
    for design in (sp.combine, sp.sweep):
        with pytest.raises(sp.InputError, match=message):
            design(evaporator, structure=structure)


def test_the_commands():
    rows = ["--structure", "T21..T41", "--structure", "T1..T20"]
    assert sosc_json("select", "column-a", "-n", 6, *rows)["loss"] == pytest.approx(0.269305, abs=1e-6)
    assert sosc_json("combine", "column-a", *rows, "--triangular")["loss"] == pytest.approx(
        0.087158, abs=1e-6
    )
    by_mask = sosc_json("combine", "evaporator", "--structure", "0100000000;0000000110", "--method", "admm")
    assert (by_mask["loss"], by_mask["history"][0]["rho"]) == (pytest.approx(58.2074, abs=1e-4), 1)
    assert sosc("sweep", "evaporator", "--structure", "T2;F99").exit_code == 2


@pytest.mark.slow
def test_worker_processes_give_the_same_answers():
    for command in ("sweep", "combine"):
        arguments = [command, "evaporator", "--structure", ";".join(map(",".join, UNITS))]
        here, there = sosc_json(*arguments), sosc_json(*arguments, "--jobs", 2)
        assert [row["loss"] for row in here.get("table", [here])] == [
            row["loss"] for row in there.get("table", [there])
        ]
