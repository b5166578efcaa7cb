"""Correlated noise, collinear candidates, and plants on which no proof is in reach."""

from itertools import count

import numpy as np
import pytest

import sosc_pyomo as sp
from sosc_pyomo.analysis.noise_split import independent_sources
from tests.selection.hard import BEST_KNOWN, hard_case
from tests.selection.oracle import enumerate_subsets, errors, precise_loss, random_plant, random_rules
from tests.support import solvers


def noise(kind, random, ny):
    """A square Wn, in which the sensors' sizes differ by decades."""
    if kind == "dense":
        root = random.standard_normal((ny, ny))
    elif kind == "singular":
        root = random.standard_normal((ny, ny)) * (np.arange(ny) < ny - 2)
    elif kind == "pair":
        root = np.eye(ny)
        root[1, 0] = 3.0
    elif kind == "twins":
        root = np.eye(ny)
        root[1] = root[0]
    else:
        shared = random.standard_normal((ny, 2))
        root = np.linalg.cholesky(np.diag(random.uniform(0.1, 1, ny)) + shared @ shared.T)
    return 10 ** random.uniform(-2, 0, (ny, 1)) * root


KINDS = ["dense", "singular", "pair", "twins", "factors"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_split_keeps_the_covariance(kind):
    plant = random_plant(0, ny=12, Wn=noise(kind, np.random.default_rng(0), 12))
    (D, own), Y = independent_sources(plant), errors(plant, range(12))
    assert D @ D.T + np.diag(own**2) == pytest.approx(Y @ Y.T, rel=1e-8, abs=1e-12)
    assert D.shape[1] - plant.nd <= {"pair": 1, "twins": 1, "factors": 2}.get(kind, 11)


def test_the_split_survives_the_end_of_an_equal_plant(monkeypatch):
    """Comparing two plants allocates, so the garbage collector may free one of them just then."""
    Wn = noise("pair", np.random.default_rng(0), 8)
    earlier, to_dict = [random_plant(0, Wn=Wn)], sp.SteadyStatePlant.to_dict
    expected = independent_sources(earlier[0]).noise
    calls = count()

    def freeing(plant):
        # A test for the key and then a lookup would compare twice, and read both plants each time.
        if next(calls) == 2:
            earlier.clear()
        return to_dict(plant)

    monkeypatch.setattr(sp.SteadyStatePlant, "to_dict", freeing)
    assert (independent_sources(random_plant(0, Wn=Wn)).noise == expected).all()


@pytest.mark.parametrize("loss", ["average", "worst_case"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_correlated_noise_like_enumeration(seed, kind, loss):
    plant = random_plant(seed, Wn=noise(kind, np.random.default_rng(seed), 8))
    result = sp.select(plant, 3 + seed, loss=loss)
    assert (result.status, result.solver) == ("optimal", "sosc_bnb")
    assert result.loss == pytest.approx(enumerate_subsets(plant, 3 + seed, loss)[0][0], rel=1e-6)


@pytest.mark.parametrize(
    ("formulation", "loss"), [("perspective", "average"), ("big_m", "average"), ("lmi", "worst_case")]
)
@pytest.mark.parametrize("solver", solvers("scip", "gurobi"))
def test_every_formulation_takes_correlated_noise(formulation, loss, solver):
    plant = random_plant(4, ny=7, Wn=10 * noise("factors", np.random.default_rng(4), 7))
    result = sp.select(plant, 3, loss=loss, formulation=formulation, solver=solver)
    assert (result.status, result.selected) == ("optimal", enumerate_subsets(plant, 3, loss)[0][1])


def with_copies(seed, ny, copies):
    """Each row several times over, with other signs, sizes, noise and prices."""
    plant, random = random_plant(seed, ny=ny, nd=3), np.random.default_rng(seed)
    factor = random.choice([-2.0, 0.5, 1.0], (copies * ny, 1))
    return sp.SteadyStatePlant(
        Gy=factor * np.tile(plant.Gy, (copies, 1)),
        F=factor * np.tile(plant.F, (copies, 1)),
        Juu=plant.Juu,
        Wd=0.3,
        Wn=random.choice([0.5, 1.0], copies * ny),
        cost=random.integers(3, 6, copies * ny),
    )


@pytest.mark.parametrize("seed", range(30))
def test_collinear_candidates_like_enumeration(seed):
    plant, loss = with_copies(seed, 3, 3), ["average", "worst_case"][seed % 2]
    n, rules = random_rules(seed, plant, 4)
    if not (expected := enumerate_subsets(plant, n, loss, **rules)):
        with pytest.raises((sp.InfeasibleError, sp.InputError)):
            sp.select(plant, n, loss=loss, **rules)
        return
    result = sp.select(plant, n, loss=loss, **rules)
    assert (result.status, result.loss) == ("optimal", pytest.approx(expected[0][0], rel=1e-7))


def test_runners_up_may_be_dominated():
    plant = with_copies(1, 3, 3)
    losses = [loss for loss, _ in enumerate_subsets(plant, 3, evaluate=precise_loss)[:6]]
    assert sp.select(plant, 3, best=6).ranking["loss"].tolist() == pytest.approx(losses, rel=1e-7)


def test_a_search_without_a_proof_says_so():
    result = sp.select(*hard_case("U3")[:2], time_limit=0.5)
    assert result.status == "feasible"
    assert any(note.startswith("No proof was within reach") for note in result.notes)


@pytest.mark.parametrize("name", ["U1", "U4", pytest.param("U5", marks=pytest.mark.slow)])
def test_the_tabu_search_finds_the_best_known_subset(name):
    solver = sp.configure_solver("sosc_bnb", options={"most_work": 3e10 if name == "U5" else 3e9})
    result = sp.select(*hard_case(name)[:2], solver=solver, threads=1)
    assert result.loss == pytest.approx(BEST_KNOWN[name], rel=1e-5)
