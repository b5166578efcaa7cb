from itertools import permutations

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.linalg import block_diag, eigh
from scipy.optimize import minimize_scalar

import sosc_pyomo as sp
from sosc_pyomo.casestudies import lorenz, reactors_and_flash
from sosc_pyomo.formulations import fusion
from sosc_pyomo.operation.fusion import METHODS
from tests.support import solvers

CONIC = solvers("clarabel", "scs", "mosek")
NAMES = list("abcd")
PARTS = (["a", "b", "c"], ["d", "b"], ["c", "d", "a"])
UNKNOWN_CORRELATION = [method for method in METHODS if method != "bar_shalom_campo"]


def definite(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T + 0.1 * np.eye(n)


def random_estimates(seed, parts=PARTS):
    rng = np.random.default_rng(seed)
    return [sp.Estimate(rng.normal(size=len(part)), definite(rng, len(part)), states=part) for part in parts]


def selector(estimate):
    return np.eye(4)[[NAMES.index(name) for name in estimate.states]]


def informations(estimates):
    return [selector(e).T @ np.linalg.inv(e.covariance) @ selector(e) for e in estimates]


def ordered(result):
    return result.mean[NAMES].to_numpy(), result.covariance.loc[NAMES, NAMES].to_numpy()


@pytest.mark.parametrize("solver", CONIC)
@pytest.mark.parametrize("n", [1, 2, 3, 5, 8])
def test_the_determinant_root_of_a_fixed_matrix(n, solver):
    A = definite(np.random.default_rng(n), n)
    m = pyo.ConcreteModel()
    m.X = sp.MatrixVar(n, symmetric=True)
    m.below = sp.LMI(m.X << A)
    m.volume = sp.determinant_root(m.X)
    m.objective = pyo.Objective(expr=m.volume.root, sense=pyo.maximize)
    assert sp.solve(m.clone(), solver=solver).objective == pytest.approx(
        np.linalg.det(A) ** (1 / n), rel=1e-5
    )


def test_a_determinant_needs_a_square_matrix():
    with pytest.raises(sp.InputError, match="square"):
        sp.determinant_root(np.ones((2, 3)))


@pytest.mark.parametrize("solver", CONIC)
@pytest.mark.parametrize("seed", range(5))
def test_the_iteration_agrees_with_the_sdp(seed, solver):
    estimates = random_estimates(seed)
    iterated, solved = sp.fuse(estimates), sp.fuse(estimates, solver=solver)
    assert (iterated.solver, iterated.status, solved.solver) == ("iteration", "optimal", solver)
    assert iterated.objective == pytest.approx(solved.objective, rel=1e-5)
    for ours, theirs in zip(ordered(iterated), ordered(solved), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-3 * np.abs(theirs).max())


@pytest.mark.parametrize("seed", range(3))
def test_the_models_agree_with_cvxpy(seed):
    estimates = random_estimates(seed)
    P, w = cp.Variable((4, 4), PSD=True), cp.Variable(3, nonneg=True)
    cp.Problem(
        cp.Maximize(cp.log_det(P)), [selector(e) @ P @ selector(e).T << e.covariance for e in estimates]
    ).solve("CLARABEL")
    assert ordered(sp.fuse(estimates))[1] == pytest.approx(P.value, abs=2e-3)
    total = sum(w[i] * S for i, S in enumerate(informations(estimates)))
    cp.Problem(cp.Maximize(cp.log_det(total)), [cp.sum(w) == 1]).solve("CLARABEL")
    result = sp.fuse(estimates, method="covariance_intersection")
    assert ordered(result)[1] == pytest.approx(np.linalg.inv(total.value), abs=2e-3)
    assert result.status == "optimal"


@pytest.mark.parametrize(
    "method", ["matrix_weights", "covariance_intersection", "fast_covariance_intersection"]
)
@pytest.mark.parametrize("seed", range(2))
def test_the_order_does_not_matter(method, seed):
    first, *others = (
        ordered(sp.fuse(order, method=method)) for order in permutations(random_estimates(seed))
    )
    tolerance = 1e-3 if method == "covariance_intersection" else 1e-9
    for mean, covariance in others:
        assert mean == pytest.approx(first[0], abs=tolerance)
        assert covariance == pytest.approx(first[1], abs=tolerance)


def test_ellipsoidal_intersection_depends_on_the_order():
    turns = [np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in range(3)]
    estimates = [sp.Estimate([0, 0], turn @ np.diag([1, 9]) @ turn.T) for turn in turns]
    sizes = {
        round(sp.fuse(order, method="ellipsoidal_intersection").objective ** 2, 3)
        for order in permutations(estimates)
    }
    assert sizes == {0.722, 0.762}
    assert np.linalg.det(sp.fuse(estimates).covariance) == pytest.approx(1.0, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_two_full_estimates_give_the_pairwise_closed_forms(seed):
    one, two = estimates = random_estimates(seed, [NAMES, NAMES])
    variances, T = eigh(two.covariance, one.covariance)
    back = np.linalg.inv(T.T)
    covariance = back * np.minimum(variances, 1) @ back.T
    mean = back @ np.where(variances < 1, T.T @ two.mean, T.T @ one.mean)
    for method in ("ellipsoidal_intersection", "matrix_weights", "diagonal_weights", "largest_ellipsoid"):
        expected = (
            sp.fuse(estimates, method="naive").mean.to_numpy() if method == "largest_ellipsoid" else mean
        )
        found = ordered(sp.fuse(estimates, method=method))
        assert found[0] == pytest.approx(expected, abs=5e-3)
        assert found[1] == pytest.approx(covariance, abs=5e-3)


@pytest.mark.parametrize("solver", CONIC)
def test_diagonal_weights_never_claim_more_than_the_inner_ellipsoid(solver):
    for seed in range(3):
        estimates = random_estimates(seed)
        diagonal, inner = sp.fuse(estimates, method="diagonal_weights", solver=solver), sp.fuse(estimates)
        assert eigh(ordered(diagonal)[1], ordered(inner)[1])[0].min() > 1 - 1e-3
        assert diagonal.bound == pytest.approx(1 / inner.objective, rel=1e-4)


def test_known_correlation_is_the_corrected_formula():
    rng = np.random.default_rng(0)
    joint, x1, x2 = definite(rng, 6), rng.normal(size=3), rng.normal(size=3)
    P1, P12, P2 = joint[:3, :3], joint[:3, 3:], joint[3:, 3:]
    estimates = [sp.Estimate(x1, P1), sp.Estimate(x2, P2)]
    result = sp.fuse(estimates, method="bar_shalom_campo", cross_covariance={(0, 1): P12})
    K = (P1 - P12) @ np.linalg.inv(P1 + P2 - P12 - P12.T)
    assert result.mean.to_numpy() == pytest.approx(x1 + K @ (x2 - x1))
    assert result.covariance.to_numpy() == pytest.approx(P1 - K @ (P1 - P12.T))
    with pytest.raises(sp.InputError, match="joint covariance is not positive definite"):
        sp.fuse(estimates, method="bar_shalom_campo", cross_covariance={(0, 1): 9 * P12})


def test_the_scalar_closed_forms():
    estimates = random_estimates(0, [NAMES] * 3)
    S = informations(estimates)
    fast = np.array([np.linalg.det(sum(S)) - np.linalg.det(sum(S) - s) + np.linalg.det(s) for s in S])
    for keywords, weights in (
        ({"method": "naive"}, np.ones(3)),
        ({"method": "fast_covariance_intersection"}, fast / fast.sum()),
        ({"method": "weighted_least_squares", "weights": [1, 0, 3]}, [0.25, 0, 0.75]),
    ):
        mean, covariance = ordered(sp.fuse(estimates, **keywords))
        assert np.linalg.inv(covariance) == pytest.approx(sum(w * s for w, s in zip(weights, S, strict=True)))
        pull = sum(w * s @ e.mean for w, s, e in zip(weights, S, estimates, strict=True))
        assert mean == pytest.approx(covariance @ pull)


@pytest.mark.parametrize("method", UNKNOWN_CORRELATION)
def test_every_method_is_unbiased_and_free_of_units(method):
    estimates, unit = random_estimates(1), np.array([1e-6, 1.0, 1e5, 30.0])
    result = sp.fuse(estimates, method=method)
    total = sum(
        gain.loc[NAMES].to_numpy() @ selector(e) for gain, e in zip(result.gains, estimates, strict=True)
    )
    assert total == pytest.approx(np.eye(4), abs=1e-9)
    units = [selector(e) @ unit for e in estimates]
    scaled = [
        sp.Estimate(e.mean * u, e.covariance * np.outer(u, u), states=e.states)
        for e, u in zip(estimates, units, strict=True)
    ]
    assert ordered(sp.fuse(scaled, method=method))[0] / unit == pytest.approx(ordered(result)[0], abs=1e-3)
    assert result.to_dict()["guaranteed"] == ("not a guaranteed" not in str(result))


@pytest.mark.parametrize("method", UNKNOWN_CORRELATION)
def test_exactly_the_guaranteed_methods_survive_the_worst_correlation(method):
    turn = np.array([[1.0, -1.0], [1.0, 1.0]]) / np.sqrt(2)
    estimates = [sp.Estimate([0, 0], P) for P in (np.diag([1.0, 4.0]), turn @ np.diag([1.0, 4.0]) @ turn.T)]
    result = sp.fuse(estimates, method=method)
    # Along any direction, fully correlated errors add their standard deviations.
    v = np.array([np.cos(angles := np.linspace(0, np.pi, 200)), np.sin(angles)])
    parts = [
        gain.to_numpy() @ np.linalg.cholesky(e.covariance)
        for gain, e in zip(result.gains, estimates, strict=True)
    ]
    worst = sum(np.linalg.norm(part.T @ v, axis=0) for part in parts) ** 2
    claimed = (v * (result.covariance.to_numpy() @ v)).sum(axis=0)
    assert ((worst / claimed).max() <= 1 + 1e-9) == result.guaranteed


@pytest.mark.parametrize("method", UNKNOWN_CORRELATION)
def test_estimates_that_do_not_overlap_keep_their_means(method):
    one, two = estimates = random_estimates(0, [["a", "b", "c"], ["d"]])
    result = sp.fuse(estimates, method=method)
    assert result.mean.to_numpy() == pytest.approx([*one.mean, *two.mean])
    if not result.guaranteed:
        assert result.covariance.to_numpy() == pytest.approx(
            block_diag(one.covariance, two.covariance), abs=2e-3
        )
    assert sp.fuse([one], method=method).covariance.to_numpy() == pytest.approx(one.covariance, abs=2e-3)


def test_a_block_takes_the_users_constraints():
    m = pyo.ConcreteModel()
    m.fusion = fusion.covariance_intersection(random_estimates(0))
    m.distrust = pyo.Constraint(expr=m.fusion.weight[0] <= 0.04)
    m.objective = pyo.Objective(expr=-2 * m.fusion.size)
    with pytest.raises(sp.InputError, match="no solution yet"):
        m.fusion.result()
    sp.solve(m)
    result = m.fusion.result()
    assert result.weights[0].to_numpy() == pytest.approx(0.2 * np.eye(3), abs=1e-4)
    assert result.status == "optimal"


def test_an_iteration_that_is_cut_short_says_so():
    result = sp.fuse(random_estimates(0), time_limit=0)
    assert result.status == "feasible"
    assert result.bound < sp.fuse(random_estimates(0)).objective < result.objective


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        ([[1, 2], [2, 1]], "not positive definite: a combination of T, P has a negative variance"),
        ([[1, 1], [1, 1]], "not positive definite: a combination of T, P has no variance"),
        ([1, 0], "not positive definite: the variance of P is 0"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([[1, 0], [0, np.nan]], "NaN"),
    ],
)
def test_a_bad_covariance_is_named(covariance, message):
    with pytest.raises(sp.InputError, match=message):
        sp.Estimate([0, 0], covariance, states=["T", "P"])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"weights": [1, 1, 1]}, "goes with"),
        ({"method": "bar_shalom_campo"}, "go together"),
        ({"method": "bar_shalom_campo", "cross_covariance": {(1, 3): 0}}, r"key \(1, 3\)"),
        ({"method": "weighted_least_squares", "weights": [1, 0, 0]}, "Every estimate of d"),
    ],
)
def test_bad_requests_are_named(keywords, message):
    with pytest.raises(sp.InputError, match=message):
        sp.fuse(random_estimates(0), **keywords)


def test_on_a_linear_plant_the_filter_is_kalmans_with_gaps_and_neighbours():
    rng = np.random.default_rng(0)
    A, C = np.vstack([rng.normal(size=(2, 3)) / 2, [0, 0, 1]]), rng.normal(size=(2, 3))
    Q, R, x, P = definite(rng, 3), definite(rng, 2), np.zeros(3), np.eye(3)
    local = sp.UnscentedFilter(
        lambda x, u: A[:2] @ x + u, lambda x: C @ x, Q=Q, R=R, start=sp.Estimate(x, P), neighbours=["x3"]
    )
    for step in range(10):
        y = rng.normal(size=2)
        y[: step % 3] = np.nan
        x, P, seen = A @ x + [1, 1, 0], A @ P @ A.T + Q, np.isfinite(y)
        K = P @ C[seen].T @ np.linalg.inv(C[seen] @ P @ C[seen].T + R[seen][:, seen])
        x, P = x + K @ (y[seen] - C[seen] @ x), P - K @ C[seen] @ P
        estimate = local.step(y, 1.0)
        assert estimate.mean == pytest.approx(x)
        assert estimate.covariance == pytest.approx(P)


def test_a_filter_names_a_wrong_model():
    start = sp.Estimate([0, 0], 1)
    with pytest.raises(sp.InputError, match="advance returns the shape"):
        sp.UnscentedFilter(lambda x, u: x[0], lambda x: x[0], Q=1, R=1, start=start).step([0])
    with pytest.raises(sp.SolverError, match="diverged"):
        sp.UnscentedFilter(lambda x, u: x + np.inf, lambda x: x[0], Q=1, R=1, start=start).step([0])


def test_the_hierarchy_fuses_independent_kalman_filters_with_the_weights_of_its_last_refresh():
    rng, refresh = np.random.default_rng(1), 3
    A, Q, rows = np.array([[0.9, 0.1], [-0.2, 0.8]]), 0.1 * np.eye(2), np.eye(2)[:, None]
    noises, states = [0.05, 0.2], [(np.zeros(2), P) for P in (np.diag([1.0, 9.0]), np.diag([2.0, 1.0]))]
    filters = [
        sp.UnscentedFilter(lambda x, u: A @ x + u, C.__matmul__, Q=Q, R=R, start=sp.Estimate(*state))
        for C, R, state in zip(rows, noises, states, strict=True)
    ]
    hierarchy = sp.HierarchicalEstimator(filters, method="covariance_intersection", refresh=refresh)

    def kalman(x, P, C, R, y, u):
        x, P = A @ x + u, A @ P @ A.T + Q
        K = P @ C.T / (C @ P @ C.T + R)
        return x + K @ (y - C @ x), P - K @ C @ P

    def best_weight(S1, S2):
        return minimize_scalar(lambda w: -np.linalg.det(w * S1 + (1 - w) * S2), bounds=(0, 1)).x

    for step, (y1, y2, u) in enumerate(rng.normal(size=(7, 3))):
        states = [kalman(*states[i], rows[i], noises[i], y, u) for i, y in enumerate((y1, y2))]
        (x1, S1), (x2, S2) = ((x, np.linalg.inv(P)) for x, P in states)
        if step % refresh == 0:
            w = best_weight(S1, S2)
        covariance = np.linalg.inv(w * S1 + (1 - w) * S2)
        fused = hierarchy.step([[y1], [y2]], u)
        assert [local.mean for local in hierarchy.local] == [pytest.approx(x1), pytest.approx(x2)]
        assert fused.covariance == pytest.approx(covariance, abs=1e-4)
        assert fused.mean == pytest.approx(covariance @ (w * S1 @ x1 + (1 - w) * S2 @ x2), abs=1e-4)


class Replay:
    """A filter whose estimate is whatever it is given."""

    def step(self, y, u):
        return y


def test_the_hierarchy_adds_the_informations_of_partial_estimates():
    hierarchy = sp.HierarchicalEstimator([Replay()] * 3, method="naive")
    for seed in range(2):
        estimates = random_estimates(seed)
        S, fused = informations(estimates), hierarchy.step(estimates)
        pull = sum(s @ selector(e).T @ e.mean for s, e in zip(S, estimates, strict=True))
        assert list(fused.states) == NAMES
        assert fused.covariance == pytest.approx(np.linalg.inv(sum(S)))
        assert fused.mean == pytest.approx(np.linalg.solve(sum(S), pull))


def test_the_hierarchy_names_its_faults():
    with pytest.raises(sp.InputError, match="objects with step"):
        sp.HierarchicalEstimator(random_estimates(0))
    with pytest.raises(sp.InputError, match="Unknown method"):
        sp.HierarchicalEstimator([Replay()], method="bar_shalom_campo")
    with pytest.raises(sp.InputError, match="one for each of the 2 filters"):
        sp.HierarchicalEstimator([Replay()] * 2).step(random_estimates(0))


def test_updated_weights_reach_the_published_errors():
    errors = lorenz.simulate(lorenz.estimator(), steps=500)
    assert errors.loc["fused"].to_numpy() == pytest.approx([0.0101, 0.0101, 0.0103], rel=0.1)


@pytest.mark.parametrize("method", ["matrix_weights", "diagonal_weights"])
def test_fusion_of_partial_estimates_beats_the_local_filters_and_claims_what_it_achieves(method):
    errors = reactors_and_flash.simulate(reactors_and_flash.estimator(method=method, refresh=40), steps=80)
    fractions = errors[["xA1", "xA2", "xA3"]]
    assert (fractions.loc["local"] / fractions.loc["fused"]).min() > 20
    assert (errors.loc["fused"] / errors.loc["claimed"]).pow(2).mean() == pytest.approx(1, abs=0.2)
