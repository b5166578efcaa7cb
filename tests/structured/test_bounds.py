"""Proofs for structured H, and the annealing that finds it."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from sosc_pyomo.casestudies.column_a.structured import SECTIONS
from sosc_pyomo.design.selection.selector import Request
from sosc_pyomo.design.structured.annealing import Annealing
from sosc_pyomo.design.structured.proof import bound_on_set
from sosc_pyomo.design.structured.subset_proof import SubsetProof
from sosc_pyomo.design.structured.swap_search import SwapSearch
from sosc_pyomo.formulations import structured
from tests.selection.hard import BEST_KNOWN, blocks_of, hard_case
from tests.selection.oracle import errors, is_allowed, loss_of, random_plant, random_rules
from tests.support import solvers


def on_a_grid(plant, rows, mask):
    """The least average loss of two rows. For given directions of H Gy, each row is a least-squares fit."""
    G, Y = plant.Gy[rows] @ np.linalg.inv(np.linalg.cholesky(plant.Juu)).T, errors(plant, rows)
    covariance, angles = Y @ Y.T, np.linspace(0, np.pi, 90, endpoint=False) + 1e-3
    # The estimator's column j is q_0, q_1 or anything, times a number. Only the directions q are searched.
    q = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    directions = np.stack(np.broadcast_arrays(q[:, None], q[None, :] @ [[1, 1e-3], [-1e-3, 1]]), axis=2)
    owner, column = np.nonzero(mask)
    V = directions.reshape(-1, 2, 2)[:, owner]
    for_both = mask.all(axis=0)[column]
    V[:, for_both] = np.eye(2)[owner[for_both]]
    cost = V @ V.mT * covariance[np.ix_(column, column)]
    equations = (V[..., None] * G[column][:, None, :]).reshape(len(V), len(column), 4)
    reach = equations.mT @ np.linalg.solve(cost, equations)
    return (np.linalg.solve(reach + 1e-13 * np.eye(4), np.eye(2).ravel()) @ np.eye(2).ravel()).min() / 2


def some_mask(random, nu, ny, pattern):
    owner = np.arange(ny) % nu
    mask = owner == np.arange(nu)[:, None]
    if pattern == "triangular":
        return owner <= np.arange(nu)[:, None]
    if pattern == "pair":
        return np.minimum(owner, nu - 2) == np.minimum(np.arange(nu), nu - 2)[:, None]
    return mask | (random.random(mask.shape) < 0.25) if pattern == "overlapping" else mask


@pytest.mark.parametrize("kind", ["average", "worst_case"])
@pytest.mark.parametrize("pattern", ["blocks", "triangular", "overlapping", "pair"])
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(k, marks=pytest.mark.slow) for k in range(4, 16))]
)
def test_no_bound_is_above_a_known_loss(seed, pattern, kind):
    random, nu = np.random.default_rng(seed), 2 + seed % 2
    ny = int(random.integers(nu + 1, 9))
    plant = random_plant(seed, ny=ny, nu=nu, nd=seed % 4 + 1, Wn=10 ** random.uniform(-seed % 5 - 4, 0.5, ny))
    mask = some_mask(random, nu, ny, pattern)
    known = sp.combine(plant, structure=mask, loss=kind)
    bound = bound_on_set(plant, list(range(ny)), mask, kind, 3 * known.loss, np.inf, np.inf).value
    assert max(bound, known.bound) <= loss_of(plant, known.H, kind) * (1 + 1e-9)
    assert not any("bound" in note for note in known.notes)


def test_most_plants_with_three_blocks_are_proved():
    plants = [random_plant(seed, ny=12, nu=3, nd=1 + seed % 3) for seed in range(10)]
    assert sum(sp.combine(plant, structure=blocks_of(plant)).status == "optimal" for plant in plants) >= 9


@pytest.mark.parametrize("solver", solvers("clarabel", "scs"))
@pytest.mark.parametrize(("pattern", "kind"), [("blocks", "average"), ("triangular", "worst_case")])
def test_the_model_has_the_optimum_of_the_fast_path(solver, pattern, kind):
    plant, mask = random_plant(3, ny=6), some_mask(None, 2, 6, pattern)
    m = pyo.ConcreteModel()
    m.sdp = structured.relaxation(plant, structure=mask, loss=kind)
    m.objective = pyo.Objective(expr=m.sdp.bound, sense=pyo.maximize)
    solved, best = sp.solve(m, solver=solver), sp.combine(plant, structure=mask, loss=kind)
    assert solved.objective == pytest.approx(best.bound, rel=1e-4)
    assert best.bound * (1 - 1e-3) <= m.sdp.certified_bound() <= best.loss


@pytest.mark.parametrize("pattern", ["blocks", "triangular", "overlapping"])
@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(k, marks=pytest.mark.slow) for k in range(3, 12))]
)
def test_the_search_over_angles_like_enumeration(seed, pattern):
    """It starts from a poor subset, so that it has to find the best as well as prove it."""
    plant, mask = random_plant(seed, ny=7, nd=3), some_mask(np.random.default_rng(seed), 2, 7, pattern)
    n, rules = random_rules(seed, plant, 4) if seed % 2 else (4, {})
    losses = {
        rows: on_a_grid(plant, list(rows), mask[:, rows])
        for size in ([n] if n else range(2, 8))
        for rows in combinations(range(7), size)
        if is_allowed(plant, [plant.measurements[row] for row in rows], **rules)
        and mask[:, rows].any(axis=1).all()
    }
    if not (losses := {rows: loss for rows, loss in losses.items() if loss < 1e6}):
        pytest.skip("These rules allow nothing")
    search = SwapSearch(Request(plant, mask=mask, **rules), 1.0, [seed])
    search.fit_afresh([max(losses, key=losses.get)], starts=4)
    proof = SubsetProof(search, 0.0, 1e-6)
    proof.add_best_fits(1)
    proof.by_angles(n, np.inf, share=1.0)
    assert proof.is_proved
    assert proof.bound <= proof.loss <= min(losses.values()) * (1 + 1e-6)
    assert proof.bound <= loss_of(plant, sp.select(plant, n, structure=mask, **rules).H)


@pytest.mark.parametrize("pattern", [sp.block_diagonal, sp.triangular])
def test_column_a_is_proved(column_a, pattern):
    assert sp.combine(column_a, structure=pattern(SECTIONS)).status == "optimal"
    assert sp.sweep(column_a, structure=pattern(SECTIONS), sizes=[3, 6, 10, 25]).status == "optimal"


def test_correlated_noise_with_a_structure():
    root = np.eye(7) + 0.5 * np.eye(7, k=-1)
    plant, mask = random_plant(5, ny=7, Wn=0.3 * root), some_mask(None, 2, 7, "blocks")
    subsets = [list(rows) for rows in combinations(range(7), 4) if mask[:, rows].any(axis=1).all()]
    least = min(on_a_grid(plant, rows, mask[:, rows]) for rows in subsets)
    result = sp.select(plant, 4, structure=mask)
    assert (result.status, result.loss <= least) == ("optimal", True)
    assert sp.select(plant, 4, structure=mask, method="admm").loss == pytest.approx(result.loss, rel=1e-2)


@pytest.mark.parametrize("pattern", ["blocks", "triangular", "overlapping"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_annealing_alone_reaches_the_proved_optimum(seed, pattern, both_modes):
    plant, mask = random_plant(seed, ny=10, nd=3), some_mask(np.random.default_rng(seed), 2, 10, pattern)
    n, rules = [(4, {}), (4, {"required": ["y3"]}), (None, {"budget": 16}), (4, {"excluded": ["y1", "y2"]})][
        seed
    ]
    best, request = sp.select(plant, n, structure=mask, **rules), Request(plant, mask=mask, **rules)
    search = SwapSearch(request, best.loss, [seed])
    allowed = (rows for rows in combinations(range(10), n or 2) if request.allows(rows, n))
    search.fit_afresh([next(rows for rows in allowed if mask[:, rows].any(axis=1).all())], starts=1)
    Annealing(search, n, None).run()
    assert (best.status, search.polished(search.ranked()[0]).loss) == (
        "optimal",
        pytest.approx(best.loss, 1e-5),
    )


@pytest.mark.parametrize("name", ["S1", pytest.param("S2", marks=pytest.mark.slow)])
def test_hard_plants_without_a_time_limit(name):
    plant, n, structure = hard_case(name)
    result = sp.select(plant, n, structure=structure)
    assert result.loss <= 1.02 * BEST_KNOWN[name]
    assert "independent restarts" in result.notes[0]
