import json
import re

import control
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq, minimize

import sosc_pyomo as sp
from sosc_pyomo.analysis.backoff.problem import BackoffProblem
from sosc_pyomo.analysis.backoff.verify import verified
from sosc_pyomo.design.backoff.cutting_planes import CuttingPlanes
from sosc_pyomo.design.backoff.gain_search import GainSearch
from sosc_pyomo.formulations import backoff
from tests.backoff.plants import case, design, in_other_units, random_plant
from tests.support import solvers


def std_by_control(p, L):
    X = (control.dlyap if p.dt else control.lyap)(p.A + p.B @ L, p.G @ p.Sigma_d @ p.G.T, method="scipy")
    Z = p.Zx + p.Zu @ L
    return np.sqrt(abs(np.diag(Z @ X @ Z.T + p.Zd @ p.Sigma_d @ p.Zd.T)))


def assert_sound(r):
    p, std = r.plant, std_by_control(r.plant, r.L.to_numpy())
    assert np.allclose(r.std, std, rtol=1e-6, atol=1e-9)
    assert (r.point - r.alpha * std >= p.z_min - 1e-6).all()
    assert (r.point + r.alpha * std <= p.z_max + 1e-6).all()
    assert np.allclose(r.point, p.z_nominal + p.Zx @ r.x + p.Zu @ r.u)
    assert np.allclose(r.x, np.linalg.solve(bool(p.dt) * np.eye(p.nx) - p.A, p.B @ r.u), atol=1e-6)
    assert r.bound <= r.loss
    assert r.gap <= 1e-3


@pytest.mark.parametrize(
    ("name", "changes", "alpha", "loss"),
    [
        ("mass-spring-damper", {}, 1, 1 - 0.6407),
        ("mass-spring-damper", {"z_max": [1, 18]}, 1, 1 - 0.8345),
        ("mass-spring-damper", {"z_min": [-1, 9.5]}, 1, 1 - 0.3672),
        ("mass-spring-damper-discrete", {}, 2, 0.3330),
        ("furnace", {}, 1, 2.2565),
        ("evaporator", {}, 2, 58.38),
        ("evaporator", {"Juu": 0}, 2, 39.383),
        ("evaporator-discrete", {}, 2, 2056.4),
    ],
)
def test_the_cases(name, changes, alpha, loss):
    r = sp.back_off(case(name).replace(**changes), alpha=alpha)
    assert r.loss == pytest.approx(loss, rel=1e-4, abs=5e-5)
    assert r.status == "optimal" or name == "furnace"
    assert_sound(r)
    assert json.loads(json.dumps(r.to_dict()))["point"] == r.point.to_dict()


def test_a_first_order_plant_has_a_closed_form():
    # With u = -k x the variance is 1 / (1 + k), and u = x at rest: so -std + k std = 1 at the optimum.
    p = sp.BackoffPlant(
        A=-1, B=1, G=1, Sigma_d=2, Zx=[[1], [0]], Zu=[[0], [1]], z_nominal=0, z_max=[0, 1], Jx=-1
    )
    k = brentq(lambda k: (k - 1) / np.sqrt(1 + k) - 1, 0, 10)
    r = sp.back_off(p)
    assert (r.loss, r.L.iloc[0, 0]) == pytest.approx((1 / np.sqrt(1 + k), -k), rel=1e-6)
    assert r.margin.tolist() == [0, 0]


@pytest.mark.parametrize("seed", range(6))
def test_a_local_search_over_the_gain_reaches_the_loss_and_stays_above_the_bound(seed):
    # With one input the best gain is moderate, and the local search converges.
    p = random_plant(seed, nx=2, nu=1).replace(Zd=[[0.1, 0.1], [0.1, 0], [0, 0]], Sigma_d=0.03)
    r, rest = sp.back_off(p), np.linalg.solve(bool(p.dt) * np.eye(2) - p.A, p.B)
    assert_sound(r)

    def margins(v):
        z, std = (p.Zx @ rest + p.Zu) @ v[:1], std_by_control(p, v[None, 1:])
        return np.concatenate([z - std - p.z_min, p.z_max - z - std])

    found = minimize(
        lambda v: p.Jx @ rest @ v[:1] + v[:1] @ p.Juu @ v[:1],
        np.concatenate([r.u, 0.9 * r.L.to_numpy().ravel()]),
        method="SLSQP",
        constraints={"type": "ineq", "fun": margins},
        options={"ftol": 1e-10, "maxiter": 300},
    )
    assert margins(found.x).min() > -1e-7
    assert r.bound - 1e-6 <= found.fun == pytest.approx(r.loss, rel=1e-3)


@pytest.mark.parametrize("measurements", [None, ["y1", "y2"]])
@pytest.mark.parametrize("seed", range(4))
def test_units_do_not_matter(seed, measurements):
    p = random_plant(seed)
    plain, other = (sp.back_off(q, measurements=measurements) for q in (p, in_other_units(p, seed)))
    assert other.loss == pytest.approx(plain.loss, rel=1e-5)
    assert other.gap < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_random_plants_are_solved_or_mended(seed):
    p = in_other_units(random_plant(seed, nx=2 + seed % 7, nu=1 + seed % 3), seed)
    try:
        r = sp.back_off(p, alpha=2)
    except sp.InfeasibleError as error:
        r = sp.back_off(relaxed(p, error), alpha=2)
    assert r.gap <= 1e-3


@pytest.mark.parametrize("solver", solvers("clarabel", "scs", "mosek", "gurobi", "highs", "scip"))
def test_a_named_solver_takes_what_it_can(solver):
    r = sp.back_off(case("mass-spring-damper"), solver=solver, gap=1e-4)
    assert solver in r.solver
    assert r.loss == pytest.approx(0.35928, rel=2e-4)


def test_probability_and_alpha_for_each_output():
    p = case("mass-spring-damper-discrete")
    assert sp.back_off(p, probability=0.977249868).loss == pytest.approx(0.33301, abs=1e-5)
    r = sp.back_off(p, alpha={"f": 3, "r": 2})
    assert_sound(r)
    assert (r.point + [2, 3] * r.std).tolist() == pytest.approx([1, 15], abs=1e-6)


def test_a_given_gain_and_the_open_loop():
    published = [[-108.5643, 0.3868], [-0.0606, 0.0002], [-123.2216, 97.3625]]
    r = sp.back_off(case("evaporator"), alpha=2, gain=published)
    assert (r.loss, r.status) == (pytest.approx(58.71, abs=0.01), "optimal")
    assert_sound(r)
    # The open-loop variance of r is 10 / (2 * 2 * 3).
    assert sp.back_off(case("mass-spring-damper"), gain=0).loss == pytest.approx(np.sqrt(10 / 12))
    with pytest.raises(sp.InfeasibleError, match="not stable.*sign"):
        sp.back_off(case("evaporator"), gain=-np.array(published))


def test_the_two_stage_iteration_solves_the_small_case_and_stalls_on_the_evaporator():
    for name, alpha in (("mass-spring-damper", 1), ("mass-spring-damper-discrete", 2)):
        r = sp.back_off(case(name), alpha=alpha, method="two_stage")
        assert r.loss == pytest.approx(design(name).loss, rel=1e-5)
        assert r.rounds > 3
    r = sp.back_off(case("evaporator"), alpha=2, method="two_stage")
    assert r.status == "feasible"
    assert r.bound == pytest.approx(58.38, abs=0.01)


def test_an_input_with_equal_bounds_stays_put():
    p = case("evaporator")
    r = sp.back_off(p.replace(z_min=[35, 40, 0, 400, 0]), alpha=2)
    assert not r.L.loc["P100"].any()
    assert r.loss == pytest.approx(58.6, abs=0.1)
    assert_sound(r)


def test_an_input_on_its_bound_gets_no_gain():
    assert not design("furnace").L.loc["FR"].any()


def test_an_integrator_and_an_unbounded_input():
    p = sp.BackoffPlant(A=0, B=1, G=1, Sigma_d=2, Zx=1, z_nominal=0, z_min=-9, z_max=0, Jx=-1)
    r = sp.back_off(p)
    assert r.loss < 0.01
    assert "No bound limits u1" in r.notes[0]
    sampled = sp.back_off(p.sampled(0.5))
    assert (sampled.loss, sampled.status) == (pytest.approx(1), "optimal")


@pytest.mark.parametrize("intensity", [0, 1e-8])
def test_next_to_no_noise_costs_next_to_nothing(intensity):
    r = sp.back_off(case("mass-spring-damper").replace(Sigma_d=intensity))
    assert abs(r.loss) <= np.sqrt(intensity / 12) / 10 + 1e-9


def relaxed(p, error):
    table = {"z_min": p.z_min.copy(), "z_max": p.z_max.copy()}
    for side, name, value in re.findall(r"(z_m..)\[(\w+)\] from \S+ to (-?[\d.]*\d(?:e.\d+)?)", str(error)):
        table[side][p.outputs.index(name)] = float(value)
    return p.replace(**table)


@pytest.mark.parametrize(
    ("name", "changes", "keywords", "named"),
    [
        ("evaporator-discrete", {"z_max": [40, 80, 100, 400, 400]}, {"alpha": 2}, "X2"),
        ("evaporator", {}, {"alpha": 2, "gain": 0}, "X2"),
        ("evaporator", {}, {"alpha": 2, "measurements": ["P2", "T3"]}, "X2"),
        ("mass-spring-damper", {}, {"alpha": 4}, "r"),
        ("mass-spring-damper", {"z_min": [-1, 13.5]}, {}, "[rf]"),
        ("furnace", {}, {"alpha": 4}, "TR"),
    ],
)
def test_an_infeasible_specification_names_bounds_that_mend_it(name, changes, keywords, named):
    p = case(name).replace(**changes)
    with pytest.raises(sp.InfeasibleError, match=rf"z_m..\[{named}\]") as error:
        sp.back_off(p, **keywords)
    assert (sp.back_off(relaxed(p, error.value), gap=1e-3, **keywords).margin >= 0).all()


def test_the_edge_of_feasibility_is_sharp():
    # No gain gets the variance of this plant's state below that of one step's noise.
    p = sp.BackoffPlant(A=0.9, B=1, G=1, Sigma_d=1, Zx=1, z_nominal=0, z_min=-2, z_max=0, Jx=-1, dt=1)
    assert sp.back_off(p, alpha=0.9999).loss == pytest.approx(0.9999)
    with pytest.raises(sp.InfeasibleError):
        sp.back_off(p, alpha=1.0001)


def test_poles_that_cannot_be_moved_or_seen():
    p = case("mass-spring-damper").replace(A=[[0.5, 0], [1, -1]])
    with pytest.raises(sp.InfeasibleError, match="pole at 0.5"):
        sp.back_off(p)
    with pytest.raises(sp.InfeasibleError, match="do not see the pole at 0.5"):
        sp.back_off(
            p.replace(A=[[0.5, 1], [0, -1]], C=[[0, 1]], sigma_v=1, measurements=["v"]), measurements="v"
        )


def test_a_loss_without_a_minimum_is_bad_input():
    with pytest.raises(sp.InputError, match="without limit"):
        sp.back_off(case("mass-spring-damper").replace(z_min=None, Jx=[1, 0]))


def test_the_check_refuses_a_wrong_design():
    r = design("mass-spring-damper")
    problem, L, x, u = BackoffProblem(r.plant, np.ones(2)), r.L.to_numpy(), r.x.to_numpy(), r.u.to_numpy()
    assert verified(problem, L, x, u)["loss"] == r.loss
    for wrong in [(L, 0.999 * x, 0.999 * u), (L, x, 1.001 * u), (1.001 * L, x, u), (-L, x, u)]:
        assert verified(problem, *wrong) is None


def test_the_sdps_find_a_design_where_the_planes_cannot_tell(monkeypatch):
    monkeypatch.setattr(CuttingPlanes, "find_feasible", lambda self: False)
    r = sp.back_off(case("evaporator"), alpha=2)
    assert r.rounds > 3
    assert (r.loss, r.bound) == pytest.approx((58.3804, 58.3804), rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_a_blend_of_gains_has_at_most_the_mixture_of_their_variances(seed):
    rng, plant = np.random.default_rng(seed), random_plant(seed)
    problem = BackoffProblem(plant, np.ones(len(plant.outputs)))
    gains = [problem.regulator(10 ** rng.uniform(-2, 2, len(plant.outputs))).L for _ in range(3)]
    shares = rng.dirichlet(np.ones(3))
    *each, blended = (std_by_control(plant, problem.gain(L)) for L in [*gains, problem.blend(gains, shares)])
    assert (blended**2 <= shares @ np.square(each) * (1 + 1e-9)).all()


@pytest.mark.parametrize("name", ["mass-spring-damper", "mass-spring-damper-discrete", "evaporator"])
def test_where_every_sdp_fails_a_blend_of_the_regulators_reaches_the_optimum(name, monkeypatch):
    expected = design(name)
    monkeypatch.setattr(GainSearch, "convex_concave", lambda search, feasible: None)
    r = sp.back_off(expected.plant, alpha=expected.alpha)
    assert_sound(r)
    assert (r.loss, r.status) == (pytest.approx(expected.loss, rel=2e-6), "optimal")


def test_stopping_early(monkeypatch):
    with pytest.raises(sp.SolverError, match="more time"):
        sp.back_off(case("furnace"), alpha=2, time_limit=0)

    def interrupt(self, L):
        raise KeyboardInterrupt

    monkeypatch.setattr(GainSearch, "_offer_tidied", interrupt)
    r = sp.back_off(case("evaporator-discrete"), alpha=2)
    assert r.notes == ("Interrupted.",)
    assert r.bound <= 2056.45 < r.loss + 0.01


@pytest.mark.parametrize("name", ["mass-spring-damper-discrete", "evaporator"])
def test_the_block_reaches_the_optimum_alone(name):
    m = pyo.ConcreteModel()
    m.b = backoff.convex_concave(case(name), alpha=2)
    m.objective = pyo.Objective(expr=m.b.loss)
    assert sp.solve(m).status == "feasible"
    assert m.b.result().loss == pytest.approx(design(name).loss, rel=1e-5)


def test_the_block_takes_a_constraint_of_the_user():
    m = pyo.ConcreteModel()
    m.b = backoff.convex_concave(case("evaporator"), alpha=2)
    m.water = pyo.Constraint(expr=m.b.z["F200"] <= 200)
    m.objective = pyo.Objective(expr=m.b.loss)
    with pytest.raises(sp.SolverError, match="no design"):
        m.b.result()
    sp.solve(m)
    assert m.b.result().point["F200"] == pytest.approx(200)
    assert m.b.result().loss > design("evaporator").loss + 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"alpha": 1, "probability": 0.9}, "not both"),
        ({"alpha": 0}, "above zero"),
        ({"alpha": -1}, "negative"),
        ({"probability": 95}, "below 1"),
        ({"method": "two-stages"}, "two_stage"),
        ({"method": "two_stage", "gain": 0}, "either"),
        ({"gain": [1, 2]}, "shape"),
        ({"measurements": ["X3"]}, "unknown measurement"),
        ({"measurements": []}, "empty"),
        ({"solver": "clarabell"}, "Unknown solver"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(sp.InputError, match=message):
        sp.back_off(case("evaporator"), **keywords)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"z_min": [2, 0]}, "for r"),
        ({"z_min": None, "z_max": None}, "No output has a bound"),
        ({"Jx": 0}, "zero everywhere"),
        ({"Juu": -1}, "negative"),
        ({"Sigma_d": None}, "Sigma_d is missing"),
        ({"sigma_v": 1}, "C, which is missing"),
        ({"C": [[1, 0]], "sigma_v": 0, "measurements": None}, "zero for y1"),
        ({"profit": np.nan}, "profit"),
    ],
)
def test_bad_plants(changes, message):
    with pytest.raises(sp.InputError, match=message):
        case("mass-spring-damper").replace(**changes)


def test_another_kind_of_plant_is_refused(evaporator):
    with pytest.raises(sp.InputError, match="Expected a BackoffPlant"):
        sp.back_off(evaporator)
