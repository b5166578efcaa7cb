"""The solver sosc_bnb against enumeration."""

import _thread
import threading

import numpy as np
import pytest

import sosc_pyomo as sp
from tests.selection.oracle import (
    enumerate_subsets,
    from_outside,
    is_allowed,
    precise_loss,
    random_plant,
    random_rules,
    textbook_loss,
)

KINDS = ["average", "worst_case"]


def assert_ranks_like_enumeration(plant, n, kind, best=1, evaluate=textbook_loss, **rules):
    expected = enumerate_subsets(plant, n, kind, evaluate, **rules)
    if not expected:
        with pytest.raises(sp.InfeasibleError):
            sp.select(plant, n, loss=kind, best=best, **rules)
        return
    result = sp.select(plant, n, loss=kind, best=best, **rules)
    assert (result.status, result.solver) == ("optimal", "sosc_bnb")
    losses = [loss for loss, _ in expected[:best]]
    assert result.ranking["loss"].tolist() == pytest.approx(losses, rel=1e-7, abs=1e-20)
    assert result.bound <= losses[0] * (1 + 1e-12) + 1e-20
    assert len(set(result.ranking["selected"])) == len(losses)
    assert all(is_allowed(plant, names, **rules) for names in result.ranking["selected"])


def shaped_plant(seed, ny=10, **changes):
    random = np.random.default_rng(seed)
    nu = int(random.integers(1, 6))
    plant = random_plant(seed, ny, nu, int(random.integers(0, 4)), **changes)
    return plant, int(random.integers(nu, min(nu + 4, ny) + 1))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(40))
def test_best_subsets(seed, kind, both_modes):
    assert_ranks_like_enumeration(*shaped_plant(seed), kind, best=[1, 4, 30][seed % 3])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(60))
def test_best_subsets_under_constraints(seed, kind, both_modes):
    plant, n = shaped_plant(seed, ny=9)
    n, rules = random_rules(seed, plant, n)
    assert_ranks_like_enumeration(plant, n, kind, best=[1, 5][seed % 2], **rules)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(100, 160))
def test_larger_plants(seed, kind):
    plant, n = shaped_plant(seed, ny=14)
    n, rules = random_rules(seed, plant, n) if seed % 2 else (n, {})
    assert_ranks_like_enumeration(plant, n, kind, best=[1, 1, 7][seed % 3], **rules)


def awkward_plant(trouble, seed):
    random = np.random.default_rng(seed)
    plant = random_plant(seed, ny=7, nu=2, nd=2)
    if trouble == "spread noise":
        return plant.replace(Wn=random.choice([1e-6, 1e-3, 0.5], 7))
    if trouble == "some zero noise":
        return plant.replace(Wn=plant.Wn * (random.random(7) < 0.6))
    if trouble == "no noise":
        return plant.replace(Wn=0)
    if trouble == "ill-conditioned Juu":
        Q = np.linalg.qr(random.standard_normal((2, 2))).Q
        return plant.replace(F=plant.F, Juu=Q * [1e4, 1e-4] @ Q.T)
    twins = [0, 0, 1, 1, 1, 2, 3]
    noise = plant.Wn[twins] * ([0, 0, 1, 1, 1, 1, 1] if trouble == "exact twins" else 1)
    return plant.replace(Gy=plant.Gy[twins], F=plant.F[twins], Wn=noise)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "trouble", ["spread noise", "some zero noise", "no noise", "ill-conditioned Juu", "ties", "exact twins"]
)
@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(k, marks=pytest.mark.slow) for k in range(3, 15))])
def test_floating_point_trouble(seed, trouble, kind, both_modes):
    assert_ranks_like_enumeration(awkward_plant(trouble, seed), 2 + seed % 3, kind, 3, precise_loss)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sweep_equals_separate_selections(kind):
    plant = random_plant(3, ny=10, nu=3)
    table = sp.sweep(plant, loss=kind).table
    assert table.index.tolist() == list(range(3, 11))
    assert table["loss"].tolist() == pytest.approx(
        [enumerate_subsets(plant, n, kind)[0][0] for n in table.index]
    )


def test_column_a_worst_case(column_a):
    results = sp.sweep(column_a, sizes=[3, 8, 10], loss="worst_case").results
    assert [r.loss for r in results.values()] == pytest.approx([0.248907, 0.111146, 0.092303], abs=1e-6)
    assert results[3].selected == ("T13", "T21", "T29")


@pytest.mark.parametrize("n", [15, 20, 25])
def test_the_ten_best_of_pysoc(n):
    plant, expected = from_outside("random_40x15_pysoc")
    theirs = [row for row in expected["published"] if len(row["subset"]) == n]
    ranking = sp.select(plant, n, loss="worst_case", best=10).ranking
    assert ranking["selected"].tolist() == [tuple(row["subset"]) for row in theirs]
    assert ranking["loss"].tolist() == pytest.approx([row["value"] for row in theirs], rel=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_threads_do_not_change_the_answer(kind):
    plant = random_plant(1, ny=60, nu=4, nd=5, Wn=0.5)
    rankings = [sp.select(plant, 9, loss=kind, best=5, threads=threads).ranking for threads in (1, 2, 5)]
    assert rankings[0].equals(rankings[1])
    assert rankings[0].equals(rankings[2])


def test_a_stopped_search_gives_a_valid_bound():
    plant = random_plant(1, ny=80, nu=4, nd=5, Wn=0.5)
    stopped, finished = sp.select(plant, 9, time_limit=0), sp.select(plant, 9)
    assert (stopped.status, finished.status) == ("feasible", "optimal")
    assert 0 < stopped.bound <= finished.loss <= stopped.loss
    loose = sp.select(plant, 9, gap=0.05)
    assert loose.status == "optimal"
    assert 0.95 * loose.loss <= loose.bound <= finished.loss


def test_ctrl_c_returns_the_incumbent(column_a):
    sp.select(column_a, 2)
    timer = threading.Timer(1.0, _thread.interrupt_main)
    timer.start()
    try:
        result = sp.select(random_plant(0, ny=120, nu=30, nd=5), 30, time_limit=60)
    finally:
        timer.cancel()
    assert result.status == "feasible"
    assert len(result.selected) == 30
    assert 0 < result.bound < result.loss


def test_ten_thousand_candidates():
    result = sp.select(random_plant(0, ny=10_000, nu=3, nd=2), 10, gap=1e-3)
    assert result.status == "optimal"
    assert result.gap <= 1e-3


def test_groups_that_contradict_each_other_only_together():
    plant = random_plant(0, ny=200)
    groups = [sp.Group(plant.measurements[k : k + 20], at_least=2) for k in range(0, 200, 20)]
    with pytest.raises(sp.InfeasibleError, match="contradict"):
        sp.select(plant, 19, groups=groups, time_limit=60)
    assert is_allowed(plant, sp.select(plant, 20, groups=groups, time_limit=1).selected, groups=groups)
