import control
import numpy as np
import pytest

import sosc_pyomo as sp
from sosc_pyomo.analysis.backoff.units import units
from tests.backoff.plants import case, design, in_other_units, random_plant
from tests.support import solvers

SAMPLED = ["mass-spring-damper-discrete", "evaporator-discrete"]


def regulator(p, Q, R, M):
    return -control.dlqr(p.A, p.B, *((W + W.T) / 2 for W in map(np.asarray, (Q, R))), np.asarray(M))[0]


@pytest.mark.parametrize("solver", solvers("clarabel", "scs", "mosek"))
@pytest.mark.parametrize("seed", [1, 3, 5])
def test_the_weights_return_any_stabilizing_gain(seed, solver):
    p = random_plant(seed)
    L = -control.place(p.A, p.B, [0.5, -0.3, 0.1])
    w = sp.mpc_weights(p, gain=L, solver=solver)
    assert np.allclose(regulator(p, w.Q, w.R, w.M), L, atol=1e-6)
    assert np.linalg.eigvalsh(np.block([[w.Q, w.M], [w.M.T, w.R]]))[0] > 0


@pytest.mark.parametrize("dt", [1e-2, 1e-4, 1e-5])
def test_fast_sampling_does_not_spoil_the_weights(dt):
    p = case("mass-spring-damper").sampled(dt)
    r = sp.back_off(p)
    w = sp.mpc_weights(p, gain=r.L)
    assert r.loss == pytest.approx(design("mass-spring-damper").loss, abs=dt)
    assert np.allclose(regulator(p, w.Q, w.R, w.M), r.L, rtol=1e-5)
    assert w.condition < 10


def test_the_published_weights_need_twice_the_cross_term():
    p = case("mass-spring-damper-discrete")
    Q, M = [[3.9489, 0.9961], [0.9961, 0.6957]], [[0.617], [0.2629]]
    mpc = sp.LinearMPC(sp.MPCProblem(A=p.A, B=p.B, Q=Q, R=0.1272, M=M, horizon=30))
    assert np.allclose([mpc.move(x)[0] for x in np.eye(2)], [-4.449, -2.0429], atol=2e-3)


@pytest.mark.parametrize("horizon", [1, 10])
@pytest.mark.parametrize(
    "plant",
    [*map(case, SAMPLED), case("furnace").sampled(1e-4), in_other_units(random_plant(1), 1)],
    ids=["mass", "evaporator", "furnace", "units"],
)
def test_unconstrained_mpc_is_the_gain(plant, horizon):
    r = sp.back_off(plant, gap=1e-3)
    free = sp.back_off_mpc(r, horizon=horizon).replace(u_min=None, u_max=None, z_min=None, z_max=None)
    mpc, L = sp.LinearMPC(free), r.L.to_numpy()
    steps = np.diag(units(plant).x)
    moves, width = np.transpose([mpc.move(x) for x in steps]), (plant.z_max - plant.z_min)[-plant.nu :, None]
    assert np.allclose(moves / width, L @ steps / width, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "measurements"),
    [
        ("mass-spring-damper", None),
        ("mass-spring-damper-discrete", None),
        ("furnace", None),
        ("evaporator", None),
        ("evaporator", ("X2", "T2")),
        ("evaporator-discrete", None),
    ],
)
def test_the_gain_crosses_active_bounds_as_often_as_the_confidence_says(name, measurements):
    r = design(name, measurements)
    run, promised = sp.simulate_back_off(r, steps=30_000), 0.15866 if r.alpha.iloc[0] == 1 else 0.02275
    active = run.violations[(r.margin == 0) & (r.std > 0)]
    assert len(active)
    assert np.allclose(active[["expected_below", "expected_above"]].max(axis=1), promised, atol=1e-4)
    error = 5 * np.sqrt(promised * (1 - promised) / 30_000)
    for side in ("below", "above"):
        assert np.allclose(run.violations[side], run.violations[f"expected_{side}"], atol=error)
    assert np.allclose(run.violations["std"], r.std, rtol=0.03, atol=1e-6)


def test_the_sampled_filter_gives_the_variances_of_the_design():
    r = sp.back_off(random_plant(1).replace(Zd=np.full((4, 2), 0.2)), measurements=["y1", "y3"])
    run, p, L = sp.simulate_back_off(r, steps=40_000), r.plant, r.L.to_numpy()
    assert np.allclose(run.violations["std"], r.std, rtol=0.02)
    assert run.loss_at_mean == pytest.approx(r.loss, abs=0.02)
    assert L.any()
    moving = np.diag(p.Juu) @ (r.std[2:] ** 2 - np.diag(p.Zd @ p.Sigma_d @ p.Zd.T)[2:])
    assert run.loss - run.loss_at_mean == pytest.approx(moving, rel=0.05)


def test_only_the_back_off_mpc_keeps_its_distance():
    r = design("mass-spring-damper-discrete")
    runs = {c: sp.simulate_back_off(r, controller=c, steps=800) for c in ("back_off", "tracking", "economic")}
    assert runs["back_off"].violations["above"]["r"] < 0.04
    assert runs["back_off"].profit == pytest.approx(-r.loss, abs=0.02)
    for controller, run in runs.items():
        assert run.z["f"].max() <= 15 + 1e-9
        if controller != "back_off":
            assert run.violations["above"]["r"] > 0.2
            assert run.profit > runs["back_off"].profit


@pytest.mark.parametrize("variant", ["tracking", "economic"])
@pytest.mark.parametrize("name", SAMPLED)
def test_without_noise_the_other_variants_reach_the_optimum(name, variant):
    r = design(name)
    p, mpc, x = r.plant, sp.LinearMPC(sp.back_off_mpc(r, controller=variant, horizon=15)), r.x.to_numpy()
    for _ in range(60):
        u = mpc.move(x)
        x = p.A @ x + p.B @ u
    assert abs(p.Jx @ x + p.Ju @ u + u @ p.Juu @ u) < 0.005 * r.loss


def test_a_seed_fixes_the_noise_for_every_controller():
    r = design("evaporator-discrete")
    gain, mpc = (sp.simulate_back_off(r, controller=c, steps=50, seed=3).z for c in ("gain", "back_off"))
    assert np.allclose(gain, mpc, atol=0.05)
    assert not np.allclose(gain, sp.simulate_back_off(r, steps=50, seed=4).z, atol=0.05)


@pytest.mark.parametrize(
    ("name", "dt"), [("mass-spring-damper", 0.5), ("furnace", 1e-4), ("evaporator", 500)]
)
def test_sampling_keeps_the_dynamics_and_the_open_loop_covariance(name, dt):
    p = case(name)
    q, held = p.sampled(dt), control.c2d(control.ss(p.A, p.B, p.Zx, p.Zu), dt)
    assert np.allclose(q.A, held.A)
    assert np.allclose(q.B, held.B)
    assert np.allclose(control.dlyap(q.A, q.Sigma_d), control.lyap(p.A, p.G @ p.Sigma_d @ p.G.T))


def test_bad_arguments():
    with pytest.raises(sp.InputError, match="sampled"):
        sp.simulate_back_off(design("furnace"), controller="back_off")
    with pytest.raises(sp.InputError, match="Unknown controller"):
        sp.simulate_back_off(design("furnace"), controller="pid")
    with pytest.raises(sp.InputError, match="result of sp.back_off"):
        sp.back_off_mpc(case("furnace"))
    with pytest.raises(sp.InputError, match="does not stabilize"):
        sp.mpc_weights(case(SAMPLED[0]), gain=[9, 9])
    with pytest.raises(sp.InputError, match="already sampled"):
        case(SAMPLED[0]).sampled(1)
